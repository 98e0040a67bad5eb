"""Calibration of an emulated simulator: observations = the dearest fidelity at θ + noise."""

from collections.abc import Callable, Iterator
from typing import Any, ClassVar, Literal, Self

import numpy as np
import pandas as pd
import pytensor.tensor as pt
import xarray as xr
from matplotlib.figure import Figure

from ..core.legacy import CalibrationModel
from ..core.messages import Finding
from ..core.normal import leave_one_out
from ..core.parallel import parallel_map
from ..core.types import Draw
from ..emulation.emulator import Emulator, Surrogate, surrogate_of
from ..emulation.projection import Projection
from ..ops.kriging import as_data
from ..ops.reduced_normal import ReducedNormal
from ..priors.multi_fidelity import named_sets
from ..priors.parameters import Layer, Parameter, PriorChoice
from ..priors.specs import is_fixed
from . import plots
from .normal import EmulatedNormal
from .observed import Observed, read_observed
from .predict import predict_output


def multi_fidelity_model(
    emulator: Emulator, observed: Any, *, sd: Any = None, priors: PriorChoice = None
) -> "MultiFidelityModel":
    """Calibrate a simulator's inputs against observations, through its emulator.

    The observations are the dearest fidelity's output at unknown inputs, plus white noise
    (Kleiber et al. 2013). The emulator's own uncertainty is part of the likelihood.

    Parameters
    ----------
    emulator : Emulator
        From `emulate`.
    observed : xarray.DataArray, xarray.Dataset, pandas.DataFrame or array
        A DataArray with the output's coordinates, at any values within its grid. Or a table or
        Dataset with those coordinates, ``value`` and optionally ``sd``; or what `observations`
        returns; or an array of one run's shape. NaN marks a gap.
    sd : float or array, optional
        Known standard errors, in the output's units. Without any, ``noise_sd`` is estimated.
    priors : dict or str, optional
        By input name, and for ``noise_sd``. Inputs are uniform over the design by default.

    Returns
    -------
    pymc.Model
        With ``predict``, ``plot``, ``priors`` and ``with_priors``.
    """
    if not isinstance(emulator, Emulator):
        raise ValueError(f"emulator is a {type(emulator).__name__}. Make it with tc.emulate.")
    for name in surrogate_of(emulator).names:
        if name == "noise_sd" or "/" in name or "::" in name or not name.strip():
            raise ValueError(f"An input cannot be named {name!r}. Rename that column.")
    return MultiFidelityModel(
        emulator, read_observed(observed, sd, surrogate_of(emulator).grid), priors
    )


