"""Whitened residuals, and what they say of the model."""

import numpy as np
import pandas as pd
import xarray as xr
from scipy import stats
from scipy.spatial import KDTree

from ...core.interfaces import Observations
from ...core.likelihood import OUTLIER_SD, ObservationNormal
from ...core.messages import Finding
from ...core.model import CalibrationModel, calibration_model, internals
from ...core.parallel import parallel_map
from ...core.parameters import held_values
from ...core.types import Draw

# A statistic is reported only if it is both large, and this many standard errors from the null.
_SIGNIFICANT_Z = 4.0
_FALSE_ALARM_PROBABILITY = 1e-4  # of any outlier in a fit, if the errors are normal
_MOST_LISTED = 5
_ADVICE = "Allow for what is missing: a discrepancy, a bias or more noise, or a richer model."


def residuals(model: CalibrationModel, fit: xr.DataTree) -> pd.DataFrame:
    """Return the observations with their residuals, each a median over the posterior.

    Returns
    -------
    pandas.DataFrame
        A row per observation. If the model is right, ``whitened`` holds independent standard
        normals. ``left_out`` is the error of predicting that observation from all the others,
        in standard deviations, and points to outliers, discounted or not.
        ``value`` is in the data's own units.

    References
    ----------
    For ``left_out``: Bürkner, Gabry and Vehtari (2021), Computational Statistics 36, 1243–1261,
    doi:10.1007/s00180-020-01045-4.

    Examples
    --------
    >>> import terracal as tc
    >>> sources = tc.simulated_images(side=8, images=2).sources
    >>> sources["ascending_1"]["value"][20] += 0.05  # one bad pixel
    >>> model = tc.multi_source_model(sources)
    >>> table = tc.residuals(model, tc.fit(model, method="laplace", seed=1))
    >>> table.index[table["left_out"].abs() > 4].tolist()
    [20]
    """
    model = calibration_model(model)
    observations = internals(model).observations

    def residuals_at(draw: Draw) -> tuple[np.ndarray, np.ndarray]:
        normal = observations.normal(draw)
        errors, sd = left_out_errors(normal)
        return normal.whitened(), errors / undiscounted_sd(observations, draw, sd)

    by_draw = parallel_map(residuals_at, observations.typical_draws(fit))
    whitened, left_out = np.median(by_draw, axis=0)
    return observations.table().assign(whitened=whitened, left_out=left_out)


def residual_findings(table: pd.DataFrame) -> list[Finding]:
    """Report whitened residuals that are too large, or correlated with their neighbours."""
    whitened = table["whitened"].to_numpy()
    findings = []
    rms = np.sqrt(np.mean(whitened**2))
    if rms > 1.2 and (rms - 1) * np.sqrt(2 * len(whitened)) > _SIGNIFICANT_Z:
        summary = f"The residuals are {rms:.1f} times as large as the model allows."
        findings.append(Finding("problem" if rms > 1.5 else "caution", summary, _ADVICE))
    correlation, pairs = _neighbour_correlation(table)
    if correlation > 0.2 and correlation * np.sqrt(pairs) > _SIGNIFICANT_Z:
        summary = (
            f"The residuals have structure that the model does not explain: neighbours have a "
            f"correlation of {correlation:.2f}, so the intervals are too narrow."
        )
        findings.append(Finding("problem" if correlation > 0.4 else "caution", summary, _ADVICE))
    return findings


def left_out_errors(normal: ObservationNormal) -> tuple[np.ndarray, np.ndarray]:
    """Return each observation's leave-one-out error, and its sd."""
    variance = 1 / normal.precision_diagonal()
    return normal.score() * variance, np.sqrt(variance)


def undiscounted_sd(observations: Observations, draw: Draw, sd: np.ndarray) -> np.ndarray:
    """Return the leave-one-out ``sd``, with each outlier's as it is when none is discounted.

    To subtract ``outlier_sd`` instead would leave only rounding, or the error of Vecchia's solver.
    """
    is_discounted = draw.get(OUTLIER_SD, np.zeros(len(sd))) > 0
    if not is_discounted.any():
        return sd
    _, plain = left_out_errors(observations.normal(draw | {OUTLIER_SD: np.zeros(len(sd))}))
    return np.where(is_discounted, plain, sd)


def outlier_limits(observations: Observations, count: int) -> np.ndarray:
    """Return the outlier threshold of each of ``count`` observations, in standard deviations."""
    bonferroni = stats.norm.isf(_FALSE_ALARM_PROBABILITY / 2 / count)
    return np.maximum(np.full(count, bonferroni), observations.ordinary_errors())


def outlier_findings(
    model: CalibrationModel, fit: xr.DataTree, table: pd.DataFrame
) -> list[Finding]:
    """Report the outliers that the fit discounted, and those that still influence it."""
    observations = internals(model).observations
    errors = abs(table["left_out"].to_numpy())

    def finding(mask: np.ndarray, advice: str) -> Finding:
        rows = np.flatnonzero(mask)
        worst = rows[np.argsort(-errors[rows])[:_MOST_LISTED]]
        listing = "; ".join(f"{observations.describe(row)}, by {errors[row]:.1f}" for row in worst)
        summary = (
            f"{rows.size:,} of the {errors.size:,} observations "
            f"{'is' if rows.size == 1 else 'are'} many standard deviations from what the others "
            f"predict: {listing}{'; and more' if rows.size > _MOST_LISTED else ''}."
        )
        return Finding(
            "caution", summary, f"{advice} tc.residuals(model, fit) has them all, as left_out."
        )

    is_discounted = held_values(fit).get(OUTLIER_SD, np.zeros(len(errors))) > 0
    is_influential = (errors > outlier_limits(observations, len(errors))) & ~is_discounted
    kinds = [
        (is_discounted, "The fit has discounted such errors; errors='normal' would not."),
        (
            is_influential,
            f"Such errors pull the fit toward them. {internals(model).reporting.outlier_remedy}",
        ),
    ]
    return [finding(mask, advice) for mask, advice in kinds if mask.any()]


def _neighbour_correlation(table: pd.DataFrame) -> tuple[float, int]:
    """Return the residuals' nearest-neighbour correlation within sources, and the pair count."""
    positions = table.drop(columns=["value", "source", "whitened", "left_out"]).to_numpy(float)
    pairs = [np.empty((0, 2), int)]
    for rows in table.groupby("source", sort=False).indices.values():
        if len(rows) > 1 and positions.shape[1]:
            nearest = KDTree(positions[rows]).query(positions[rows], k=2)[1]
            pairs.append(rows[np.sort(nearest)])
    first, second = table["whitened"].to_numpy()[np.unique(np.concatenate(pairs), axis=0).T]
    scale = np.sqrt((first @ first) * (second @ second))
    return (float(first @ second / scale) if scale else 0.0), len(first)
