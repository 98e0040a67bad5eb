"""Leave-one-out residuals, and what they and the mesh say about a fit."""

import numpy as np
import pandas as pd
from scipy import stats

from ..core.messages import Finding
from ..core.parallel import parallel_map
from .cubature import at_every_draw, representative_draws
from .normal import FieldNormal
from .predict import mix
from .update import Hyperparameters, Update

OUTLYING = 4.0  # standard deviations: one station in 16,000 is this far out by chance
_EDGES_PER_RANGE = 3  # with fewer, the mesh visibly changes the fitted sigma
_LOG_DENSITY_TOLERANCE = 0.01


def left_out(update: Update, hyper: np.ndarray) -> np.ndarray:
    """Each measurement minus its prediction from all the others, and the variance of that."""
    normal = FieldNormal(update.posterior(Hyperparameters(*hyper)), update.size)
    variance = 1 / normal.precision_diagonal()
    return np.array([normal.score() * variance, variance])


def residual_table(update: Update, hypers: np.ndarray) -> pd.DataFrame:
    nodes, weights = representative_draws(hypers, np.median(update.data.sd))
    results = np.array(parallel_map(lambda node: left_out(update, node), nodes))
    residual, sd = mix(weights, results[:, 0], results[:, 1])
    data = update.data
    return pd.DataFrame(
        {
            "name": data.name,
            "source": data.kind,
            "lon": data.footprints.lon,
            "lat": data.footprints.lat,
            "rate": data.rate,
            "prior": update.prior,
            "predicted": data.rate - residual,
            "residual": residual,
            "residual_sd": sd,
            "z": residual / sd,
        }
    )


def log_likelihoods(update: Update, hypers: np.ndarray) -> np.ndarray:
    """log p(yᵢ | the others, draw), of shape (draws, measurements)."""

    def smooth_form(hyper: np.ndarray) -> np.ndarray:
        residual, variance = left_out(update, hyper)
        return np.array([residual, np.log(variance)])

    def log_density(forms: np.ndarray) -> np.ndarray:
        return stats.norm.logpdf(forms[:, 0], scale=np.exp(forms[:, 1] / 2))

    def agree(exact: np.ndarray, interpolated: np.ndarray) -> bool:
        error = log_density(exact) - log_density(interpolated)
        return bool(np.abs(error).max() < _LOG_DENSITY_TOLERANCE)

    return log_density(at_every_draw(smooth_form, hypers, agree))


def mesh_findings(update: Update, hypers: np.ndarray) -> list[Finding]:
    range_km = np.median(np.abs(hypers[:, 0]))
    spacing = np.median(update.mesh.spacing_km(update.positions))
    if range_km >= _EDGES_PER_RANGE * spacing:
        return []
    enough = range_km / 5 / 170  # a resolution of 1° has edges of 170 km
    return [
        Finding(
            "problem" if range_km < _EDGES_PER_RANGE * spacing / 2 else "caution",
            f"The mesh is too coarse to resolve the fitted range: {range_km:,.0f} km, where its "
            f"edges are {spacing:,.0f} km long. The estimates then depend on the mesh.",
            f"Fit again with resolution={enough:.2g}, or with station_resolution={enough:.2g}, "
            "which refines it around the stations only.",
        )
    ]


def residual_findings(update: Update, hypers: np.ndarray) -> list[Finding]:
    """From one factorisation, at the posterior's median."""
    residual, variance = left_out(update, np.median(hypers, axis=0))
    z = np.abs(residual) / np.sqrt(variance)
    findings = []
    inside = np.count_nonzero(z < stats.norm.ppf(0.975))
    if inside < 0.9 * z.size and stats.binom.cdf(inside, z.size, 0.95) < 1e-3:
        findings.append(
            Finding(
                "caution",
                f"The 95% intervals hold only {inside / z.size:.0%} of the measurements when each "
                "is left out, so the uncertainties are too small.",
                "Check the stated errors and model.outliers(fit)."
                if update.settings.site_noise
                else "Use site_noise=True: stations differ by more than their stated errors.",
            )
        )
    if count := np.count_nonzero(z > OUTLYING):
        findings.append(
            Finding(
                "note",
                f"{count} of {z.size:,} measurements are more than {OUTLYING:g} standard "
                "deviations from what the others predict.",
                "model.outliers(fit) lists them.",
            )
        )
    return findings