class MultiFidelityModel(CalibrationModel):
    """An emulated simulator and its observations, made by `multi_fidelity_model`."""

    _kind: ClassVar[str] = "multi_fidelity"
    _title: ClassVar[str] = "Calibration of an emulated simulator"
    # The emulator's variance dips at each run, which makes for several modes.
    _random_starts: ClassVar[int] = 16

    def __init__(self, emulator: Emulator, observed: Observed, priors: PriorChoice) -> None:
        names, values = surrogate_of(emulator).names, observed.values
        at = Projection(
            surrogate_of(emulator).levels, surrogate_of(emulator).grid, observed.points, len(values)
        )
        simulated = at.predict(surrogate_of(emulator).ensembles[-1].inputs.to_numpy()[:50])[0]
        misfit = np.sqrt(np.mean(observed.weight * (simulated - values) ** 2))
        known = bool(observed.sd.any())
        sets = named_sets(names, surrogate_of(emulator).bounds, misfit or 1.0, values.std(), known)
        default = sets["default"]
        parameters = [
            Parameter(name, "input of the simulator", default=default[name], calibration=True)
            for name in names
        ]
        noise = "noise beyond the known errors" if known else "noise of the observations"
        units = surrogate_of(emulator).grid.template.attrs.get("units", "")
        parameters.append(Parameter("noise_sd", noise, units, default["noise_sd"], positive=True))
        super().__init__(parameters, priors, named_sets=sets)
        self._emulator, self._observed, self._projection = emulator, observed, at
        spec = self._chosen["noise_sd"].spec
        if is_fixed(spec) and spec == 0 and not known:
            raise ValueError("noise_sd is fixed at 0. Give it a positive value, or give sd.")
        surrogate_of(emulator).warn_of_priors(self._parameters)

        theta = pt.stack([self._value[name] for name in names]).astype("float64")
        mean, variance = at.symbolic_mode_moments(theta)
        white = as_data(at.left_out + observed.sd**2)
        white += self._value["noise_sd"] ** 2 / as_data(observed.weight)
        modes = at.modes
        layout = [as_data(array) for array in (modes, at.rows, at.step, at.fraction)]

        def log_density(value: Any, *moments: Any) -> Any:
            return ReducedNormal()(value - as_data(at.offset), *moments, *layout)

        def draw(rng: np.random.Generator, *moments: np.ndarray) -> np.ndarray:
            loadings = modes @ rng.normal(moments[0], np.sqrt(moments[1]))[..., None]
            return rng.normal(at.offset + at.matrix @ loadings.ravel(), np.sqrt(moments[2]))

        self._observe(values, [mean, variance, white], log_density, draw)

    def predict(self, fit: xr.DataTree, points: Any = None, *, draws: int = 200) -> xr.Dataset:
        """The dearest fidelity's output at the calibrated inputs, given the observations.

        Parameters
        ----------
        fit : xarray.DataTree
        points : pandas.DataFrame or dict, optional
            A column for each of the output's coordinates. By default, the simulator's grid.
        draws : int
            How many posterior draws to average over.

        Returns
        -------
        xarray.Dataset
            ``mean`` and ``sd``, on the grid or along ``point``. ``sd`` has the uncertainty of
            the inputs and of the emulator, and no observation noise.
        """
        return predict_output(self, self._draws(fit, draws), points)

    def plot(self, fit: xr.DataTree, *, kind: Literal["output", "inputs"] = "output") -> Figure:
        """Plot the calibrated output beside the observations, or the draws among the runs."""
        if kind not in ("output", "inputs"):
            raise ValueError(f"kind is {kind!r}. Choose 'output' or 'inputs'.")
        return plots.plot_output(self, fit) if kind == "output" else plots.plot_inputs(self, fit)

    def _inputs(self, draws: list[Draw]) -> np.ndarray:
        return np.array(
            [[draw[name] for name in surrogate_of(self._emulator).names] for draw in draws], float
        )

    def _normals(self, draws: list[Draw]) -> Iterator[EmulatedNormal]:
        at, observed = self._projection, self._observed
        for draw, mean, variance in zip(draws, *at.mode_moments(self._inputs(draws)), strict=True):
            noise = at.left_out + observed.noise_variance(draw["noise_sd"])
            yield EmulatedNormal(at, observed.values, mean, variance, noise)

    def _normal(self, draw: Draw) -> EmulatedNormal:
        return next(self._normals([draw]))

    def _pointwise_log_likelihood(self, draws: list[Draw]) -> np.ndarray:
        batches = [draws[start : start + 100] for start in range(0, len(draws), 100)]
        return np.vstack(
            parallel_map(lambda batch: list(map(leave_one_out, self._normals(batch))), batches)
        )

    def _findings(self, fit: xr.DataTree) -> list[Finding]:
        findings, draws = (
            surrogate_of(self._emulator).findings(self._parameters, fit),
            self._draws(fit, 20),
        )
        variance = self._projection.predict(self._inputs(draws))[1].mean(axis=0)
        noise = self._observed.noise_variance(np.median([draw["noise_sd"] for draw in draws]))
        if (share := np.mean(variance / (variance + noise))) > 0.5:
            summary = (
                f"The emulator, not the noise, makes {share:.0%} of the likelihood's variance."
            )
            advice = "More runs may narrow the posterior; tc.suggest_runs says where."
            findings.append(Finding("note", summary, advice))
        return findings

    def _figures(self, fit: xr.DataTree) -> Iterator[tuple[str, Figure]]:
        yield "The calibrated simulator beside the observations.", self.plot(fit)
        if self._calibration_names:
            yield "Posterior draws among the simulator's runs.", self.plot(fit, kind="inputs")
        yield "The emulator's prediction of each run from the others.", self._emulator.plot()

    def _observation_table(self) -> pd.DataFrame:
        grid, points = surrogate_of(self._emulator).grid, self._observed.points
        time = grid.time or "time"
        timed = time in points and len(points) > 1
        source = [f"{time} {each}" for each in points[time]] if timed else "observations"
        table = pd.DataFrame({"value": self._observed.values, "source": source})
        located = [name for name in grid.axes() if name in points] or list(points)
        for name in located:
            if not (timed and name == time):
                column = points[name]
                numeric = column.dtype.kind in "iufmM"
                heading = f"{name}_" if name in table else name
                table[heading] = column.astype(float) if numeric else pd.factorize(column)[0]
        return table if table.shape[1] > 2 else table.assign(index=np.arange(len(table)))

    def _settings(self) -> dict[str, Any]:
        emulator = self._emulator
        samples = [level.loadings.sample for level in surrogate_of(emulator).levels]
        return {
            "runs at each fidelity": [len(runs) for runs in surrogate_of(emulator).ensembles],
            "EOFs at each fidelity": [
                len(level.patterns) for level in surrogate_of(emulator).levels
            ],
            "link": surrogate_of(emulator).link,
            "smoothness": samples[0].smoothness,
            "mean": [list(sample.trend.terms) for sample in samples],
            "output": dict(surrogate_of(emulator).grid.template.sizes),
            "observations": len(self._observed.values),
        }

    def _rebuild(self, priors: list[Layer]) -> Self:
        return type(self)(self._emulator, self._observed, priors)

    def _to_tree(self) -> xr.DataTree:
        observed = xr.DataTree(self._observed.to_dataset())
        return xr.DataTree(
            children={"emulator": surrogate_of(self._emulator).to_tree(), "observed": observed}
        )

    @classmethod
    def _from_tree(
        cls, tree: xr.DataTree, priors: list[Layer], forward: Callable[..., Any] | None
    ) -> Self:
        observed = Observed.from_dataset(tree.children["observed"].to_dataset())
        return cls(Emulator(Surrogate.from_tree(tree.children["emulator"])), observed, priors)
