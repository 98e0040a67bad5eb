"""The multi-source model: yₗ = f(x, θ) + δ(x) + δₗ(x) + μₗ + εₗ."""

import json
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import asdict, replace
from typing import Any, ClassVar, Literal, Self

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import xarray as xr
from matplotlib.figure import Figure

from ..core.legacy import CalibrationModel
from ..core.messages import Finding
from ..core.normal import ObservationNormal
from ..core.types import Draw
from ..emulation.emulator import Emulator, surrogate_of
from ..forward.point_source import mogi
from ..prepare.origins import origin_of, share_origin
from ..priors.multi_source import JOINT
from ..priors.parameters import Layer, PriorChoice, as_layers
from ..priors.specs import INTERPRETED
from . import forward_model, parameters, plots, storage
from . import predict as prediction
from .forward_model import Forward
from .layout import Layout, check_sources, lay_out
from .options import Options
from .sites import thinned_sources
from .solvers.base import Covariance, Solver
from .solvers.choice import DEFAULT_NEIGHBOURS, make_solver
from .starts import least_squares_starts

# Beyond this many observations, the search for modes begins on a part of them.
_MOST_SEARCHED, _THINNING = 12_000, 8
_TRIALS = 10


def multi_source_model(
    sources: Mapping[str, Any],
    forward: Forward = mogi,
    *,
    discrepancy: Literal["sgasp", "gasp", "none"] = "sgasp",
    bias: bool = True,
    offset: bool = True,
    ramp: bool = False,
    discrepancy_kernel: str | None = None,
    bias_kernel: str | None = None,
    power: float = 1.9,
    lambda_z: float | None = None,
    discrepancy_sources: Sequence[str] | None = None,
    solver: Literal["exact", "vecchia"] | None = None,
    neighbours: int | None = None,
    priors: PriorChoice = None,
) -> "MultiSourceModel":
    """Calibrate a forward model against several sources, each with errors of its own.

    Source l observes f(x, θ) + δ(x) + δₗ(x) + μₗ + εₗ: the model, a discrepancy that all sources
    share, the source's correlated bias, its offset, and white noise (Gu and Anderson).

    Parameters
    ----------
    sources : dict
        Observations by name, from ``tc.observations`` or the readers.
    forward : callable
        ``f(x, **parameters)`` in PyTensor, for x (n, p). It returns (n,) values, or (n, 3)
        displacements that each source's ``look`` projects. Its parameters need priors, except
        those of terracal's own models and of an emulator.
    discrepancy : {"sgasp", "gasp", "none"}
        The scaled Gaussian process prefers a small discrepancy, so that the model itself
        explains what it can.
    bias, offset, ramp : bool
        Whether each source has a Gaussian process, a constant, and a plane of its own.
    discrepancy_kernel, bias_kernel : str, optional
        ``"matern52"``, ``"matern32"``, ``"matern12"`` or ``"power_exponential"``: a product over
        the axes, with a range for each. With the prefix ``"isotropic_"``, a function of distance.
        The default is ``"matern52"``, or a rougher one if a source has over 1,000 points.
    power : float
        The power exponential's roughness, in (0, 2].
    lambda_z : float, optional
        How strongly S-GaSP shrinks the discrepancy. The default is 100·√n, for n points.
    discrepancy_sources : list of str, optional
        The sources that see the discrepancy. By default, all but horizontal components and tilt.
    solver : {"exact", "vecchia"}, optional
        The exact likelihood, or an approximation whose cost is linear in the number of points.
        The default is exact up to 3,000 observations or 1,000 points; ``model.solver`` says which.
    neighbours : int, optional
        How many points the approximation conditions each block on: more are closer to exact, at a
        cost that grows as the square. The default falls from 128 to 24 as the data grow.
    priors : dict, str or list, optional
        See ``with_priors``. ``model.priors`` lists the names.

    Returns
    -------
    pymc.Model
        With ``priors``, ``with_priors``, ``predict``, ``plot`` and ``solver``.
    """
    options = Options(
        discrepancy, bias, offset, ramp, discrepancy_kernel, bias_kernel, power, lambda_z,
        solver, neighbours, discrepancy_sources,
    )  # fmt: skip
    placed = share_origin(sources) if isinstance(sources, Mapping) else sources
    layout = lay_out(check_sources(placed))
    return MultiSourceModel(layout, forward, options.settled(layout), priors)


