"""Figures are built, but drawing takes longer than training. A test marked `draws` draws, unless it forks."""

from PIL import Image


def save_blank(figure, stream, **_):
    Image.new("L", (1, 1)).save(stream, "png")
