"""The trend μₗ: each source's terms that are linear in their parameters."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import combinations_with_replacement

import numpy as np
import xarray as xr

from ...core.types import Tensor
from ..layout import Layout

OFFSET, RAMP, QUADRATIC, SLOPE = TERMS = "offset", "ramp", "quadratic_ramp", "covariate_slope"

type Bases = dict[str, np.ndarray]  # by term, (points, its coefficients)


@dataclass(frozen=True)
class Trends:
    """A constant, a plane, a quadratic and covariates, each optional and each centred."""

    sources: Mapping[str, xr.Dataset]
    layout: Layout
    offset: bool
    ramp: bool | str
    covariates: Sequence[str]
    sloping: Sequence[str]  # the sources that may have slopes in the covariates

    def __post_init__(self) -> None:
        for name in self.covariates:
            if not any(name in source.variables for source in self.sources.values()):
                raise ValueError(
                    f"No source has the covariate {name!r}. Give it as "
                    f"tc.observations(x, value, covariates={{{name!r}: values}})."
                )

    @property
    def terms(self) -> list[str]:
        requested = self.offset, self.ramp, self.ramp == "quadratic", self.covariates
        return [term for term, wanted in zip(TERMS, requested, strict=True) if wanted]

    @property
    def products(self) -> dict[str, tuple[int, int]]:
        """The pairs of axes in a quadratic, by label."""
        axes = self.layout.axes
        pairs = combinations_with_replacement(range(len(axes)), 2)
        return {axes[i] + axes[j]: (i, j) for i, j in pairs}

    @property
    def ranges(self) -> np.ndarray:
        """Each covariate's greatest range within a source, or 1 if it varies in none."""
        ranges = np.zeros(len(self.covariates))
        for name, source in self.sources.items():
            slopes = self.bases(name, source, source["x"].values).get(SLOPE, ranges[None])
            ranges = np.maximum(ranges, np.ptp(slopes, axis=0))
        return np.where(ranges > 0, ranges, 1.0)

    def varying(self, source: str) -> list[str]:
        """Return the covariates whose slopes a source can tell from its offset."""
        dataset = self.sources[source]
        return [
            name
            for name in self.covariates
            if source in self.sloping
            and name in dataset.variables
            and np.ptp(_values(source, dataset, name))
        ]

    def bases(self, source: str, place: xr.Dataset, x: np.ndarray) -> Bases:
        """Return each term's design matrix at the points ``x``, with covariates from ``place``."""
        centred = x - self.layout.centre
        slopes = np.zeros((len(x), len(self.covariates)))
        for name in self.varying(source):
            mean = _values(source, self.sources[source], name).mean()
            slopes[:, self.covariates.index(name)] = _values(source, place, name) - mean
        bases = {RAMP: centred, SLOPE: slopes}
        if QUADRATIC in self.terms:
            bases[QUADRATIC] = centred[:, list(self.products.values())].prod(-1)
        return {term: bases[term] for term in self.terms if term != OFFSET}

    def at(
        self, given: Mapping[str, Tensor], source: np.ndarray | int, bases: Bases
    ) -> Tensor | float:
        """Return μₗ at the points of ``bases``. ``source`` is one index, or one for each point."""
        constant = of_source(given[OFFSET], source) if self.offset else 0.0
        return sum(
            ((given[term][source] * basis).sum(-1) for term, basis in bases.items()), constant
        )


def of_source(values: Tensor, source: np.ndarray | int) -> Tensor:
    """Return ``values[source]``. With a flat index, PyTensor unrolls stacked priors N times."""
    return values[np.asarray(source)[..., None]][..., 0]


def _values(source: str, place: xr.Dataset, name: str) -> np.ndarray:
    variable = place.variables.get(name)
    if variable is None or variable.dims != ("point",) or variable.dtype.kind not in "biuf":
        raise ValueError(
            f"The points of {source!r} need a number each for the covariate {name!r}: "
            f"tc.observations(x, value, covariates={{{name!r}: values}})."
        )
    if (bad := np.flatnonzero(~np.isfinite(variable.values))).size:
        raise ValueError(
            f"Source {source!r} has {name} = {variable.values[bad[0]]} at row {bad[0]} "
            f"({bad.size} in all). Fill those in, or drop the points."
        )
    return variable.values.astype(float)
