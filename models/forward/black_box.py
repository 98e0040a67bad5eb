"""Any Python function as a forward model, with gradients by finite differences."""

import inspect
import logging
import time
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import nullcontext
from functools import lru_cache, partial
from itertools import islice
from threading import Lock
from typing import Any

import numpy as np
import pytensor.tensor as pt
from numpy.typing import ArrayLike
from pytensor.gradient import grad_not_implemented
from pytensor.graph import Apply, Constant, Variable
from pytensor.graph.traversal import explicit_graph_inputs
from pytensor.tensor import TensorVariable

from ..core.messages import warn
from ..core.types import Tensor
from ..core.user_code import BlackBoxOp, Runs, forecast, user_lock
from ..ops.density import Cells, Tensors
from ..priors.specs import prior_draws
from .half_space import Forward

_TRIALS, _PRIOR_DRAWS = 30, 100
_CACHE_SIZE = 16
_CHECKS = 3  # trials at which a black box is checked: at the priors' median, a term may vanish
# Two runs may differ by these fractions of the output's range and of its size, as single precision
# on threads or a solver that starts from its last answer makes them.
_JITTER, _ROUNDING = 1e-4, 1e-6
# Steps relative to a parameter's size. An adaptive solver's rare jumps rule out smaller ones.
_MIN_STEP, _PROBING_STEP, _MAX_STEP = 1e-5, 2e-3, 3e-2
_count_lock = Lock()

warnings.filterwarnings("ignore", message="Numba will use object mode to run BlackBox")


def black_box(
    function: Callable[..., ArrayLike],
    jacobian: Callable[..., Mapping[str, ArrayLike] | ArrayLike] | None = None,
    *,
    step: float | None = None,
    thread_safe: bool = False,
) -> Forward:
    """Make a forward model of any function: NumPy, SciPy, Fortran, or one that runs a program.

    A run that raises an error or returns NaN is a rejected step, and ``tc.fit`` reports how many
    there were. The same parameters must always give the same output, but for rounding: a function
    that is found to be random is refused.

    Parameters
    ----------
    function : callable
        ``f(x, a, b, ...)``, for points x (n, p) and parameters that are floats or arrays. It
        returns (n,) values, or (n, 3) displacements, in the observations' units.
    jacobian : callable, optional
        With the same arguments, it returns the output's derivatives: a dict by parameter, each with
        the output's shape and then the parameter's; or one array, whose last axis runs through the
        parameters in order. Without it, a gradient costs one more run for each estimated number.
        If it disagrees with finite differences, those are used.
    step : float, optional
        The finite differences' step, as a share of each parameter's size or of its prior's width,
        whichever is less. By default it suits the rounding that is seen in the output.
    thread_safe : bool
        Whether several runs may go on at once. By default a lock prevents it, so that global
        variables and a fixed scratch file are safe.

    Returns
    -------
    callable
        A ``forward`` for ``tc.multi_source_model``, or a part for ``tc.sum_of``.

    Examples
    --------
    The length over which heat has diffused, from a formula in SciPy:

    >>> import pymc as pm
    >>> import terracal as tc
    >>> from scipy.special import erfc
    >>> heat = tc.black_box(lambda x, length: erfc(x[:, 0] / length))
    >>> sources = {"probe": tc.observations([1, 2, 3, 4], [0.64, 0.35, 0.16, 0.06], sd=0.01)}
    >>> options = {"offset": False, "bias": False, "priors": {"length": pm.HalfNormal.dist(5)}}
    >>> model = tc.multi_source_model(sources, heat, discrepancy="none", **options)
    >>> print(f"{tc.fit(model, method='laplace', seed=1).posterior['length'].median():.1f}")
    3.0
    """
    if not callable(function) or not (jacobian is None or callable(jacobian)):
        raise ValueError("Give tc.black_box functions: f(x, a, b, ...), and any jacobian likewise.")
    if step is not None and not 0 < step < 1:
        raise ValueError(f"step is {step!r}. Give a share between 0 and 1, such as 1e-4.")
    return BlackBox(function, jacobian, step, thread_safe)


