"""The choice of a solver for a problem, and the check that it fits in memory."""

import numpy as np

from ...core.memory import fits_in_memory, require_memory
from ...core.messages import require_choice, require_count
from ..covariance import Covariance
from ..layout import Layout
from .base import Solver
from .exact import ExactSolver
from .vecchia import VecchiaSolver

_FEWEST_NEIGHBOURS = 8
# By default there are as many neighbours as keep a gradient near a tenth of a second, within these.
DEFAULT_NEIGHBOURS = (24, 128)
_AFFORDABLE_WORK = 3e8
# The exact solver is chosen for few observations, or for many sources on few points.
_FEW_OBSERVATIONS, _FEW_POINTS = 3000, 1000
_MOST_EXACT_POINTS = 6000
_COPIES_OF_BASIS = 6  # arrays of that size, in one gradient


def choose(
    layout: Layout, shared: int, solver: str | None, neighbours: int | None
) -> tuple[str, int | None]:
    """Check the user's solver and neighbours, and fill in what they left open.

    Throughout this module, ``shared`` counts the points of the process that the sources share.
    """
    if solver is None:
        few = len(layout.index) <= _FEW_OBSERVATIONS or _largest_side(layout, shared) <= _FEW_POINTS
        is_exact = few and neighbours is None and fits_in_memory(_exact_bytes(layout, shared))
        solver = "exact" if is_exact else "vecchia"
    require_choice("solver", solver, ("exact", "vecchia"))
    if neighbours is not None:
        require_count("neighbours", neighbours, _FEWEST_NEIGHBOURS)
        if solver == "exact":
            raise ValueError("neighbours belongs to solver='vecchia', not 'exact'.")
    elif solver == "vecchia":
        work = 4 * len(layout.index) + 6 * len(layout.points) * _disjointness(layout) ** (4 / 3)
        neighbours = int(np.clip(np.sqrt(_AFFORDABLE_WORK / work) // 8 * 8, *DEFAULT_NEIGHBOURS))
    return solver, neighbours


def require_room(layout: Layout, shared: int, rank: int, neighbours: int | None) -> None:
    """Refuse a problem that is too large for its solver, which is exact without ``neighbours``."""
    size = f"{len(layout.index):,} observations at {len(layout.points):,} distinct points"
    low_rank_bytes = 8.0 * _COPIES_OF_BASIS * rank * len(layout.index)
    if neighbours is not None:
        remedy = "Use fewer neighbours, or fewer points: see tc.downsample."
        work = f"With neighbours={neighbours:,}, a fit of {size}"
        require_memory(_vecchia_bytes(layout, neighbours) + low_rank_bytes, work, remedy)
        return
    remedy = "Use solver='vecchia', or fewer points: see tc.downsample."
    if (side := _largest_side(layout, shared)) > _MOST_EXACT_POINTS:
        raise ValueError(
            f"The exact solver takes at most {_MOST_EXACT_POINTS:,} points, not {side:,}. {remedy}"
        )
    require_memory(
        _exact_bytes(layout, shared) + low_rank_bytes, f"The exact solver, for {size},", remedy
    )


def make_solver(covariance: Covariance, neighbours: int | None) -> Solver:
    return ExactSolver(covariance) if neighbours is None else VecchiaSolver(covariance, neighbours)


def exact_seconds(layout: Layout, shared: int) -> float:
    """Estimate the seconds that an exact gradient takes, at 30 GFlop/s."""
    n, sizes = float(shared), layout.sizes.astype(float)
    return float(5 * n**3 + (sizes**3 + sizes**2 * n + sizes * n**2).sum()) / 30e9


def _disjointness(layout: Layout) -> float:
    """Return 1 if the sources share their points, and up to their number if they do not."""
    return max(len(layout.points) / layout.sizes.max(), 1.0)


def _largest_side(layout: Layout, shared: int) -> int:
    """Return the side of the exact solver's largest matrix."""
    return max(shared, layout.sizes.max())


def _exact_bytes(layout: Layout, shared: int) -> float:
    """Estimate one chain's memory: the factors at the current point, and at a proposed one."""
    return 2 * 8 * (4.0 * shared**2 + (layout.sizes.astype(float) ** 2).sum())


def _vecchia_bytes(layout: Layout, neighbours: int) -> float:
    k, count, n = len(layout.spans), len(layout.index), len(layout.points)
    side, disjointness = min(1.5 * neighbours, _largest_side(layout, n)), _disjointness(layout)
    # The graph's vectors and the sites' tables, then a SIMD batch of up to eight patches' matrices.
    return 600.0 * count + 16.0 * k * n + 64 * (3 * k + 4 * disjointness**2) * side**2
