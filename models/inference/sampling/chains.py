"""One chain of nutpie's NUTS, as jobs: a warm-up, then segments that each go on from the last."""

from collections.abc import Sequence
from dataclasses import dataclass
from importlib.metadata import version
from typing import Any

import numpy as np
import nutpie
from nutpie.compiled_pyfunc import from_pyfunc

from ..execution.jobs import Density, Memoised
from ..modes import Mode, laplace_weights

# The modes' shares are Student's t, whose slow tails keep the borders between them gentle.
_DEGREES = 8.0
# What a segment records of each draw.
STATISTICS = {
    "diverging": bool,
    "energy": float,
    "n_steps": int,
    "depth": int,
    "step_size": float,
    "mode": int,
}


@dataclass(frozen=True)
class Dynamics:
    """How a chain is tuned, and moves. ``near_normal`` solves the normal part of a step exactly."""

    tune: int
    target_accept: float
    depth: int
    near_normal: bool = False


class Whitened:
    """The posterior as a density of z, with its modes folded so that one chain visits them all.

    With one mode this is whitening by the Hessian. With several it is the warp-U transformation
    (Wang, Jones and Meng 2022). Share the posterior p among the modes by smooth weights rₖ(x) that
    sum to one, and let xₖ = modeₖ + Lₖz. Then z has the density Σₖ |Lₖ|·rₖ(xₖ)·p(xₖ), and taking xₖ
    in proportion to its term gives an exact draw of p. So each mode gets its true weight, however
    poor the Laplace approximations are; those affect only the efficiency.
    """

    def __init__(self, density: Density, modes: Sequence[Mode]) -> None:
        self._density = density
        self._centres = np.array([mode.point for mode in modes])
        self._roots = np.array([mode.root for mode in modes])
        self._inverse_roots = np.linalg.inv(self._roots)
        self._log_volumes = np.array([mode.log_volume for mode in modes])
        self._log_heights = np.log(laplace_weights(modes)) - self._log_volumes
        self.size = self._centres.shape[1]

    def __call__(self, z: np.ndarray) -> tuple[float, np.ndarray]:
        if len(self._centres) == 1:
            logp, gradient = self._density(self._centres[0] + self._roots[0] @ z)
            return logp, gradient @ self._roots[0]
        terms, gradients = self._terms(z)
        total = np.logaddexp.reduce(terms)
        if not np.isfinite(total):
            return -np.inf, np.zeros(self.size)
        return float(total), np.exp(terms - total) @ gradients

    def unfold(self, z: np.ndarray, uniform: float) -> tuple[np.ndarray, int]:
        """The posterior draw that ``z`` and a uniform number stand for, and its mode."""
        chosen = 0
        if len(self._centres) > 1:
            terms = self._terms(z)[0]
            cumulative = np.cumsum(np.exp(terms - terms.max()))
            chosen = int(np.searchsorted(cumulative, uniform * cumulative[-1]))
        return self._centres[chosen] + self._roots[chosen] @ z, chosen

    def _terms(self, z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The log of each mode's term, and its gradient in z."""
        points = self._centres + self._roots @ z
        logps, gradients = map(np.array, zip(*map(self._density, points), strict=True))
        # Index k is the point, and j the mode that it is measured from.
        white = np.einsum("jab,kjb->kja", self._inverse_roots, points[:, None] - self._centres)
        spread, power = _DEGREES + (white**2).sum(-1), _DEGREES + self.size
        log_shares = self._log_heights - power / 2 * np.log(spread)
        log_shares -= np.logaddexp.reduce(log_shares, axis=1, keepdims=True)
        pull = (np.exp(log_shares) - np.eye(len(points))) * power / spread
        gradients += np.einsum("kja,jab->kb", pull[..., None] * white, self._inverse_roots)
        terms = logps + self._log_volumes + np.diag(log_shares)
        return terms, np.einsum("ka,kab->kb", gradients, self._roots)


def warm_up(
    density: Density, modes: Sequence[Mode], dynamics: Dynamics, seed: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray, float]:
    """The last z, and the tuning: the centre and widths of the mass matrix, and the step size."""
    target, rng = Whitened(density, modes), np.random.default_rng(seed)
    # nutpie's first mass matrix comes from the gradient here. Near ±1 that is the identity.
    start = np.array(rng.choice([-1, 1], target.size) * rng.uniform(0.8, 1.2, target.size))
    for _ in range(15):
        if np.isfinite(target(start)[0]):
            break
        start /= 4
    # Exact steps would grow to half a period, which only flips the sign of z.
    longest = 0.8 if dynamics.near_normal else np.pi
    options = {"tune": dynamics.tune, "draws": 0, "target_accept": dynamics.target_accept}
    draws, trace = _sample(target, start, dynamics, seed=seed, max_step_size=longest, **options)
    return draws[-1], *_mass_matrix(trace), _column(trace, "step_size_bar")[-1]


def segment(
    density: Density,
    modes: Sequence[Mode],
    dynamics: Dynamics,
    tuning: Sequence[np.ndarray],
    start: np.ndarray,
    length: int,
    seed: int,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The last z, the unconstrained draws (length, size) and their `STATISTICS` (length, 6)."""
    # With several modes, unfolding a draw asks again for the evaluations that it came from.
    target = Whitened(Memoised(density) if len(modes) > 1 else density, modes)
    centre, widths, step = tuning
    # nutpie takes no mass matrix. It makes one from the first gradient g that it sees, with
    # variances 1/|g| and the centre one unit uphill. So z is scaled to put the centre one unit from
    # the start, and the first answer is the gradient of the normal distribution that is wanted.
    unit = np.where(abs(centre - start) > 1e-8 * widths, centre - start, 1e-8 * widths)
    first = [(0.0, (unit / widths) ** 2)]

    def scaled(y: np.ndarray) -> tuple[float, np.ndarray]:
        if first:
            return first.pop()
        logp, gradient = target(start + unit * y)
        return logp, unit * gradient

    # It insists on one draw of tuning, which is too few to change anything.
    options = {"tune": 1, "draws": length - 1, "step_size_adapt_method": repr(float(step))}
    draws, trace = _sample(scaled, np.zeros(target.size), dynamics, seed=seed, **options)
    if not np.allclose(_mass_matrix(trace), [np.ones(target.size), widths / abs(unit)]):
        raise RuntimeError(
            f"nutpie {version('nutpie')} does not keep a chain's tuning as terracal expects. "
            "Upgrade terracal, or install nutpie 0.16.11."
        )
    z, uniforms = start + unit * draws, np.random.default_rng(seed).random(length)
    points, labels = zip(*map(target.unfold, z, uniforms), strict=True)
    columns = {name: labels if name == "mode" else _column(trace, name) for name in STATISTICS}
    columns["energy"] += np.log(abs(unit)).sum()  # it counts the mass matrix's determinant
    return z[-1], np.array(points), np.array(list(columns.values()), float).T


def _sample(
    target: Density, start: np.ndarray, dynamics: Dynamics, **options: Any
) -> tuple[np.ndarray, Any]:
    """One chain's draws, with those of its tuning, and nutpie's table of their statistics."""
    errors: list[Exception] = []

    def watched(z: np.ndarray) -> tuple[float, np.ndarray]:
        """Keep an error to raise afterwards: in nutpie it would become a Rust panic."""
        if not errors:
            try:
                return target(z)
            except Exception as error:
                errors.append(error)
        return -np.inf, np.zeros(len(z))  # which ends each remaining draw at its first step

    compiled = from_pyfunc(
        len(start),
        lambda: watched,
        lambda *_: lambda z: {"z": np.array(z)},
        [np.dtype(float)],
        [start.shape],
        ["z"],
        make_initial_point_fn=lambda _: start.copy(),
    )
    try:
        raw: Any = nutpie.sample(
            compiled,
            chains=1,
            cores=1,
            maxdepth=dynamics.depth,
            exact_normal_trajectory=dynamics.near_normal,
            store_mass_matrix=True,
            progress_bar=False,
            return_raw_trace=True,
            **options,
        )
    finally:
        if errors:
            raise errors[0] from None
    (draws,), (trace,) = raw.get_arrow_trace()
    return _column(draws, "z"), trace


def _column(table: Any, name: str) -> np.ndarray:
    return np.array([value for value in table.column(name).to_pylist() if value is not None])


def _mass_matrix(trace: Any) -> tuple[np.ndarray, np.ndarray]:
    """The last centre and standard deviations, which is what nutpie keeps under these names."""
    return _column(trace, "transformation_mu")[-1], _column(trace, "mass_matrix_inv")[-1]
