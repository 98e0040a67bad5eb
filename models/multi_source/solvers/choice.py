"""Which solver suits a problem, whether that fits in memory, and its independent parts."""

import os
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
from pytensor.tensor import TensorVariable

from ...core.likelihood import Factorised, IndependentNormals
from ...core.messages import require_choice, require_count
from ...core.types import Tensor
from .base import BySource, Covariance, Layout, Means, Scores, Solver, Structure, Variances
from .exact import ExactSolver
from .vecchia import VecchiaSolver

_FEWEST_NEIGHBOURS = 8
# By default there are as many neighbours as keep a gradient near a tenth of a second, within these.
DEFAULT_NEIGHBOURS, _AFFORDABLE_WORK = (24, 128), 3e8
# The exact solver is chosen for few observations, or for many sources on few points.
_FEW_OBSERVATIONS, _FEW_POINTS = 3000, 1000
_MOST_EXACT_POINTS = 6000


def choose(layout: Layout, solver: str | None, neighbours: int | None) -> tuple[str, int | None]:
    """Check the user's solver and neighbours, and fill in what they left open."""
    if solver is None:
        few = len(layout.index) <= _FEW_OBSERVATIONS or _side(layout) <= _FEW_POINTS
        solver = "exact" if few and neighbours is None else "vecchia"
    require_choice("solver", solver, ("exact", "vecchia"))
    if neighbours is not None:
        require_count("neighbours", neighbours, _FEWEST_NEIGHBOURS)
        if solver == "exact":
            raise ValueError("neighbours belongs to solver='vecchia', not 'exact'.")
    elif solver == "vecchia":
        work = 4 * len(layout.index) + 6 * len(layout.points) * _crowd(layout) ** (4 / 3)
        neighbours = int(np.clip(np.sqrt(_AFFORDABLE_WORK / work) // 8 * 8, *DEFAULT_NEIGHBOURS))
    return solver, neighbours


def make_solver(structure: Structure, shares: np.ndarray, neighbours: int | None) -> Solver:
    """Exact if ``neighbours`` is None. ``shares`` (k,) says which sources see the discrepancy."""
    if structure.discrepancy and not shares.all():
        return _Separated(structure, shares, neighbours)
    if neighbours is None:
        _refuse_if_too_large_for_exact(structure.layout)
        return ExactSolver(structure)
    _refuse_if_too_large_for_vecchia(structure.layout, neighbours)
    return VecchiaSolver(structure, neighbours)


def exact_seconds(layout: Layout) -> float:
    """Roughly what an exact gradient takes, at 30 GFlop/s."""
    n, sizes = float(len(layout.points)), layout.sizes.astype(float)
    return float(5 * n**3 + (sizes**3 + sizes**2 * n + sizes * n**2).sum()) / 30e9


def _crowd(layout: Layout) -> float:
    """One if the sources share their points, and up to their number if they do not."""
    return max(len(layout.points) / layout.sizes.max(), 1.0)


def _side(layout: Layout) -> int:
    """That of the exact solver's largest matrix."""
    return max(len(layout.points), layout.sizes.max())


def _refuse_if_too_large_for_exact(layout: Layout) -> None:
    if _side(layout) > _MOST_EXACT_POINTS:
        n, sizes = len(layout.points), layout.sizes
        gigabytes = 8e-9 * (4.0 * n**2 + (sizes.astype(float) ** 2).sum())
        raise ValueError(
            f"The exact solver would need {gigabytes:,.1f} GB a chain for {len(layout.index):,} "
            f"observations at {n:,} distinct points. Use solver='vecchia', or at most "
            f"{_MOST_EXACT_POINTS:,} points: see tc.downsample."
        )


def _refuse_if_too_large_for_vecchia(layout: Layout, neighbours: int) -> None:
    if not hasattr(os, "sysconf"):  # Windows
        return
    memory = 1e-9 * os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    k, count, n = len(layout.spans), len(layout.index), len(layout.points)
    side, crowd = min(1.5 * neighbours, _side(layout)), _crowd(layout)
    # The graph's vectors and the sites' tables, then a SIMD batch of up to eight patches' matrices.
    gigabytes = 1e-9 * (600.0 * count + 16.0 * k * n + 64 * (3 * k + 4 * crowd**2) * side**2)
    if gigabytes > memory:
        raise ValueError(
            f"With neighbours={neighbours:,}, {count:,} observations would need about "
            f"{gigabytes:,.0f} GB, and this machine has {memory:,.0f} GB. Use fewer neighbours, "
            "or fewer points: see tc.downsample."
        )


class _Part(NamedTuple):
    solver: Solver
    sources: np.ndarray
    rows: np.ndarray

    def own(self, covariance: Covariance) -> Covariance:
        return covariance.of(self.rows, self.sources)


class _Separated:
    """The sources that see the discrepancy, and the others: independent, so solved apart."""

    def __init__(self, structure: Structure, shares: np.ndarray, neighbours: int | None) -> None:
        self.structure, self._parts, layout = structure, [], structure.layout
        without = replace(structure, discrepancy=None, pseudo_variance=0.0)
        for chosen, whole in [(shares, structure), (~shares, without)]:
            rows = np.flatnonzero(chosen[layout.source_index])
            kept, index = np.unique(layout.index[rows], return_inverse=True)
            own = Layout(layout.points[kept], index, np.cumsum([0, *layout.sizes[chosen]]))
            units, known = whole.has_length_unit[chosen], whole.known.of(rows)
            part = replace(whole, layout=own, has_length_unit=units, known=known)
            solver = make_solver(part, shares[chosen], neighbours)
            self._parts.append(_Part(solver, np.flatnonzero(chosen), rows))
        self.pools_draws = solver.pools_draws

    def log_density(self, residual: Tensor, covariance: Covariance) -> TensorVariable:
        return sum(p.solver.log_density(residual[p.rows], p.own(covariance)) for p in self._parts)

    def factorised(self, residual: Tensor, covariance: Covariance) -> Factorised | None:
        one, other = (p.solver.factorised(residual[p.rows], p.own(covariance)) for p in self._parts)
        if one is None or other is None:
            return None
        return Factorised(one.log_density + other.log_density, one.factors + other.factors)

    def scores(self, residuals: np.ndarray, covariance: Covariance) -> Scores:
        scores, diagonal = np.empty_like(residuals), np.empty(residuals.shape[1])
        for p in self._parts:
            own = p.solver.scores(residuals[:, p.rows], p.own(covariance))
            scores[:, p.rows], diagonal[p.rows] = own
        return scores, diagonal

    def draw(self, rng: np.random.Generator, covariance: Covariance) -> np.ndarray:
        values = np.empty(len(covariance.noise))
        for part in self._parts:
            values[part.rows] = part.solver.draw(rng, part.own(covariance))
        return values

    def condition(self, residual: np.ndarray, covariance: Covariance) -> IndependentNormals:
        normals = [p.solver.condition(residual[p.rows], p.own(covariance)) for p in self._parts]
        return IndependentNormals([(n, p.rows) for n, p in zip(normals, self._parts, strict=True)])

    def means(self, residuals: np.ndarray, covariance: Covariance) -> Means:
        means = [p.solver.means(residuals[:, p.rows], p.own(covariance)) for p in self._parts]
        return partial(self._route, means)

    def variances(self, covariance: Covariance) -> Variances:
        return partial(self._route, [p.solver.variances(p.own(covariance)) for p in self._parts])

    def _route[X](self, by_part: list[BySource[X]], source: int, x: X) -> np.ndarray:
        """Ask the part that holds a source, by its own number for that source."""
        part = 0 if source in self._parts[0].sources else 1
        return by_part[part](list(self._parts[part].sources).index(source), x)
