"""The bundled samples. CREDITS.md has their licences and what was changed."""

from pathlib import Path

CLIP = Path(__file__).with_name("bigbuckbunny.mp4")
CLIP_SOURCE = (
    "the bundled sample Big Buck Bunny ((c) Blender Foundation, peach.blender.org, CC BY 3.0), "
    "standing in for the paper's clip"
)

CUBE = Path(__file__).with_name("indian-pines.npz")
CUBE_SOURCE = (
    "the bundled sample Indian Pines, every second band (Baumgardner, Biehl and Landgrebe 2015, "
    "doi:10.4231/R7RX991C, CC BY 3.0), standing in for the paper's hyperspectral images"
)