class BlackBox:
    """A function wrapped by `black_box`. It runs on numbers, and builds a graph for variables."""

    def __init__(
        self, function: Callable, jacobian: Callable | None, step: float | None, thread_safe: bool
    ) -> None:
        self._function, self._jacobian, self._thread_safe = function, jacobian, thread_safe
        self.step, self.has_jacobian = step, jacobian is not None
        self.__signature__ = inspect.signature(function)
        self.__name__ = getattr(function, "__name__", type(function).__name__)
        self.runs = Runs(self.__name__)
        self.components: tuple[int, ...] = ()  # the output's shape at one point, as last seen

    def __repr__(self) -> str:
        return f"black_box({self.__name__})"

    def __call__(self, x: ArrayLike, *ordered: Any, **named: Any) -> Tensor:
        given = dict(zip(list(self.__signature__.parameters)[1:], ordered, strict=False)) | named
        given = {k: v.data if isinstance(v, Constant) else v for k, v in given.items()}
        free = {k: v.astype("float64") for k, v in given.items() if isinstance(v, Variable)}
        if not free:
            return np.asarray(self.call(np.asarray(x), given), float)
        fixed = {name: value for name, value in given.items() if name not in free}
        theta = pt.concatenate([variable.ravel() for variable in free.values()])
        shapes = {name: variable.type.shape for name, variable in free.items()}
        if unknown := [name for name, shape in shapes.items() if None in shape]:
            raise ValueError(f"{self} needs the shape of {unknown[0]!r}: use pt.specify_shape.")
        return _ValueOp(_FiniteDifferences(self, np.asarray(x, float), fixed, shapes, theta))(theta)

    def call(self, x: np.ndarray, theta: Mapping[str, Any], jacobian: bool = False) -> Any:
        """Call the function or its Jacobian, under any lock, on copies that it may change."""
        plain = {name: _as_float(value) for name, value in theta.items()}
        function = self._jacobian if jacobian and self._jacobian else self._function
        with nullcontext() if self._thread_safe else user_lock, np.errstate(all="ignore"):
            return function(x.copy(), **plain)

    def attempt(self, x: np.ndarray, theta: Mapping[str, Any], jacobian: bool = False) -> Any:
        """Run `call`, and count the run. Return None if it fails."""
        try:
            result = self.call(x, theta, jacobian)
            parts = result.values() if jacobian and isinstance(result, Mapping) else [result]
            finite = all(np.isfinite(np.asarray(part, float)).all() for part in parts)
            cause = "" if finite else "it returned NaN, infinity or nothing"
        except Exception as error:
            cause = f"it raised {error!r}"
        with _count_lock:
            self.runs.count += 1
            if cause:
                self.fail(theta, cause)
        return None if cause else result

    def fail(self, theta: Mapping[str, Any], cause: str) -> None:
        self.runs.failures += 1
        self.runs.last_failure = f"at {format_parameters(theta)} {cause}"

    def output(self, x: np.ndarray, theta: Mapping[str, Any]) -> np.ndarray:
        """Return the output, or all NaN if the run fails or stops short, as a solver may."""
        shape = (len(x), *self.components)
        if (result := self.attempt(x, theta)) is not None:
            if np.shape(result) == shape:
                return np.array(result, float)
            self.fail(theta, f"it returned the shape {np.shape(result)}, not {shape}")
        return np.full(shape, np.nan)


def format_parameters(theta: Mapping[str, Any]) -> str:
    digits: Any = {"all": "{:.4g}".format}
    texts = {k: np.array2string(np.asarray(v), formatter=digits) for k, v in theta.items()}
    return ", ".join(f"{name} = {text}" for name, text in texts.items())


def _as_float(value: Any) -> Any:
    if not isinstance(value, np.ndarray | np.generic):
        return value
    return np.array(value, float) if value.ndim else float(value)


