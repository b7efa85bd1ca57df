"""Remake the README's two pictures from the bundled clip."""

import base64
import io
import re
import tempfile
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from PIL import Image

import lsketch
from benchmarks.common import open_dataset
from benchmarks.processes import ROOT, train

IMAGES = ROOT / "docs" / "images"
_MODES = 3


def reconstructions() -> None:
    """The last picture of the main job's report."""
    with tempfile.TemporaryDirectory() as folder:
        train("", run_dir=Path(folder))
        png = re.findall(r"base64,([^\"']+)", Path(folder, "report.html").read_text())[-1]
    Image.open(io.BytesIO(base64.b64decode(png))).convert("RGB").save(IMAGES / "reconstructions.jpg", quality=85)


def modes() -> None:
    collection = open_dataset("Big Buck Bunny", ROOT)[0].collection
    frames = np.array([np.asarray(collection[at]).T.reshape(360, 640, 3) for at in range(len(collection))])
    pca = lsketch.PCA(_MODES).fit(frames)
    figure = Figure(figsize=(12, 3), layout="constrained")
    pictures, courses = figure.subplots(2, 1 + _MODES, height_ratios=(2, 1))
    pictures[0].imshow(np.uint8(pca.mean_.reshape(frames.shape[1:])))
    pictures[0].set_title("mean")
    courses[0].set_axis_off()
    for at, (mode, scores) in enumerate(zip(pca.modes_.mean(axis=-1), pca.transform(frames).T, strict=True), 1):
        limit = np.quantile(abs(mode), 0.999)
        pictures[at].imshow(mode, cmap="RdBu_r", vmin=-limit, vmax=limit)
        pictures[at].set_title(f"mode {at}: {pca.explained_variance_ratio_[at - 1]:.0%} of the variance")
        courses[at].plot(scores)
        courses[at].set(xlabel="frame", yticks=[])
    for axes in pictures:
        axes.set_axis_off()
    figure.savefig(IMAGES / "modes.jpg", dpi=100)


if __name__ == "__main__":
    modes()
    reconstructions()
