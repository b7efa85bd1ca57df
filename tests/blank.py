"""Figures are built, but drawn only for the tests that are marked `draws`: that takes longer than training."""

from PIL import Image


def save_blank(figure, stream, **_):
    Image.new("L", (1, 1)).save(stream, "png")
