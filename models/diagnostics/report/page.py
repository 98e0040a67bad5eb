"""``tc.report``: one self-contained page that says whether to trust a fit."""

import html
from dataclasses import dataclass
from importlib.resources import files
from pathlib import Path

import jinja2
import pymc as pm
import xarray as xr
from arviz_stats.base import array_stats

from ...core.model import CalibrationModel, added_names, calibration_model, internals
from ...core.parameters import Parameters
from ...core.types import FilePath
from ...inference.checks.findings import check
from ...inference.checks.marginals import scalars
from ...io.files import atomic
from .figures import report_figures

_VERDICTS = {
    "problem": ("bad", "Do not rely on this fit"),
    "caution": ("doubtful", "Read this fit with care"),
    "note": ("good", "No check found fault with this fit"),
}
_RUN_KEYS = (
    "method seed call tune target_accept seconds runs failed_runs inference_library versions"
)
_MAX_ROWS = 80


@dataclass(frozen=True)
class Report:
    """A report, which displays in a notebook.

    ``verdict`` is ``"good"``, ``"doubtful"`` or ``"bad"``, and ``findings`` are its reasons.
    """

    verdict: str
    findings: tuple[str, ...]
    html: str
    path: Path | None

    def __repr__(self) -> str:
        return "\n".join([f"Verdict: {self.verdict}.", *(f"- {text}" for text in self.findings)])

    def _repr_html_(self) -> str:
        # A frame keeps the page's styles and the notebook's apart.
        return (
            f'<iframe sandbox title="terracal report" srcdoc="{html.escape(self.html)}" '
            'style="width:100%;height:80vh;border:1px solid #ccc"></iframe>'
        )


def report(model: CalibrationModel, fit: xr.DataTree, path: FilePath | None = None) -> Report:
    """Check a fit, and describe it in one HTML page, written to ``path`` if one is given.

    The page opens with a verdict and what to do about it. Estimates, diagnostics, the model's
    maps, predictive checks, and what is needed to repeat the fit follow.

    Returns
    -------
    Report
        With the ``verdict`` and its ``findings``. A notebook displays it as the page.

    Examples
    --------
    A model that ignores the atmosphere in the images is found out:

    >>> import terracal as tc
    >>> sources = tc.simulated_images(side=8, images=2).sources
    >>> model = tc.multi_source_model(sources, discrepancy="none", bias=False)
    >>> report = tc.report(model, tc.fit(model, method="laplace", seed=1), "report.html")
    >>> print(*(finding for finding in report.findings if "residuals" in finding))
    The residuals have structure that the model does not explain: ...
    """
    if not isinstance(model, pm.Model):
        raise ValueError("Give the model first, then its fit: tc.report(model, fit, path).")
    model = calibration_model(model)
    parameters, reporting = internals(model).parameters, internals(model).reporting
    posterior = parameters.posterior(fit)
    findings, prior, residuals = check(model, fit)
    verdict, headline = _VERDICTS[findings[0].level if findings else "note"]

    main = parameters.reported_names
    added = [name for name in parameters.free_names if not parameters.parameter_of(name)]
    listed = dict.fromkeys([*parameters.declared, *added])
    others = [name for name in listed if name in posterior and name not in main]
    is_mcmc = fit.attrs.get("method", "nuts") == "nuts"
    environment = jinja2.Environment(autoescape=True, trim_blocks=True, lstrip_blocks=True)
    page = environment.from_string(files(__package__).joinpath("report.html").read_text("utf-8"))
    text = page.render(
        title=reporting.title,
        verdict=verdict,
        headline=headline,
        findings=findings,
        is_mcmc=is_mcmc,
        estimates=_estimates(parameters, posterior, main, is_mcmc),
        other_estimates=_estimates(parameters, posterior, others, is_mcmc),
        figures=report_figures(model, fit, prior, residuals, is_mcmc),
        priors=model.priors.reset_index().to_dict("records"),
        settings={**reporting.settings(), **_run_settings(model, fit)},
    )
    if path is not None:
        with atomic(path) as temporary:
            temporary.write_text(text, "utf-8")
    return Report(verdict, tuple(map(str, findings)), text, None if path is None else Path(path))


def _estimates(
    parameters: Parameters, posterior: xr.Dataset, names: list[str], is_mcmc: bool
) -> list[dict[str, str]]:
    rows = []
    for scalar in list(scalars(posterior, names))[:_MAX_ROWS]:
        units = (
            parameters.declared[scalar.name].units
            if scalar.name in parameters
            else posterior[scalar.name].attrs.get("units", "")
        )
        row = scalar.summary() | {"label": scalar.label, "units": units}
        if is_mcmc and scalar.sd > 0:
            chains = scalar.draws.reshape(posterior.sizes["chain"], -1)
            row["rhat"] = f"{array_stats.rhat(chains):.3f}".replace("nan", "–")
            row["ess"] = f"{array_stats.ess(chains):,.0f}".replace("nan", "–")
        rows.append(row)
    return rows


def _run_settings(model: CalibrationModel, fit: xr.DataTree) -> dict[str, object]:
    sizes = {"chain": 1, **fit["posterior"].sizes}
    attrs = fit["posterior"].attrs | fit.attrs
    settings: dict[str, object] = {"draws": f"{sizes['chain']} × {sizes['draw']}"}
    settings |= {key.replace("_", " "): attrs[key] for key in _RUN_KEYS.split() if key in attrs}
    if added := added_names(model):
        settings["added terms"] = ", ".join(added)
    return settings
