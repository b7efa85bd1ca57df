"""Tiny datasets in the real file formats. Each writer returns the path to give as `data.path`."""

import json
from pathlib import Path

import av
import numpy as np
import pytest
from PIL import Image

writes_rotations = pytest.mark.skipif(
    not hasattr(av.VideoStream, "set_display_rotation"), reason="this PyAV reads a display matrix, but cannot write one"
)


def drifting_matrices(count=12, rows=32, columns=24, seed=0):
    """(count, rows, columns) in [0, 1]: waves of falling strength that drift slowly, and a little noise."""
    rng = np.random.default_rng(seed)
    t, y, x = np.ogrid[:count, :rows, :columns]
    total = 0.05 * rng.standard_normal((count, rows, columns))
    for wave in range(1, 9):
        down, across, phase, speed = rng.uniform(-1, 1, 4)
        total += np.sin(0.2 * wave * (down * y + across * x) + 3 * phase + 0.1 * speed * t) / wave
    return (total - total.min()) / np.ptp(total)


def drifting_frames(frames=12, width=32, height=24, seed=0):
    """(frames, height, width, 3) uint8."""
    return (255 * drifting_matrices(frames, height, 3 * width, seed)).astype(np.uint8).reshape(frames, height, width, 3)


def write_video(path, frames=12, width=32, height=24, seed=0, rotation=0, options=None):
    """Lossless in .mkv and .avi, so that `drifting_frames` comes back exactly; lossy in other containers."""
    path = Path(path)
    _folder(path.parent)
    codecs = {".mkv": ("ffv1", "bgr0"), ".avi": ("ffv1", "bgr0"), ".webm": ("libvpx-vp9", "yuv420p")}
    codec, pixel_format = codecs.get(path.suffix, ("mpeg4", "yuv420p"))
    with av.open(str(path), "w", options=options) as container:
        stream = container.add_stream(codec, rate=25, width=width, height=height, pix_fmt=pixel_format)
        if rotation:
            stream.set_display_rotation(rotation)
        for pixels in drifting_frames(frames, width, height, seed):
            container.mux(stream.encode(av.VideoFrame.from_ndarray(pixels, "rgb24")))
        container.mux(stream.encode())
    return path


def write_image_folder(folder, frames=12, width=32, height=24, seed=0):
    folder = _folder(folder)
    for index, pixels in enumerate(drifting_frames(frames, width, height, seed)):
        Image.fromarray(pixels).save(folder / f"frame{index}.png")
    return folder


def drifting_cube(bands=12, height=32, width=24, seed=0):
    """(height, width, bands) uint16."""
    return (4000 * drifting_matrices(bands, height, width, seed)).astype(np.uint16).transpose(1, 2, 0)


def write_envi(folder, bands=12, height=32, width=24, seed=0, interleave="bil", byte_order=0, offset=0):
    folder = _folder(folder)
    axes = {"bsq": (2, 0, 1), "bil": (0, 2, 1), "bip": (0, 1, 2)}[interleave]
    stored = drifting_cube(bands, height, width, seed).transpose(axes).astype(">u2" if byte_order else "<u2")
    (folder / "cube.img").write_bytes(bytes(offset) + stored.tobytes())
    (folder / "cube.hdr").write_text(
        f"ENVI\nsamples = {width}\nlines = {height}\nbands = {bands}\nheader offset = {offset}\ndata type = 12\n"
        f"interleave = {interleave}\nbyte order = {byte_order}\n"
    )
    return folder / "cube.hdr"


def write_reviews(path, groups=12, reviews=30, words=60, seed=0):
    """JSON lines under Yelp's field names, with the groups interleaved and Zipfian word frequencies."""
    path = Path(path)
    _folder(path.parent)
    rng = np.random.default_rng(seed)
    frequencies = 1 / np.arange(1, words + 1)
    with path.open("w") as stream:
        for index in range(groups * reviews):
            text = " ".join(f"word{word}" for word in rng.choice(words, 12, p=frequencies / frequencies.sum()))
            stream.write(json.dumps({"business_id": f"shop{index % groups}", "stars": 4, "text": text}) + "\n")
    return path


def write_edges(folder, graphs=12, nodes=32, seed=0):
    """Graphs with a few hubs and Google+'s 21-digit ids. A ring makes every node appear."""
    folder = _folder(folder)
    rng = np.random.default_rng(seed)
    popularity = np.arange(1, nodes + 1) ** -0.4
    for index in range(graphs):
        linked = (rng.random((nodes, nodes)) < np.outer(popularity, popularity)) | np.roll(np.eye(nodes) > 0, 1, 1)
        lines = [f"{10**20 + source} {10**20 + target}\n" for source, target in np.argwhere(linked).tolist()]
        (folder / f"{index}.edges").write_text("".join(lines))
    return folder


def write_matrix_folder(folder, count=12, rows=32, columns=24, seed=0):
    folder = _folder(folder)
    for index, matrix in enumerate(drifting_matrices(count, rows, columns, seed)):
        np.save(folder / f"matrix{index}.npy", matrix.astype(np.float32))
    return folder


def _folder(folder):
    Path(folder).mkdir(parents=True, exist_ok=True)
    return Path(folder)
