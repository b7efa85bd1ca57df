"""The directions that the rows of many matrices share, and the cosines that any smooth rows do."""

from collections.abc import Callable, Sequence

import numpy as np
import torch
from torch import Tensor

from lsketch import native, threads
from lsketch.linalg.basis import orthonormal
from lsketch.operators.matrix import MAX_GRAM_SIDE, Matrix
from lsketch.precision import widened

_SWEEPS = 6


def principal_directions(matrices: Sequence[Matrix], count: int) -> Tensor:
    """Give the top right singular vectors (d, count) of matrices on top of each other, in their own precision.

    Long rows take subspace iteration on half as many vectors again.
    """
    d = matrices[0].shape[1]
    dtype = matrices[0].dtype
    if d <= max(MAX_GRAM_SIDE, 2 * count):
        gram = sum((A.gram() for A in matrices[1:]), matrices[0].gram())
        return torch.linalg.eigh(gram).eigenvectors.flip(1)[:, :count].to(dtype)
    image = torch.from_numpy(np.random.default_rng(0).standard_normal((d, count + count // 2 + 8))).to(dtype)
    for _ in range(_SWEEPS):
        basis = orthonormal(image)
        image = sum((A.gram_times(basis) for A in matrices[1:]), matrices[0].gram_times(basis))
    return basis @ torch.linalg.eigh(basis.mH @ image).eigenvectors.flip(1)[:, :count]


def to_cosines(X: Tensor, channels: int, is_inverse: bool = False) -> Tensor:
    """Transform real columns, in which so many channels are interleaved, by each channel's orthonormal DCT-II."""
    import scipy.fft

    transform = scipy.fft.idct if is_inverse else scipy.fft.dct
    return torch.from_numpy(transform(X.numpy().reshape(len(X) // channels, -1), axis=0, norm="ortho")).reshape(X.shape)


def interleaved_channels(products: Callable[[int], float], length: int) -> int:
    """Give 3 if the mean product of entries three apart is above that of neighbours, as in a frame's colours, or 1."""
    return 3 if length % 3 == 0 and length > 3 and products(3) > products(1) else 1


def mixed_directions(gram: Tensor, stationary: float, count: int) -> Tensor:
    """Give the top eigenvectors, as rows, of a real Gram matrix that is mixed with its stationary part.

    That part is what is diagonal among the cosines, with a frame's colours kept together. It describes the textures
    and not where they lie, so it still holds after a cut.
    """
    channels = interleaved_channels(lambda distance: float(gram.diagonal(distance).mean()), len(gram))
    spectrum = to_cosines(to_cosines(gram, channels).T, channels)
    frequencies = torch.arange(len(gram), device="cpu") // channels
    mixed = spectrum.where(frequencies[:, None] == frequencies, (1 - stationary) * spectrum)
    with threads.together():
        vectors = torch.linalg.eigh(mixed).eigenvectors[:, -count:].flip(1)
    return to_cosines(vectors, channels, is_inverse=True).T.float().contiguous()


def gram_of_rows(parts: Sequence[Tensor], precision: torch.dtype) -> Tensor:
    """S Sᴴ in double precision, accurate to `precision`. Its eigenvectors are S's left singular vectors."""

    def block(i: int, j: int) -> Tensor:
        if i == j:
            return native.gram(parts[i].mH, precision)
        return widened(native.matmul(parts[i], parts[j].mH.to(precision)))

    indices = range(len(parts))
    lower = {(i, j): block(i, j) for i in indices for j in range(i + 1)}
    return torch.cat([torch.cat([lower[i, j] if j <= i else lower[j, i].mH for j in indices], dim=1) for i in indices])


def principal_rows(parts: Sequence[Tensor], P: Tensor) -> Tensor:
    """PᴴS, for some of S's left singular vectors P."""
    weights = P.conj().to(parts[0].dtype).split([len(part) for part in parts])
    first, *others = zip(parts, weights, strict=True)
    rows = native.matmul(first[1].T, first[0], by_rows=True)
    for part, own in others:
        native.add_matmul(rows, own.T, part)
    return rows
