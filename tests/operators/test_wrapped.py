"""Masks and units of other libraries, whose interfaces are imitated here, and objects that are no arrays."""

import numpy as np
import pytest
import scipy.sparse
import torch

import lsketch
from lsketch.errors import InputError
from lsketch.operators.convert import as_matrix

VALUES = np.arange(12.0).reshape(3, 4)
GAPS = VALUES % 5 == 1


class Masked(np.ndarray):
    """As astropy's."""

    mask = GAPS
    unmasked = property(np.asarray)


class WithUnit(np.ndarray):
    """As astropy's Quantity."""

    def __setitem__(self, index, value):
        raise TypeError("A plain number has no unit.")


class Quantity:
    """As pint's."""

    magnitude = np.ma.array(VALUES, mask=GAPS)
    units = "K"


class Image:
    """As astropy's CCDData."""

    data, mask, uncertainty = VALUES, GAPS, None


WRAPPED = {
    "masked": lambda: VALUES.view(Masked),
    "unit": lambda: np.where(GAPS, np.nan, VALUES).view(WithUnit),
    "masked unit": lambda: np.ma.array(VALUES.view(WithUnit), mask=GAPS),
    "quantity": Quantity,
    "image": Image,
    "tensor": lambda: torch.masked.masked_tensor(torch.tensor(VALUES), torch.tensor(~GAPS)),
}


@pytest.mark.filterwarnings("ignore:.*prototype")
@pytest.mark.parametrize("name", WRAPPED)
def test_gaps_are_filled_through_any_wrapper(name):
    np.testing.assert_array_equal(as_matrix(WRAPPED[name](), fill=-1).tensor(), np.where(GAPS, -1, VALUES))


REFUSED = {
    r"hdu\.data": lambda: type("ImageHDU", (), {"verify_checksum": None, "shape": (2, 3, 4)})(),
    r"\.pixel_array": lambda: type("FileDataset", (), {"pixel_array": None})(),
    r"dequantize": lambda: torch.quantize_per_tensor(torch.ones(2, 3, 4), 0.1, 0, torch.qint8),
    r"meta tensor": lambda: torch.ones(2, 3, 4, device="meta"),
}


@pytest.mark.filterwarnings("ignore:.*quantize")
@pytest.mark.parametrize("fix", REFUSED)
def test_what_holds_no_plain_values_gets_what_to_pass(fix):
    for call in (lambda A: lsketch.svd(A, 1), lsketch.fit, lambda A: lsketch.fit([A, A]), lsketch.Stream(rank=1).svd):
        with pytest.raises(InputError, match=fix):
            call(REFUSED[fix]())


def test_a_sparse_array_of_three_axes_is_a_stack():
    stack = np.stack([VALUES, 0 * VALUES, VALUES * GAPS])
    found = lsketch.MemoryData(scipy.sparse.coo_array(stack)).collection
    np.testing.assert_array_equal([matrix.toarray() for matrix in found.matrices], stack)
