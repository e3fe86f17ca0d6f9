import matplotlib.pyplot as plt
import numpy as np

import igs_jax as igs
from igs_jax.plots.raster import rasterise
from tests.common import SITES, SPACE, VALUES, close


def test_the_nearer_triangle_hides_the_farther_and_values_interpolate():
    corners = np.array([[0, 0], [1, 0], [0, 1.0]])
    seen = np.vstack([np.column_stack([corners, [depth] * 3]) for depth in (1e-3, 0)])
    raster = rasterise(seen, np.array([[0, 1, 2], [3, 4, 5]]), 100)
    image = raster.image(np.array([0, 1, 0, 9, 9, 9.0]))
    close(np.isfinite(image).sum(), 5000, 0.02)
    close(np.nanmean(image), 1 / 3, 0.02)


def test_every_picture_draws_on_the_given_axes():
    fit = igs.fit(SPACE, SITES, VALUES + 3 * (np.arange(100) == 55))
    figure, axes = plt.subplots(1, 5)
    for name, ax in zip(("field", "std", "criterion", "residuals", "normal_quantiles"), axes):
        assert getattr(igs.plots, name)(fit, ax) is ax
    lams, scores = axes[2].lines[0].get_data()
    close([lams[scores.argmin()], scores.min()], [fit.lam, fit.score], 1e-6)
    assert axes[0].get_aspect() == 1 and fit.fitted[55] in axes[3].lines[-1].get_xdata()
    turning = igs.plots.field(fit, figure.add_subplot(projection="3d"), label=r"$\oops$")
    close(turning.get_box_aspect() / turning.get_box_aspect()[0], [1, 1, 2])
    figure.canvas.draw()
    plt.close(figure)
