"""The factory's arguments: their checks, and the choices that depend on the data."""

import json
import logging
from collections.abc import Sequence
from dataclasses import asdict, dataclass, replace
from typing import Self

import numpy as np

from ..ops.correlation import Kernel
from ..priors.parameters import unknown_name
from .layout import Layout
from .sharing import sharing_sources
from .solvers import choice as solvers
from .solvers.base import Structure

_DISCREPANCIES = ("sgasp", "gasp", "none")
_SMOOTH = "matern52"
# From this many points in a source, a smooth kernel is fitted to the texture between neighbours.
_DENSE = 1000
_SLOW_GRADIENT = 0.3  # seconds

_log = logging.getLogger("terracal")
if not logging.root.handlers and not _log.handlers:  # as PyMC does, so that a notebook shows it
    _log.setLevel(logging.INFO)
    _log.addHandler(logging.StreamHandler())


@dataclass(frozen=True)
class Options:
    """They are saved with a fit, so a new one needs the default that older files imply."""

    discrepancy: str
    bias: bool
    offset: bool
    ramp: bool
    discrepancy_kernel: str | None
    bias_kernel: str | None
    power: float
    lambda_z: float | None
    solver: str | None = "exact"
    neighbours: int | None = None
    discrepancy_sources: Sequence[str] | None = None  # all of them

    def settled(self, layout: Layout) -> Self:
        """With what the user left open chosen for these data."""
        if self.discrepancy not in _DISCREPANCIES:
            raise ValueError(unknown_name("discrepancy", self.discrepancy, _DISCREPANCIES))
        for name in ("bias", "offset", "ramp"):
            if getattr(self, name) not in (True, False):
                raise ValueError(f"{name} is {getattr(self, name)!r}. Give True or False.")
        if self.lambda_z is not None and not 0 <= self.lambda_z < np.inf:
            raise ValueError(
                f"lambda_z is {self.lambda_z}, but it must be zero or positive, and finite."
            )
        if self.lambda_z is not None and self.discrepancy != "sgasp":
            raise ValueError(f"lambda_z belongs to discrepancy='sgasp', not {self.discrepancy!r}.")
        if self.discrepancy_sources is not None and self.discrepancy == "none":
            raise ValueError("discrepancy_sources needs a discrepancy, but that is 'none'.")
        solver = self.solver
        if solver is None:
            solver = solvers.suitable_solver(layout) if self.neighbours is None else "vecchia"
        solvers.check_choice(solver, self.neighbours)
        if solver == "exact" and self.neighbours is not None:
            raise ValueError("neighbours belongs to solver='vecchia', not 'exact'.")
        kernel = _default_kernel(layout)
        neighbours = self.neighbours or solvers.suitable_neighbours(layout)
        sharing = sharing_sources(layout.sources, self.discrepancy_sources)
        settled = replace(
            self,
            discrepancy_kernel=kernel
            if self.discrepancy_kernel is None
            else self.discrepancy_kernel,
            bias_kernel=kernel if self.bias_kernel is None else self.bias_kernel,
            solver=solver,
            neighbours=neighbours if solver == "vecchia" else None,
            discrepancy_sources=sharing if len(sharing) < len(layout.sources) else None,
        )
        self._announce(settled, layout)
        return settled

    def shares(self, layout: Layout) -> np.ndarray:
        """Whether each source sees the discrepancy."""
        return np.isin(list(layout.sources), self.discrepancy_sources or list(layout.sources))

    def shrinkage(self, layout: Layout) -> float:
        """S-GaSP's λ_z."""
        return 100 * self._anchors(layout) ** 0.5 if self.lambda_z is None else self.lambda_z

    def structure(self, layout: Layout) -> Structure:
        n, lambda_z = self._anchors(layout), self.shrinkage(layout)
        own, shared = (
            Kernel.named(str(k), self.power) for k in (self.bias_kernel, self.discrepancy_kernel)
        )
        return Structure(
            layout,
            own if self.bias else None,
            shared if self.discrepancy != "none" else None,
            n / lambda_z if self.discrepancy == "sgasp" and lambda_z else 0.0,
        )

    def to_json(self) -> str:
        return json.dumps(asdict(self), default=lambda x: x.item())

    def _anchors(self, layout: Layout) -> int:
        return len(np.unique(layout.index[self.shares(layout)[layout.source_index]]))

    def _announce(self, settled: Self, layout: Layout) -> None:
        """Say what was chosen, where it is not the paper's model solved exactly and quickly."""
        size = f"{len(layout.index):,} observations at {len(layout.points):,} points"
        if self.solver is None and settled.solver == "vecchia":
            _log.info("Using solver='vecchia' (%d neighbours) for %s.", settled.neighbours, size)
        elif self.solver is None and solvers.exact_seconds(layout) > _SLOW_GRADIENT:
            _log.info("Using solver='exact' for %s. solver='vecchia' is far quicker.", size)
        used = {"bias_kernel": self.bias, "discrepancy_kernel": self.discrepancy != "none"}
        chosen = {k: getattr(settled, k) for k in used if used[k] and getattr(self, k) is None}
        if rough := [f"{name}={kernel!r}" for name, kernel in chosen.items() if kernel != _SMOOTH]:
            _log.info("Using %s, since the points are many.", " and ".join(rough))
        some = self.discrepancy_sources is None and settled.discrepancy_sources
        if some and self.discrepancy != "none":
            _log.info("Using discrepancy_sources=%r: the others measure something else.", some)


def _default_kernel(layout: Layout) -> str:
    if np.diff(layout.starts).max() <= _DENSE:
        return _SMOOTH
    # Distance has a meaning only if the axes share a unit.
    return "isotropic_matern12" if layout.length_units else "matern12"
