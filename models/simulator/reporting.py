"""The findings that both models report on a fit: of inputs, emulators and the discrepancy."""

from collections.abc import Iterator

import numpy as np
import xarray as xr

from ..core.interfaces import Reporting
from ..core.messages import Finding
from ..core.plotting import literal
from .likelihood import SimulatorData, SimulatorObservations
from .predict import moments
from .readings import State
from .records import Record

_DRAWS = 20  # enough for a mean
_NOTABLE, _GROSS = 0.1, 1.0  # the discrepancy's size, over the runs' spread


class SimulatorReporting[Data: SimulatorData](Reporting[Data]):
    def states_by_record(self, fit: xr.DataTree, draws: int = _DRAWS) -> list[list[State]]:
        return SimulatorObservations(self.data, self.parameters).states_by_record(fit, draws)

    def settings(self) -> dict[str, object]:
        data = self.data
        names = {"events": data.events, "variables": data.variables}
        return {
            **{name: labels for name, labels in names.items() if None not in labels},
            "discrepancy": data.discrepancy,
            "observations": len(data.values),
        }

    def groups(self, fit: xr.DataTree) -> dict[str, xr.Dataset]:
        """Return the group ``categories``: each categorical input's posterior probabilities."""
        posterior = fit["posterior"].dataset
        probabilities = {}
        for name, parameter in self.parameters.declared.items():
            if parameter.labels and name in posterior:
                codes, labels = posterior[name].values.ravel(), list(parameter.labels)
                counts = np.bincount(codes.astype(int), minlength=len(labels))
                probabilities[name] = xr.DataArray(counts / codes.size, {f"{name}_label": labels})
        return {"categories": xr.Dataset(probabilities)} if probabilities else {}

    def findings(self, fit: xr.DataTree) -> list[Finding]:
        findings = []
        for record, states in zip(self.data.records, self.states_by_record(fit), strict=True):
            findings += record.surrogate.findings(self.parameters, fit)
            findings += _discrepancy_findings(record, states)
        for name, probabilities in self.groups(fit).get("categories", {}).items():
            listing = ", ".join(
                f"{x:.0%} {label}" for label, x in probabilities.to_series().items()
            )
            findings.append(Finding("note", f"The posterior of {name} is {listing}."))
        return list(dict.fromkeys(findings))


def time_label(time: xr.DataArray) -> str:
    value = time.values[()]
    if time.dtype.kind == "M":
        value = np.datetime_as_string(value, unit="auto")
    shown = f"{value:.4g}" if time.dtype.kind == "f" else value
    return literal(f"{time.name} {shown} {time.attrs.get('units', '')}".strip())


def _discrepancy_findings(record: Record, states: list[State]) -> Iterator[Finding]:
    if not record.discrepancy:
        return
    discrepancy = moments(record, states, record.reading)["discrepancy"][record.reading.order]
    size = np.sqrt(np.mean((discrepancy / record.places(record.reading).spread) ** 2))
    where = f" for {record.key}" if str(record.key) else ""
    summary = (
        f"The simulator misses the observations{where} by {size:.2g} times the spread of its runs, "
        "which the discrepancy takes up."
    )
    if size > _GROSS:
        advice = (
            "No inputs within the design come near the data, so the data say little of them. Check "
            "the units, see model.plot, and consider runs over a wider range."
        )
        yield Finding("caution", summary, advice)
    elif size > _NOTABLE:
        yield Finding("note", summary, "The intervals allow for that; model.plot shows where.")
