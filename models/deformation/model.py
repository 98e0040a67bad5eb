"""Calibrate a simulator whose features are in the wrong place."""

from collections.abc import Callable, Iterator, Sequence
from numbers import Integral
from typing import Any, ClassVar, Literal, Self

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import xarray as xr
from matplotlib.figure import Figure
from numpy.typing import ArrayLike

from ..core.legacy import CalibrationModel
from ..core.messages import Finding
from ..core.parallel import Executor, check_executor
from ..core.types import Draw
from ..emulation.emulator import Emulator, surrogate_of
from ..emulation.ensembles import Ensemble
from ..prepare.units import warn_if_units_differ
from ..priors.parameters import Layer, PriorChoice
from ..priors.specs import is_fixed
from . import checks, inputs, plots
from . import predict as prediction
from .likelihood import full_log_density, tempered_log_density
from .observed import check_observed, read_observed, time_steps, to_samples
from .parameters import PERCENT, WARP, WARP_DIMS, declare, mode_starts, warp_prior
from .posterior import Conditional, State, draw_observations
from .problem import Biases, Problem, pooled_field
from .registration.landmarks import check_landmarks, place_landmarks
from .registration.pyramid import pyramid
from .registration.spline import ThinPlate, bending_energy
from .scene import Scene, as_emulator, as_ensemble, layout

_FORMS = ("bayesian", "paper", "unwarped")


def deformation_model(
    runs: Ensemble | Emulator,
    observed: xr.DataArray | xr.Dataset | pd.DataFrame,
    *,
    form: Literal["bayesian", "paper", "unwarped"] = "bayesian",
    landmarks: int | ArrayLike = 5,
    time_terms: int = 3,
    penalty: float = 1.0,
    outside: float | Literal["edge"] = 0.0,
    priors: PriorChoice = None,
    executor: Executor = None,
) -> "DeformationModel":
    """Calibrate a simulator M through a warp W: ``Y = β₀ + β₁·M(W(s), θ) + ε``.

    Parameters
    ----------
    runs : Ensemble or Emulator
        Runs whose output is a map (y, x) or (time, y, x). Pass `emulate`'s result to choose the
        emulator's options, or to share it between models.
    observed : DataArray, DataFrame or Dataset
        Maps like a run's, on any grid and with NaN gaps; or scattered values, as a table with the
        coordinates, the time and ``value``, or from `observations` with a ``time`` coordinate.
        Each time must be one of the runs', and may have any number of points.
    form : {"bayesian", "paper", "unwarped"}
        "bayesian" samples the warp with θ under a proper prior, estimates the noise, and counts
        the emulator's variance. "paper" samples exp(−G(θ)), in which the warp is interpolated from
        those of the runs; it is a tempered posterior, much wider than the data warrant.
        "unwarped" is the Bayesian form with W(s) = s, for comparison.
    landmarks : int or array (n, 2)
        How many landmarks to place on the observed features, or their (x, y) positions.
    time_terms : int
        In the Bayesian form, the warp is a polynomial in time with this many terms. 1 is steady.
    penalty : float
        λ, the weight of the bending energy in G: for the paper's form and `leave_one_run_out`.
    outside : float or "edge"
        The simulated value beyond its grid; "edge" extends the outermost cells.
    priors : dict, str or list, optional
        As for ``with_priors``. Each input is uniform over the runs' range by default, ``beta0`` is
        fixed at 0 and ``beta1`` at 1. ``model.priors`` lists them all.
    executor : distributed.Client, optional
        A Dask client, whose workers then find the runs' warps for the paper's form.

    Returns
    -------
    DeformationModel
        A PyMC model with ``predict``, ``plot`` and ``leave_one_run_out``.

    References
    ----------
    Kleiber, Sain and Wiltberger (2014), Model calibration via deformation, SIAM/ASA Journal on
    Uncertainty Quantification 2, doi:10.1137/130935367.
    """
    _check_options(form, time_terms, penalty)
    check_executor(executor)
    inputs.check_outside(outside)
    outputs = as_ensemble(runs).outputs
    first = outputs.isel(run=0, drop=True)
    plane, time = layout(first)
    inputs.check_has_features(outputs.values, "The runs' output")
    ordered = inputs.ascending(first, plane, "The runs")
    grid = inputs.to_grid(ordered[0] if time else ordered, plane)
    table = read_observed(observed, first, plane, time)
    steps = np.zeros(table.sizes["point"], int)
    if time:
        steps = time_steps(table["time"].values, first[time].values, "observed", time)
    table = table.drop_vars("time", errors="ignore").assign(step=("point", steps)).sortby("step")
    check_observed(to_samples(table), grid, plane)
    _check_units(outputs, table)
    if isinstance(observed, pd.DataFrame):
        warn_if_units_differ(observed=observed, runs=outputs)
    placed = check_landmarks(landmarks, plane, grid.frame)

    scene = Scene(as_emulator(runs, time), outside if isinstance(outside, str) else float(outside))
    if isinstance(placed, int):
        samples = to_samples(table).in_frame(scene.frame)
        placed = place_landmarks(pyramid(pooled_field(scene), samples), placed)
    terms = min(int(time_terms), len(np.unique(steps)))
    problem = Problem(scene, table, ThinPlate(placed), form, terms, float(penalty))
    return DeformationModel(problem, priors, executor)