class _FiniteDifferences:
    """A black box at fixed points, as a function of one vector, with its Jacobian."""

    def __init__(
        self,
        box: BlackBox,
        x: np.ndarray,
        fixed: Mapping[str, Any],
        shapes: Mapping[str, tuple[int, ...]],
        theta: TensorVariable,
    ) -> None:
        self.box, self._x, self._fixed, self._shapes = box, x, fixed, shapes
        self._edges = np.cumsum([0, *(np.prod(shape, dtype=int) for shape in shapes.values())])
        self.size = int(self._edges[-1])
        self._relative_step = box.step or _MIN_STEP
        self.__setstate__({})
        is_random = not list(explicit_graph_inputs([theta]))
        drawn = prior_draws([theta], _PRIOR_DRAWS) if is_random else None
        guesses = np.random.default_rng(0).uniform(0.1, 2, (_PRIOR_DRAWS, self.size))
        draws = guesses if drawn is None else drawn[0]
        low, self._median, high = np.quantile(draws, [0.16, 0.5, 0.84], axis=0)
        self._width = np.where((high > low) & (drawn is not None), high - low, np.inf)
        self._min_size = np.quantile(abs(draws), 0.05, axis=0) + 1e-300
        if is_random:
            self._probe([self._median, *draws[:_TRIALS]])
        self.shape = (len(x), *box.components)

    def __getstate__(self) -> dict[str, Any]:
        return {k: v for k, v in vars(self).items() if k not in ("value", "jacobian")}

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Start empty caches. While only the errors' parameters move, the same θ recurs."""
        vars(self).update(state)
        self.value, self.jacobian = map(_memoised, (self._value, self._jacobian))

    def _unpack(self, theta: np.ndarray) -> dict[str, Any]:
        parts = zip(self._shapes.items(), np.split(theta, self._edges[1:-1]), strict=True)
        return {name: part.reshape(shape) for (name, shape), part in parts} | dict(self._fixed)

    def _value(self, theta: np.ndarray) -> np.ndarray:
        if not np.isfinite(theta).all():
            return np.full((len(self._x), *self.box.components), np.nan)
        return self.box.output(self._x, self._unpack(theta))

    def _jacobian(self, theta: np.ndarray) -> np.ndarray:
        if np.isnan(here := self.value(theta)).any():
            return np.full((*here.shape, self.size), np.nan)
        if self.box.has_jacobian:
            return self._user_jacobian(theta)
        return self._forward_differences(theta)

    def _forward_differences(self, theta: np.ndarray, steps: int = 1) -> np.ndarray:
        here = self.value(theta)
        columns = []
        for index, step in enumerate(steps * self._relative_step * self._signed_sizes(theta)):
            for signed in (step, -step):  # step the other way if the run fails
                moved = theta + signed * (np.arange(self.size) == index)
                if np.isfinite(slope := (self._value(moved) - here) / signed).all():
                    break
            columns.append(slope)
        return np.stack(columns, axis=-1)

    def _signed_sizes(self, theta: np.ndarray) -> np.ndarray:
        """Return each parameter's size, signed toward its prior's median to avoid a bound."""
        size = np.minimum(np.maximum(abs(theta), self._min_size), self._width)
        return np.where(theta > self._median, -size, size)

    def _user_jacobian(self, theta: np.ndarray) -> np.ndarray:
        named, shape = self._unpack(theta), self.value(theta).shape
        if (given := self.box.attempt(self._x, named, jacobian=True)) is None:
            return np.full((*shape, self.size), np.nan)
        if not isinstance(given, Mapping):
            given = self._split_columns(np.asarray(given, float), named, shape)
        for name, parameter_shape in self._shapes.items():
            expected = shape + parameter_shape
            if name not in given or np.shape(given[name]) != expected:
                raise ValueError(f"The jacobian of {self.box} needs {name!r} as {expected}.")
        return np.concatenate([np.reshape(given[n], (*shape, -1)) for n in self._shapes], axis=-1)

    def _split_columns(
        self, columns: np.ndarray, named: Mapping[str, Any], shape: tuple[int, ...]
    ) -> dict[str, np.ndarray]:
        """Split a Jacobian by name. Its columns are for all parameters, or only the free ones."""
        listed = [name for name in self.box.__signature__.parameters if name in named]
        all_names = list(dict.fromkeys([*listed, *named]))
        for names in (all_names, [name for name in all_names if name in self._shapes]):
            edges = np.cumsum([np.size(named[name]) for name in names])
            if columns.shape == (*shape, edges[-1]):
                parts = zip(names, np.split(columns, edges[:-1], axis=-1), strict=True)
                return {name: part.reshape(shape + np.shape(named[name])) for name, part in parts}
        raise ValueError(
            f"The jacobian of {self.box} has the shape {columns.shape}, not "
            f"{(*shape, self.size)}: the output's, and then one column for each number."
        )

    def _probe(self, trials: Sequence[np.ndarray]) -> None:
        """Check the function, and find its output's shape, the time of a run, and a step."""
        box = self.box
        successes = self._successful_runs(trials)
        if (first := next(successes, None)) is None:
            raise ValueError(
                f"{box} failed for all {len(trials)} draws from the priors: "
                f"{box.runs.last_failure}. Check the function, for x of shape {self._x.shape}, "
                "and the priors."
            )
        theta, output = first
        box.components = output.shape[1:]
        is_first = not box.runs.seconds
        began = time.perf_counter()  # the first run may have had things to load
        self.value(theta)
        if box.has_jacobian and np.isnan(self.jacobian(theta)).any():
            raise ValueError(f"The jacobian of {box} failed: {box.runs.last_failure}.")
        seconds = time.perf_counter() - began
        checks = [first, *islice(successes, _CHECKS - 1)]
        for check in checks:
            self._require_repeatable(*check)
        if box.step is None:
            self._relative_step = self._optimal_step(theta)
        if box.has_jacobian:
            self._check_jacobian([trial for trial, _ in checks])
        box.runs.seconds = seconds * (1 if box.has_jacobian else 1 + self.size)
        if is_first:
            forecast([box.runs], level=logging.DEBUG)

    def _successful_runs(
        self, trials: Sequence[np.ndarray]
    ) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Yield the trials for which the function runs, each with its output."""
        n = len(self._x)
        for theta in trials:
            named = self._unpack(theta)
            output = self.box.attempt(self._x, named)
            if np.shape(output)[:1] == (n,):
                yield theta, np.array(output, float)
            elif output is not None:
                self.box.fail(named, f"it returned the shape {np.shape(output)} for {n} points")

    def _require_repeatable(self, theta: np.ndarray, output: np.ndarray) -> None:
        again = self._value(theta)
        change = abs(again - output).max() if again.shape == output.shape else np.nan
        if change > _JITTER * np.ptp(output) + _ROUNDING * abs(output).max():
            raise ValueError(
                f"{self.box} is random: at {format_parameters(self._unpack(theta))}, two runs gave "
                f"outputs that differ by {change:.3g}. Seed its random numbers in each call, and "
                "reset any state that it keeps. Or fit an emulator of its runs: see tc.emulate."
            )

    def _optimal_step(self, theta: np.ndarray) -> float:
        """Return a relative step: the square root of the noise, as fourth differences show it.

        See Moré and Wild (2012), "Estimating derivatives of noisy simulations".
        """
        stride = _PROBING_STEP * self._signed_sizes(theta)
        line = np.array([self.value(theta + i * stride) for i in range(7)])
        noise = np.sqrt(np.mean(np.diff(line, 4, axis=0) ** 2) / 70)
        slope = np.sqrt(np.mean((line[-1] - line[0]) ** 2)) / (6 * _PROBING_STEP)
        if np.isnan(slope):
            return _PROBING_STEP
        step = 2 * np.sqrt(noise / slope) if slope else _MAX_STEP
        return float(np.clip(step, _MIN_STEP, _MAX_STEP))

    def _check_jacobian(self, trials: list[np.ndarray]) -> None:
        """Drop the user's Jacobian if finite differences disagree by more than their error."""

        def stacked(jacobian: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
            return np.vstack(
                [(jacobian(t) * self._signed_sizes(t)).reshape(-1, self.size) for t in trials]
            )

        def norms(columns: np.ndarray) -> np.ndarray:
            return np.sqrt(np.nansum(columns**2, axis=0))

        differences = stacked(self._forward_differences)
        error, sizes = norms(stacked(self.jacobian) - differences), norms(differences)
        allowed = 0.01 * sizes + 0.1 * self._relative_step * sizes.max()
        if (error > allowed).any():
            allowed += 3 * norms(stacked(partial(self._forward_differences, steps=3)) - differences)
        if (wrong := np.flatnonzero(error > allowed)).size:
            name = list(self._shapes)[np.searchsorted(self._edges, wrong[0], side="right") - 1]
            warn(
                f"The jacobian of {self.box} disagrees with finite differences for {name!r}, so "
                "those are used in its place. Correct it, or leave it out."
            )
            self.box.has_jacobian = False
            self.__setstate__({})  # clear the cached Jacobians


def _memoised(
    function: Callable[[np.ndarray], np.ndarray],
) -> Callable[[np.ndarray], np.ndarray]:
    cached = lru_cache(_CACHE_SIZE)(lambda key: function(np.frombuffer(key)))
    return lambda theta: cached(np.asarray(theta, float).tobytes()).copy()


class _ValueOp(BlackBoxOp):
    def __init__(self, function: _FiniteDifferences) -> None:
        self._function, self.runs = function, function.box.runs

    def __str__(self) -> str:
        return "BlackBox"

    def make_node(self, theta: TensorVariable) -> Apply:
        return Apply(self, [theta], [pt.tensor(dtype="float64", shape=self._function.shape)])

    def perform(self, node: Apply, inputs: Sequence[np.ndarray], storage: Cells) -> None:
        storage[0][0] = self._function.value(inputs[0])

    def pullback(self, inputs: Tensors, outputs: Tensors, cotangents: Tensors) -> Tensors:
        jacobian = _JacobianOp(self._function)(inputs[0])
        return [cotangents[0].ravel() @ jacobian.reshape((-1, self._function.size))]


class _JacobianOp(_ValueOp):
    def make_node(self, theta: TensorVariable) -> Apply:
        shape = (*self._function.shape, self._function.size)
        return Apply(self, [theta], [pt.tensor(dtype="float64", shape=shape)])

    def perform(self, node: Apply, inputs: Sequence[np.ndarray], storage: Cells) -> None:
        storage[0][0] = self._function.jacobian(inputs[0])

    def pullback(self, inputs: Tensors, outputs: Tensors, cotangents: Tensors) -> Tensors:
        return [grad_not_implemented(self, 0, inputs[0], "It has first derivatives only.")]
