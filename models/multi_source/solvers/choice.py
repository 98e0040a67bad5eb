"""Which solver suits a problem, and whether the problem fits in memory."""

import os
from numbers import Integral

import numpy as np

from ...priors.parameters import unknown_name
from ..layout import Layout
from ..sharing import Separated, separate
from .base import Solver, Structure
from .exact import ExactSolver
from .vecchia import VecchiaSolver

SOLVERS = ("exact", "vecchia")
_FEWEST_NEIGHBOURS = 8
# By default there are as many neighbours as keep a gradient near a tenth of a second, within these.
DEFAULT_NEIGHBOURS, _AFFORDABLE_WORK = (24, 128), 3e8
# The exact solver is chosen for few observations, or for many sources on few points.
_FEW_OBSERVATIONS, _FEW_POINTS = 3000, 1000
_MOST_EXACT_POINTS = 6000


def suitable_solver(layout: Layout) -> str:
    few = len(layout.index) <= _FEW_OBSERVATIONS or _side(layout) <= _FEW_POINTS
    return "exact" if few else "vecchia"


def suitable_neighbours(layout: Layout) -> int:
    work = 4 * len(layout.index) + 6 * len(layout.points) * _crowd(layout) ** (4 / 3)
    return int(np.clip(np.sqrt(_AFFORDABLE_WORK / work) // 8 * 8, *DEFAULT_NEIGHBOURS))


def check_choice(solver: str, neighbours: int | None) -> None:
    if solver not in SOLVERS:
        raise ValueError(unknown_name("solver", solver, SOLVERS))
    if neighbours is not None and (
        not isinstance(neighbours, Integral) or neighbours < _FEWEST_NEIGHBOURS
    ):
        raise ValueError(
            f"neighbours is {neighbours!r}. Give a whole number from {_FEWEST_NEIGHBOURS} up."
        )


def make_solver(structure: Structure, shares: np.ndarray, neighbours: int | None) -> Solver:
    """Exact if ``neighbours`` is None. ``shares`` (k,) says which sources see the discrepancy."""
    groups: list[tuple[Solver, np.ndarray]] = []
    for part, sources in separate(structure, shares):
        if neighbours is None:
            _refuse_if_too_large_for_exact(part.layout)
            groups.append((ExactSolver(part), sources))
        else:
            _refuse_if_too_large_for_vecchia(part.layout, neighbours)
            groups.append((VecchiaSolver(part, neighbours), sources))
    return groups[0][0] if len(groups) == 1 else Separated(structure, groups)


def exact_seconds(layout: Layout) -> float:
    """Roughly what an exact gradient takes, at 30 GFlop/s."""
    n, sizes = float(len(layout.points)), np.diff(layout.starts).astype(float)
    return float(5 * n**3 + (sizes**3 + sizes**2 * n + sizes * n**2).sum()) / 30e9


def _crowd(layout: Layout) -> float:
    """One if the sources share their points, and up to their number if they do not."""
    return max(len(layout.points) / np.diff(layout.starts).max(), 1.0)


def _side(layout: Layout) -> int:
    """That of the exact solver's largest matrix."""
    return max(len(layout.points), np.diff(layout.starts).max())


def _refuse_if_too_large_for_exact(layout: Layout) -> None:
    if _side(layout) > _MOST_EXACT_POINTS:
        n, sizes = len(layout.points), np.diff(layout.starts)
        gigabytes = 8e-9 * (4.0 * n**2 + (sizes.astype(float) ** 2).sum())
        raise ValueError(
            f"The exact solver would need {gigabytes:,.1f} GB a chain for {len(layout.index):,} "
            f"observations at {n:,} distinct points. Use solver='vecchia', or at most "
            f"{_MOST_EXACT_POINTS:,} points: see tc.downsample."
        )


def _refuse_if_too_large_for_vecchia(layout: Layout, neighbours: int) -> None:
    k, count = len(layout.spans), len(layout.index)
    side, crowd = min(1.5 * neighbours, _side(layout)), _crowd(layout)
    # The graph's vectors and the sites' tables, then the patches' matrices, in up to eight lanes.
    gigabytes = 1e-9 * (
        600.0 * count + 16.0 * k * len(layout.points) + 64 * (3 * k + 4 * crowd**2) * side**2
    )
    if gigabytes > (memory := _machine_gigabytes()):
        raise ValueError(
            f"With neighbours={neighbours:,}, {count:,} observations would need about "
            f"{gigabytes:,.0f} GB, and this machine has {memory:,.0f} GB. Use fewer neighbours, "
            "or fewer points: see tc.downsample."
        )


def _machine_gigabytes() -> float:
    if not hasattr(os, "sysconf"):  # Windows
        return np.inf
    return 1e-9 * os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
