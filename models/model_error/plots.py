"""The empirical covariance functions beside the fitted ones."""

import numpy as np
from matplotlib.figure import Figure

from ..core.plotting import literal, new_figure, with_units
from ..prepare.units import squared
from .data import Runs
from .functions import Coregionalisation, Empirical


def plot_covariance(runs: Runs, empirical: Empirical, fitted: Coregionalisation) -> Figure:
    """Plot the auto-covariances on the diagonal, and the cross-covariances below it."""
    size = runs.values.shape[2]
    figure = new_figure(4 + 2 * size, 2 + 1.7 * size)
    axes = figure.subplots(size, size, squeeze=False, sharex=True)
    distance = np.linspace(0, empirical.distance.max(), 400)
    curve = fitted(distance)
    names = [n if isinstance(n, str) else f"component {n}" for n in runs.components or ()]
    for (i, j), axis in np.ndenumerate(axes):
        if j > i:
            axis.remove()
            continue
        axis.axhline(0, color="0.8", linewidth=0.8)
        axis.plot(distance, curve[:, i, j], color="C3", label=f"fitted ({fitted.kernel})")
        symmetrised = (empirical.covariance[:, i, j] + empirical.covariance[:, j, i]) / 2
        axis.plot(empirical.distance, symmetrised, "k.", label="empirical")
        # On the scale of the variances, so that a negligible cross-covariance looks it.
        limit = np.sqrt(empirical.covariance[0, i, i] * empirical.covariance[0, j, j])
        if i != j and limit:
            axis.set_ylim(-1.05 * limit, 1.05 * limit)
        if names:
            axis.set_title(literal(names[i] if i == j else f"{names[j]} × {names[i]}"))
    axes[0, 0].legend(frameon=False)
    figure.supxlabel(with_units("distance", runs.points.units))
    figure.supylabel(literal(f"covariance {squared(runs.units)}".strip()))
    return figure
