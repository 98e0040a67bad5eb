"""Simulated interferograms of a known source, for the demo and for tests."""

from typing import NamedTuple

import numpy as np
import xarray as xr

from ..core.messages import require_count
from ..forward.magma import mogi
from ..ops.correlation import Kernel
from ..prepare.observations import observations

_LOOKS = {"ascending": (-0.616, -0.114, 0.779), "descending": (0.650, -0.119, 0.750)}
_HALF_WIDTH = 6000.0


class Images(NamedTuple):
    """What `simulated_images` returns.

    Attributes
    ----------
    sources : dict of xarray.Dataset
        "ascending_1", "descending_1", "ascending_2" and so on, as from `observations`: ``value`` in
        m/yr toward the satellite, ``look``, and ``x`` in metres east and north.
    truth : dict
        The arguments of `mogi` behind them: ``east``, ``north`` and ``depth`` in metres, and
        ``volume_change`` in m³/yr.
    """

    sources: dict[str, xr.Dataset]
    truth: dict[str, float]


def simulated_images(*, side: int = 13, images: int = 4, seed: int = 0) -> Images:
    """Interferograms of a swelling magma chamber, to try `multi_source_model` on.

    Each image holds a Mogi source, a shared signal that the source does not explain (of standard
    deviation 2 mm/yr), and its own atmosphere (5 mm/yr), offset (10 mm/yr) and noise (1.5 mm/yr).

    Parameters
    ----------
    side : int
        All images have the same points: a jittered ``side`` × ``side`` grid, 12 km wide.
    images : int
        How many. They are ascending and descending by turns.
    seed : int
        Draws the points and the errors. The chamber is the same for every seed.

    Returns
    -------
    Images
        ``sources`` for the model, in m/yr, and the ``truth``.

    Examples
    --------
    >>> import terracal as tc
    >>> images = tc.simulated_images(images=2)
    >>> list(images.sources)
    ['ascending_1', 'descending_1']
    >>> images.truth
    {'east': 600.0, 'north': -400.0, 'depth': 2200.0, 'volume_change': 1500000.0}
    """
    require_count("side", side, least=2)
    require_count("images", images)
    rng = np.random.default_rng(seed)
    truth = {"east": 600.0, "north": -400.0, "depth": 2200.0, "volume_change": 1.5e6}
    line = np.linspace(-_HALF_WIDTH, _HALF_WIDTH, side)
    x = np.stack(np.meshgrid(line, line), -1).reshape(-1, 2)
    x += rng.uniform(-0.45, 0.45, x.shape) * (line[1] - line[0])

    def field(sd: float, length: float) -> np.ndarray:
        correlation = Kernel.named("matern52").at(length, 1.0, 2)(x, x)
        cholesky = np.linalg.cholesky(correlation + 1e-9 * np.eye(len(x)))
        return sd * cholesky @ rng.normal(size=len(x))

    unexplained, sources = field(0.002, 1500), {}
    for image in range(images):
        track = list(_LOOKS)[image % 2]
        value = mogi(x, **truth) @ _LOOKS[track] + unexplained + field(0.005, 2500)
        value += rng.normal(0, 0.01) + rng.normal(0, 0.0015, len(x))
        name = f"{track}_{image // 2 + 1}"
        sources[name] = observations(x, value, look=_LOOKS[track], units="m/yr")
    return Images(sources, truth)