class MultiSourceModel(CalibrationModel):
    """See `multi_source_model`. ``origin`` is the (longitude, latitude) of x = 0, if known."""

    _kind: ClassVar[str] = "multi_source"
    _title: ClassVar[str] = "Multi-source calibration"

    def __init__(
        self, layout: Layout, forward: Forward, options: Options, priors: PriorChoice,
        solver: Solver | None = None,
    ) -> None:  # fmt: skip
        structure = options.structure(layout)
        solver = solver or make_solver(structure, options.shares(layout), options.neighbours)
        joint, layers = parameters.resolve_joint(as_layers(priors), options.bias)
        physical = forward_model.forward_parameters(forward, layout, layers, parameters.NAMES)
        statistical, sets = parameters.statistical_parameters(
            structure, options.offset, options.ramp, joint
        )
        coords = parameters.coordinates(structure)
        super().__init__(physical + statistical, layers, named_sets=sets, coords=coords)
        self.origin = origin_of(layout.sources)
        self._layout, self._forward, self._options = layout, forward, options
        self._forward_names = [parameter.name for parameter in physical]
        self._solver = solver
        self._checking_draws = int(np.clip(2_000_000 // len(layout.index), 10, 200))
        if joint:
            self._split_joint(parameters.range_dim(structure.bias))

        if isinstance(forward, Emulator):
            surrogate_of(forward).warn_of_priors(self._parameters)
        theta = {name: self._value[name] for name in self._forward_names}
        self._sound_trial = forward_model.check_output(forward, layout, self._trials(theta))
        self._forward_at_data = forward_model.Projected(forward, layout, self._forward_names)
        self._observe(
            layout.column("value"),
            [
                self._forward_at_data.symbolic(theta) + self._trend_at_data(self._value),
                *self._covariance(self._value),
            ],
            lambda y, mean, *rest: self._solver.log_density(y - mean, Covariance(*rest)),
            lambda rng, mean, *rest: mean + self._solver.draw(rng, Covariance(*rest)),
        )

    @property
    def solver(self) -> str:
        """``"exact"`` or ``"vecchia"``."""
        return str(self._options.solver)

    def predict(
        self,
        fit: xr.DataTree,
        points: Mapping[str, Any] | None = None,
        *,
        draws: int = 100,
        sd: bool = True,
    ) -> dict[str, xr.Dataset]:
        """What each source would observe, and its parts, averaged over the posterior.

        Parameters
        ----------
        fit
            This model's fit.
        points : dict, optional
            By source, points (m, p), or observations, whose own look vectors, errors and weights
            are then used. The default is the fitted observations.
        draws : int
            How many posterior draws to average over.
        sd : bool
            False leaves out the standard deviations, which take most of the time for an image.

        Returns
        -------
        dict of xarray.Dataset
            By source, along ``point``: ``mean``, the sum of ``forward``, ``discrepancy``,
            ``bias`` and ``offset`` (with any ramp); and ``reality``, the first two alone.
            ``sd`` is that of a new observation, noise included, and each part has its own,
            such as ``bias_sd``.
        """
        return prediction.predict(self, fit, points, draws, sd)

    def plot(self, fit: xr.DataTree, points: Mapping[str, Any] | None = None) -> Figure:
        """Each source's data, model, discrepancy, bias and residual.

        ``points`` gives other observations than the fitted ones by source, such as whole images.
        """
        return plots.plot_parts(self, fit, points)

    def _split_joint(self, range_dim: str) -> None:
        joint, estimated = (
            self._value[JOINT],
            ["sd" not in s for s in self._layout.sources.values()],
        )
        noise = np.array(estimated) * self._value["bias_sd"] / pt.sqrt(joint[:, -1])
        for name, value, dims in [
            ("bias_range", joint[:, :-1], ("source", range_dim)),
            ("noise_sd", noise, ("source",)),
        ]:
            self._value[name] = pm.Deterministic(name, value, dims=dims)

    def _trials(self, theta: dict[str, Any]) -> list[Draw]:
        """Some draws from the priors, to try the forward model on."""
        try:
            columns = pm.draw(list(theta.values()), _TRIALS, random_seed=0, mode=INTERPRETED)
        except NotImplementedError:  # an improper prior
            columns = [np.linspace(-1, 1, _TRIALS)] * len(theta)
        columns = [np.ravel(column) for column in columns]
        return [dict(zip(theta, (c[i] for c in columns), strict=True)) for i in range(_TRIALS)]

    def _trend(self, values: Mapping[str, Any], source: Any, x: np.ndarray) -> Any:
        """The offset and ramp of a source, or of one source per point. Symbolic or numeric."""
        trend = _by_source(values["offset"], source) if self._options.offset else 0.0
        if self._options.ramp:
            trend = trend + (values["ramp"][source] * (x - self._layout.centre)).sum(-1)
        return trend

    def _trend_at_data(self, values: Mapping[str, Any]) -> Any:
        layout = self._layout
        return self._trend(values, layout.source_index, layout.points[layout.index])

    def _covariance(self, values: Mapping[str, Any]) -> Covariance:
        """Symbolic or numeric. The parameters of an absent process are ones, and unused."""
        layout, ones = self._layout, np.ones(len(self._layout.sources))
        estimated = _by_source(values["noise_sd"] ** 2, layout.source_index)
        return Covariance(
            estimated / layout.column("weight", 1.0) + layout.column("sd", 0.0) ** 2,
            values.get("bias_sd", ones),
            values.get("bias_range", ones[:, None]),
            values.get("discrepancy_sd", np.array(1.0)),
            values.get("discrepancy_range", np.ones(1)),
        )

    def _residual(self, draw: Draw) -> np.ndarray:
        return self._observed_values - self._forward_at_data(draw) - self._trend_at_data(draw)

    def _normal(self, draw: Draw) -> ObservationNormal:
        return self._solver.condition(self._residual(draw), self._covariance(draw))

    def _coarser(self) -> Self | None:
        if self.solver == "exact" or len(self._layout.index) <= _MOST_SEARCHED:
            return None
        layout = lay_out(thinned_sources(self._solver.structure, _THINNING))
        if 2 * len(layout.index) > len(self._layout.index):  # very many small sources
            return None
        shrinkage = self._options.shrinkage(self._layout)
        options = replace(self._options, lambda_z=shrinkage, neighbours=DEFAULT_NEIGHBOURS[0])
        return type(self)(layout, self._forward, options, self._layers)

    def _starts(self) -> list[Draw]:
        return least_squares_starts(self)

    def _relabelled(self, draw: Draw) -> Draw:
        return forward_model.relabelled(self._forward, draw)

    def _observation_table(self) -> pd.DataFrame:
        layout = self._layout
        names = np.array(list(layout.sources), object)[layout.source_index]
        axes = dict(zip(self.coords["axis"], layout.points[layout.index].T, strict=True))
        return pd.DataFrame({"value": layout.column("value"), "source": names, **axes})

    def _figures(self, fit: xr.DataTree) -> Iterator[tuple[str, Figure]]:
        yield plots.CAPTION, self.plot(fit)

    def _findings(self, fit: xr.DataTree) -> list[Finding]:
        return (
            surrogate_of(self._forward).findings(self._parameters, fit)
            if isinstance(self._forward, Emulator)
            else []
        )

    def _settings(self) -> dict[str, Any]:
        sizes = (f"{name} ({s.sizes['point']})" for name, s in self._layout.sources.items())
        return {
            "sources (observations)": ", ".join(sizes),
            "forward": getattr(self._forward, "__name__", type(self._forward).__name__),
            **{k: v for k, v in asdict(self._options).items() if v is not None},
            **({"origin (longitude, latitude)": self.origin} if self.origin else {}),
        }

    def _rebuild(self, priors: list[Layer]) -> Self:
        return type(self)(self._layout, self._forward, self._options, priors, self._solver)

    def _to_tree(self) -> xr.DataTree:
        tree = storage.to_tree(self._layout.sources, self._forward)
        if "user_forward" in tree.attrs:
            tree["forward_check"] = storage.forward_check(self._forward_at_data, self._sound_trial)
        tree.attrs["options"] = self._options.to_json()
        return tree

    @classmethod
    def _from_tree(cls, tree: xr.DataTree, priors: list[Layer], forward: Forward | None) -> Self:
        sources, forward = storage.from_tree(tree, forward)
        model = cls(lay_out(sources), forward, Options(**json.loads(tree.attrs["options"])), priors)
        if "forward_check" in tree:
            storage.require_same_forward(model._forward_at_data, tree["forward_check"])
        return model


def _by_source(values: Any, source: Any) -> Any:
    """``values[source]``. With a flat index, PyTensor would unroll stacked priors into N nodes."""
    return values[np.asarray(source)[..., None]][..., 0]
