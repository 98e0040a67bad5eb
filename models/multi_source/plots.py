"""What the report and the warnings say of this model. Its figures are in `views`."""

from collections.abc import Mapping
from dataclasses import asdict

import numpy as np
import xarray as xr

from ..core.interfaces import CaptionedFigures, Reporting
from ..core.messages import Finding
from ..emulation.emulator import surrogate_of
from ..prepare.observations import is_scene
from ..prepare.origins import origin_of
from .data import MultiSourceData
from .mean.bodies import Placed, name_of
from .mean.trials import theta_shapes
from .views.maps import plot_maps
from .views.nodal_planes import nodal_planes, plane_finding
from .views.parts import plot_parts

_CAPTION = (
    "Each source's data, and the posterior mean of the parts that add up to it. The offset is "
    "taken from the data, and each error has a scale of its own. Structure that is left in the "
    "residual is unexplained."
)
_MAPS = (
    "The data, the source's part of them, and what is left, on one scale. Offsets and ramps are "
    "taken from the data. A rectangle's upper edge is bold."
)
# A Mogi source has this many points on it when they are a little more than its depth apart.
_FEWEST_ON_A_SOURCE, _IMAGE, _DRAWS = 3, 30, 9


class MultiSourceReporting(Reporting[MultiSourceData]):
    title = "Multi-source calibration"
    outlier_remedy = "Use errors='student', or correct or drop any that are wrong."

    def settings(self) -> Mapping[str, object]:
        sources, origin = self.data.sources, origin_of(self.data.sources)
        sizes = (f"{name} ({source.sizes['point']})" for name, source in sources.items())
        return {
            "sources (observations)": ", ".join(sizes),
            "forward": self.data.models.label,
            **{k: v for k, v in asdict(self.data.options).items() if v is not None},
            **({"origin (longitude, latitude)": origin} if origin else {}),
        }

    def figures(self, fit: xr.DataTree) -> CaptionedFigures:
        if self.data.bodies and any("tilt" not in each for each in self.data.sources.values()):
            yield _MAPS, plot_maps(self.data, self.parameters, fit, None, None, None)
        yield _CAPTION, plot_parts(self.data, self.parameters, fit, None)

    def groups(self, fit: xr.DataTree) -> dict[str, xr.Dataset]:
        return {placed.name("nodal_planes"): each for placed, each in self._planes(fit).items()}

    def findings(self, fit: xr.DataTree) -> list[Finding]:
        surrogates = map(surrogate_of, self.data.emulators)
        findings = [found for each in surrogates for found in each.findings(self.parameters, fit)]
        findings += [plane_finding(*each) for each in self._planes(fit).items()]
        return findings + self._sparseness(fit)

    def _planes(self, fit: xr.DataTree) -> dict[Placed, xr.Dataset]:
        found = {placed: nodal_planes(placed, self.parameters, fit) for placed in self.data.faults}
        return {placed: planes for placed, planes in found.items() if planes is not None}

    def _sparseness(self, fit: xr.DataTree) -> list[Finding]:
        """Whether a body's signal rests on very few of an image's points."""
        data, layout = self.data, self.data.layout
        images = np.array(
            [is_scene(s) and s.sizes["point"] > _IMAGE for s in data.sources.values()]
        )
        if not (images.any() and all(map(name_of, data.models.functions))):
            return []
        forward, counts = data.forward_at_data.numeric(theta_shapes(self.parameters)), []
        rows = np.repeat(["tilt" not in source for source in data.sources.values()], layout.sizes)
        for draw in self.parameters.draws(fit, _DRAWS):
            power = np.bincount(layout.index[rows], forward(draw)[rows] ** 2)
            counts.append(power.sum() ** 2 / (power @ power) if power.any() else np.inf)
        if not (count := np.median(counts)) < _FEWEST_ON_A_SOURCE:
            return []
        summary = (
            f"The points are too sparse to resolve the source: its signal rests on about "
            f"{count:.1f} of them."
        )
        advice = "Keep more points near it, as tc.downsample(..., method='quadtree') does."
        return [Finding("caution", summary, advice)]
