"""Every doubt about a fit."""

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
    """The findings, worst first, and what they were found from."""

    findings: list[Finding]
    prior: xr.Dataset
    residuals: pd.DataFrame | None


def check(model: CalibrationModel, fit: xr.DataTree) -> Checked:
    """The computation, the paper's own doubts, the priors, and the residuals."""
    own = internals(model)
    posterior = own.parameters.posterior(fit)
    prior = prior_sample(own.parameters, posterior)
    findings = computation_findings(model, fit) + own.reporting.findings(fit)
    findings += prior_findings(own.parameters, posterior, prior)
    try:
        table = residuals(model, fit)
        findings += residual_findings(table) + outlier_findings(model, fit, table)
    except ValueError as error:
        table = None
        findings.append(Finding("problem", f"The residuals could not be computed: {error}"))
    return Checked(sorted(findings, key=lambda each: _WORST_FIRST.index(each.level)), prior, table)
