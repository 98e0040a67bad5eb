"""An estimate of the memory that a mesh will need, checked before the mesh is made."""

import numpy as np

from ...core import memory
from .triangulation import FINEST_REFINEMENT, count_nodes

# From the peaks of a fit and its map, on two cores: 0.8 GB at 26,012 nodes, and 2.7 GB at 259,212.
# The factor of a mesh of n nodes grows as n log n.
_BASE, _PER_N_LOG_N = 0.6e9, 650
_NEGLIGIBLE = 0.05e9  # a mesh this small is not what exhausts a machine


def require_memory(
    resolution: float, station_resolution: float | None, stations: np.ndarray
) -> None:
    """Refuse a mesh that is too fine for this machine. ``stations`` are unit vectors (n, 3)."""

    def fits(coarse: float, fine: float | None) -> bool:
        size = _bytes_for(count_nodes(coarse, fine, stations))
        return size <= _NEGLIGIBLE or memory.fits_in_memory(_BASE + size)

    if fits(resolution, station_resolution):
        return
    coarse, fine = resolution, station_resolution
    while not fits(coarse, None):
        coarse = float(f"{1.1 * coarse:.2g}")
    while fine is not None and (fine <= coarse / FINEST_REFINEMENT or not fits(coarse, fine)):
        fine = 2 * fine if 2 * fine < coarse else None
    nodes = count_nodes(resolution, station_resolution, stations)
    remedy = _arguments(coarse, fine)
    if station_resolution is not None and fine is None:
        remedy += " without station_resolution"
    mesh = f"a mesh of about {nodes.sum():,.0f} nodes"
    work = f"With {_arguments(resolution, station_resolution)}, {mesh}"
    memory.require_memory(_BASE + _bytes_for(nodes), work, f"Use {remedy}, which fits.")


def _bytes_for(nodes: np.ndarray) -> float:
    """Estimate the memory for the node counts from `count_nodes`.

    Nodes in scattered patches cost half, since nested dissection's separators go round them.
    """
    covered = nodes[1:] / (3 * nodes[0] * 4.0 ** np.arange(nodes.size - 1))
    n = nodes[0] + nodes[1:] @ (1 + covered) / 2
    return _PER_N_LOG_N * n * np.log(n)


def _arguments(resolution: float, station_resolution: float | None) -> str:
    finer = "" if station_resolution is None else f" with station_resolution={station_resolution:g}"
    return f"resolution={resolution:g}{finer}"