class DeformationModel(CalibrationModel):
    """A simulator calibrated through a warp. `deformation_model` makes one."""

    _kind: ClassVar[str] = "deformation"
    _title: ClassVar[str] = "Calibration through a warp"
    # A warp drawn from the prior seldom overlaps the features, so the model finds its own starts.
    _random_starts: ClassVar[int] = 0
    _kinked: ClassVar[bool] = True  # bilinear interpolation makes small jumps in the gradient

    def __init__(
        self, problem: Problem, priors: PriorChoice = None, executor: Executor = None
    ) -> None:
        parameters, named_sets, coords = declare(problem)
        super().__init__(parameters, priors, named_sets=named_sets, coords=coords)
        self._problem, scene, value = problem, problem.scene, self._value
        noise = self._chosen["noise_sd"].spec
        if is_fixed(noise) and noise == 0 and "sd" not in problem.observed:
            raise ValueError(
                "noise_sd is fixed at 0. Give it a positive value, or give observed an sd."
            )
        if self._biases[1] == 0:
            raise ValueError("beta1 is fixed at 0, which erases the simulator. Give 1, or a prior.")
        surrogate_of(scene.emulator).warn_of_priors(self._parameters)

        theta = pt.stack([value[name] for name in surrogate_of(scene.emulator).names])
        centre, variance = scene.loadings.symbolic_mode_moments(theta)
        variance = scene.steadied(variance)
        shape = len(scene.times), len(problem.spline), 2
        coefficients = pt.zeros(shape)
        if problem.form == "bayesian":
            warp = pm.Normal(WARP, 0.0, warp_prior(problem, value), dims=WARP_DIMS)
            coefficients = (PERCENT * problem.time_basis[..., None, None] * warp).sum(axis=1)
        elif problem.form == "paper":
            warps = problem.run_warps(self._biases, executor)
            coefficients = warps.symbolic(theta)[0].reshape(shape)
            variance = pt.zeros(scene.loadings.modes.shape[:2])
            pm.Potential("bending", -problem.penalty * bending_energy(coefficients).mean())
        log_density = tempered_log_density if problem.form == "paper" else full_log_density

        def draw(rng: np.random.Generator, *state: Any) -> np.ndarray:
            return draw_observations(problem, State(*state), rng)

        self._observe(
            problem.samples.values,
            [centre, variance, coefficients, value["beta0"], value["beta1"], value["noise_sd"]],
            log_density(problem),
            draw,
        )

    def predict(
        self, fit: xr.DataTree, points: pd.DataFrame | xr.Dataset | None = None, *, draws: int = 200
    ) -> xr.Dataset:
        """The warped field, with its uncertainty.

        Parameters
        ----------
        fit : DataTree
            From `fit` or ``pm.sample``.
        points : table or observations, optional
            Places, with their times. By default, the runs' grid.
        draws : int
            How many posterior draws to average over.

        Returns
        -------
        xarray.Dataset
            ``mean`` and ``sd`` of β₀ + β₁·M(W(s), θ), without the noise; ``simulated``, the mean of
            M(s, θ); and ``move_x`` and ``move_y``, how far the mean warp moves the simulated
            features. The paper's form leaves the emulator's error out of ``sd``.
        """
        states = [self._state(draw) for draw in self._draws(fit, draws)]
        return prediction.predict(self._problem, states, points)

    def plot(self, fit: xr.DataTree, *, times: Sequence[Any] | None = None) -> Figure:
        """Draw the simulated, warped and observed fields and the deformed grid, a row per time.

        By default at up to three of the times that were observed.
        """
        states = [self._state(draw) for draw in self._draws(fit, 30)]
        return plots.plot_calibration(self._problem, states, times)

    def leave_one_run_out(self, *, executor: Executor = None) -> pd.DataFrame:
        """Root-mean-square errors with each run left out in turn: the paper's Table 1.

        The run's output and its warps are predicted from the other runs, with the EOFs and the
        covariance parameters held as they are. The warps are those of the paper's form, found
        on the workers of ``executor`` if that Dask client is given.

        Returns
        -------
        pandas.DataFrame
            A row per run: ``run - emulator`` over the grid; ``observed - run`` and
            ``observed - emulator`` without a warp; and ``observed - warped emulator``.
            Biases count only where they are fixed.
        """
        beta0, beta1 = self._biases
        return prediction.leave_one_run_out(
            self._problem, beta0 or 0.0, 1.0 if beta1 is None else beta1, executor
        )

    @property
    def _biases(self) -> Biases:
        beta0, beta1 = (self._chosen[name].spec for name in ("beta0", "beta1"))
        return float(beta0) if is_fixed(beta0) else None, float(beta1) if is_fixed(beta1) else None

    def _state(self, draw: Draw) -> State:
        problem, scene = self._problem, self._problem.scene
        theta = np.array([[draw[name] for name in surrogate_of(scene.emulator).names]], float)
        (centre,), (variance,) = scene.loadings.mode_moments(theta)
        variance = scene.steadied(variance)
        coefficients = np.zeros((len(scene.times), len(problem.spline), 2))
        if problem.form == "bayesian":
            coefficients = PERCENT * np.tensordot(problem.time_basis, draw[WARP], 1)
        elif problem.form == "paper":
            predicted = problem.run_warps(self._biases).predict(theta)[0]
            coefficients, variance = predicted.reshape(coefficients.shape), 0 * variance
        scalars = (float(draw[name]) for name in ("beta0", "beta1", "noise_sd"))
        return State(centre, variance, np.ascontiguousarray(coefficients), *scalars)

    def _rebuild(self, priors: list[Layer]) -> Self:
        return type(self)(self._problem, priors)

    def _to_tree(self) -> xr.DataTree:
        return self._problem.to_tree()

    @classmethod
    def _from_tree(
        cls, tree: xr.DataTree, priors: list[Layer], forward: Callable[..., Any] | None
    ) -> Self:
        return cls(Problem.from_tree(tree), priors)

    def _settings(self) -> dict[str, Any]:
        problem, scene = self._problem, self._problem.scene
        own: dict[str, dict[str, Any]] = {
            "bayesian": {"landmarks": len(problem.spline), "time_terms": problem.time_terms},
            "paper": {"landmarks": len(problem.spline), "penalty": problem.penalty},
        }
        return {
            "form": problem.form,
            **own.get(problem.form, {}),
            "outside": scene.outside,
            "runs": len(scene.runs),
            "times": len(scene.times),
            "grid": " × ".join(map(str, scene.runs.shape[2:])),
            "EOFs": len(scene.loadings.variances),
            "observations": len(problem.samples),
        }

    def _observation_table(self) -> pd.DataFrame:
        scene, observed = self._problem.scene, self._problem.observed
        names = [f"{scene.time} {time}" for time in scene.times] if scene.time else ["observed"]
        x, y = observed["x"].values.T
        source = np.array(names)[observed["step"].values]
        return pd.DataFrame({"value": observed["value"].values, "source": source, "x": x, "y": y})

    def _normal(self, draw: Draw) -> Conditional:
        return Conditional(self._problem, self._state(draw))

    def _figures(self, fit: xr.DataTree) -> Iterator[tuple[str, Figure]]:
        caption = "The calibrated simulator, the same warped, the observations, and the warp."
        yield caption, self.plot(fit)

    def _findings(self, fit: xr.DataTree) -> list[Finding]:
        states = [self._state(draw) for draw in self._draws(fit, 30)]
        own = checks.findings(self._problem, self._posterior(fit), states)
        return own + surrogate_of(self._problem.scene.emulator).findings(self._parameters, fit)

    def _starts(self) -> list[Draw]:
        return mode_starts(self._problem, self._biases)


def _check_options(form: Any, time_terms: Any, penalty: Any) -> None:
    if form not in _FORMS:
        raise ValueError(f"form is {form!r}. The choices are {', '.join(map(repr, _FORMS))}.")
    if not isinstance(time_terms, Integral) or isinstance(time_terms, bool) or int(time_terms) < 1:
        raise ValueError(f"time_terms is {time_terms!r}. Give a whole number, 1 for a steady warp.")
    if not inputs.is_number(penalty) or penalty < 0:
        raise ValueError(f"penalty is {penalty!r}. Give a finite number, 0 or more.")


def _check_units(outputs: xr.DataArray, observed: xr.Dataset) -> None:
    simulated, measured = outputs.attrs.get("units"), observed["value"].attrs.get("units")
    if simulated and measured and simulated != measured:
        raise ValueError(
            f"The runs are in {simulated!r} and the observations in {measured!r}. Convert one, or "
            "give both the same attrs['units'] if they agree."
        )
