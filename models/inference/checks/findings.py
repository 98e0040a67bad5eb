"""All the checks of a fit, gathered into one list of findings."""

from typing import NamedTuple

import pandas as pd
import xarray as xr

from ...core.messages import Finding
from ...core.model import CalibrationModel, internals
from .convergence import computation_findings
from .marginals import prior_findings, prior_sample
from .residuals import outlier_findings, residual_findings, residuals

_WORST_FIRST = ("problem", "caution", "note")


class Checked(NamedTuple):
    """The findings, worst first, and the prior draws and residuals behind them."""

    findings: list[Finding]
    prior: xr.Dataset
    residuals: pd.DataFrame | None


def check(model: CalibrationModel, fit: xr.DataTree) -> Checked:
    """Run the checks of convergence, of this kind of model, of the priors and of the residuals."""
    parameters = internals(model).parameters
    posterior = parameters.posterior(fit)
    prior = prior_sample(parameters, posterior)
    findings = computation_findings(model, fit) + internals(model).reporting.findings(fit)
    findings += prior_findings(parameters, posterior, prior)
    try:
        table = residuals(model, fit)
        findings += residual_findings(table) + outlier_findings(model, fit, table)
    except ValueError as error:
        table = None
        findings.append(Finding("problem", f"The residuals could not be computed: {error}"))
    findings.sort(key=lambda finding: _WORST_FIRST.index(finding.level))
    return Checked(findings, prior, table)
