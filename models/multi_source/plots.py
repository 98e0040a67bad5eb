"""What the report and the warnings say of this model. Its figures are in `views`."""

from collections.abc import Mapping
from dataclasses import asdict

import xarray as xr

from ..core.interfaces import CaptionedFigures, Reporting
from ..core.messages import Finding
from ..emulation.emulator import surrogate_of
from ..prepare.origins import origin_of
from .body_checks import body_findings
from .data import MultiSourceData
from .mean.bodies import Placed
from .options import DERIVED
from .views.maps import plot_maps
from .views.nodal_planes import nodal_planes, plane_finding
from .views.parts import plot_parts

_PARTS_CAPTION = (
    "Each source's data, and the posterior mean of the parts that add up to it. The offset is "
    "taken from the data, and each error has a scale of its own. Structure that is left in the "
    "residual is unexplained."
)
_MAPS_CAPTION = (
    "The data, the source's part of them, and what is left, on one scale. Offsets and ramps are "
    "taken from the data. A rectangle's upper edge is bold."
)


class MultiSourceReporting(Reporting[MultiSourceData]):
    title = "Multi-source calibration"
    outlier_remedy = "Correct or drop any that are wrong, or use errors='student'."

    def settings(self) -> Mapping[str, object]:
        sources, origin = self.data.sources, origin_of(self.data.sources)
        sizes = (f"{name} ({source.sizes['point']})" for name, source in sources.items())
        options = asdict(self.data.options) | dict.fromkeys(DERIVED)
        return {
            "sources (observations)": ", ".join(sizes),
            "forward": self.data.models.label,
            **{k: v for k, v in options.items() if v is not None},
            **({"origin (longitude, latitude)": origin} if origin else {}),
        }

    def figures(self, fit: xr.DataTree) -> CaptionedFigures:
        if self.data.bodies and any("tilt" not in s for s in self.data.sources.values()):
            yield _MAPS_CAPTION, plot_maps(self.data, self.parameters, fit, None, None, None)
        yield _PARTS_CAPTION, plot_parts(self.data, self.parameters, fit, None)

    def groups(self, fit: xr.DataTree) -> dict[str, xr.Dataset]:
        return {placed.name("nodal_planes"): planes for placed, planes in self._planes(fit).items()}

    def findings(self, fit: xr.DataTree) -> list[Finding]:
        surrogates = map(surrogate_of, self.data.emulators)
        findings = [
            finding
            for surrogate in surrogates
            for finding in surrogate.findings(self.parameters, fit)
        ]
        findings += [plane_finding(placed, planes) for placed, planes in self._planes(fit).items()]
        return findings + body_findings(self.data, self.parameters, fit)

    def _planes(self, fit: xr.DataTree) -> dict[Placed, xr.Dataset]:
        by_fault = {
            placed: nodal_planes(placed, self.parameters, fit) for placed in self.data.faults
        }
        return {placed: planes for placed, planes in by_fault.items() if planes is not None}
