"""Which sources see the discrepancy, and the solver for a model in which only some do."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from pytensor.tensor import TensorVariable

from ..core.normal import IndependentNormals
from ..priors.parameters import unknown_name
from .solvers.base import Covariance, Solver, Structure
from .targets import Targets

_LEAST_COSINE = 0.3
_UP = np.array([0.0, 0.0, 1.0])


def sharing_sources(sources: Mapping[str, xr.Dataset], given: Any) -> list[str]:
    """Those ``given``, else those that measure much the same thing: uplift, if any source does."""
    if given is not None:
        names = [given] if isinstance(given, str) else list(given)
        for name in names:
            if str(name) not in sources:
                raise ValueError(unknown_name("source", name, list(sources)))
        if not names:
            raise ValueError("discrepancy_sources is empty. Name some, or use discrepancy='none'.")
        return [name for name in sources if name in map(str, names)]
    kind = "look" if any("tilt" not in source for source in sources.values()) else "tilt"
    directions = {
        name: source[kind].values.reshape(-1, source[kind].shape[-1]) if kind in source else None
        for name, source in sources.items()
        if ("tilt" in source) == (kind == "tilt")
    }

    def along(reference: np.ndarray) -> list[str]:
        return [
            name
            for name, each in directions.items()
            if each is None or (each @ reference >= _LEAST_COSINE).all()
        ]

    if kind == "look" and (steep := along(_UP)):
        return steep
    first, vectors = next(iter(directions.items()))
    return along(vectors[0]) or [first]  # type: ignore[index]


class _Part(NamedTuple):
    solver: Solver
    sources: np.ndarray
    rows: np.ndarray

    def own(self, covariance: Covariance) -> Covariance:
        return covariance.of(self.rows, self.sources)


def separate(structure: Structure, shares: np.ndarray) -> list[tuple[Structure, np.ndarray]]:
    """The model and the sources of those that share the discrepancy, then of any others."""
    if shares.all() or not structure.discrepancy:
        return [(structure, np.arange(len(shares)))]
    layout, parts = structure.layout, []
    for chosen in (shares, ~shares):
        kept, index = np.unique(layout.index[chosen[layout.source_index]], return_inverse=True)
        own = replace(
            layout,
            sources={
                k: v for (k, v), keep in zip(layout.sources.items(), chosen, strict=True) if keep
            },
            points=layout.points[kept],
            index=index,
            starts=np.cumsum([0, *np.diff(layout.starts)[chosen]]),
        )
        parts.append((replace(structure, layout=own), np.flatnonzero(chosen)))
    return [parts[0], (replace(parts[1][0], discrepancy=None, anchor=0.0), parts[1][1])]


class Separated:
    """Groups of sources that are independent, each with a solver of its own."""

    def __init__(self, structure: Structure, groups: Sequence[tuple[Solver, np.ndarray]]) -> None:
        self.structure = structure
        owner = structure.layout.source_index
        self._parts = [_Part(s, own, np.flatnonzero(np.isin(owner, own))) for s, own in groups]
        self.pools_draws = any(solver.pools_draws for solver, _ in groups)

    def log_density(self, residual: Any, covariance: Covariance) -> TensorVariable:
        return sum(p.solver.log_density(residual[p.rows], p.own(covariance)) for p in self._parts)

    def draw(self, rng: np.random.Generator, covariance: Covariance) -> np.ndarray:
        values = np.empty(len(covariance.noise))
        for part in self._parts:
            values[part.rows] = part.solver.draw(rng, part.own(covariance))
        return values

    def condition(self, residual: np.ndarray, covariance: Covariance) -> IndependentNormals:
        return IndependentNormals(
            [(p.solver.condition(residual[p.rows], p.own(covariance)), p.rows) for p in self._parts]
        )

    def means(self, residuals: np.ndarray, covariance: Covariance) -> "_SeparateMeans":
        means = [p.solver.means(residuals[:, p.rows], p.own(covariance)) for p in self._parts]
        return _SeparateMeans(self._route([each.at for each in means]))

    def variances(self, covariance: Covariance) -> Callable[[int, np.ndarray], np.ndarray]:
        return self._route([p.solver.variances(p.own(covariance)) for p in self._parts])

    def _route(self, functions: list[Any]) -> Callable[[int, Any], np.ndarray]:
        """One function of a source, from each group's function of its own sources."""
        routes = {
            source: (function, position)
            for function, part in zip(functions, self._parts, strict=True)
            for position, source in enumerate(part.sources)
        }
        return lambda source, where: routes[source][0](routes[source][1], where)


class _SeparateMeans(NamedTuple):
    at: Callable[[int, Targets], np.ndarray]
