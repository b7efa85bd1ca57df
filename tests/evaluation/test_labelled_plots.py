import numpy as np
import pytest
import xarray as xr
from matplotlib import colormaps
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure

from lsketch.evaluation.pca_report import Panel


@pytest.mark.parametrize("down", [[-30, 0, 30], [30, 0, -30], [1000, 850, 200]])
@pytest.mark.parametrize("across", [[0, 90], [90, 0]])
def test_each_value_is_drawn_at_its_coordinates(down, across):
    plane = xr.DataArray(np.linspace(0, 1, 6).reshape(3, 2), {"y": down, "x": across})
    canvas = FigureCanvasAgg(Figure(figsize=(3, 3)))
    axes = canvas.figure.subplots()
    Panel(plane, plane.dims).draw(axes, plane.values, (0, 1, "viridis"), has_title=False)
    canvas.draw()
    pixels = np.asarray(canvas.buffer_rgba())[::-1]
    for (row, column), value in np.ndenumerate(plane):
        x, y = axes.transData.transform((across[column], down[row])).astype(int)
        np.testing.assert_allclose(pixels[y, x] / 255, colormaps["viridis"](value), atol=0.02)
    assert not axes.xaxis_inverted()
    assert not axes.yaxis_inverted()
