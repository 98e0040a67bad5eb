"""Each format's conventions. The manual's "File formats" says where each was learnt."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace


@dataclass(frozen=True)
class Format:
    """The conventions of every file of a kind, which the file itself may not state."""

    name: str
    units: str | None = None
    positive: str | None = None
    zero_is_empty: bool = False
    maps: Mapping[str, str] = field(default_factory=dict)  # the band or variable for each role
    hints: Mapping[str, str] = field(default_factory=dict)  # by argument: usual, but not sure


_BY_DATES = {"positive": "Its phase is positive='away' if the reference date is the earlier one"}

GEOTIFF = Format("GeoTIFF")
VRT = Format("VRT")
ENVI = Format("ENVI raster")
NETCDF = Format("NetCDF grid")
ISCE = Format("ISCE raster", zero_is_empty=True)
ISCE_PHASE = Format(
    "ISCE interferogram",
    units="rad",
    zero_is_empty=True,
    maps={"value": "2"},
    hints=_BY_DATES | {"look": "look= takes ISCE's los.rdr.geo"},
)
ISCE_COHERENCE = Format("ISCE coherence", zero_is_empty=True, maps={"coherence": "2"})
ISCE_GEOMETRY = Format("ISCE geometry", zero_is_empty=True, maps={"incidence": "1", "azimuth": "2"})
ROI_PAC = Format("ROI_PAC raster", zero_is_empty=True, maps={"coherence": "2"})
ROI_PAC_PHASE = Format(
    "ROI_PAC interferogram", units="rad", zero_is_empty=True, maps={"value": "2"}, hints=_BY_DATES
)
GAMMA = Format("GAMMA raster", zero_is_empty=True)
GAMMA_PHASE = Format("GAMMA interferogram", units="rad", zero_is_empty=True, hints=_BY_DATES)
MINTPY = Format(
    "MintPy file",
    maps={
        "value": "velocity",
        "sd": "velocityStd",
        "mask": "waterMask",
        "incidence": "incidenceAngle",
        "azimuth": "azimuthAngle",
        "elevation": "height",
    },
)
MINTPY_MOTION = replace(MINTPY, positive="toward", zero_is_empty=True)
MINTPY_COMPONENT = replace(
    MINTPY_MOTION,
    name="MintPy component",
    hints={"look": "By its name it is no line of sight: up is look=(0, 0, 1), and east (1, 0, 0)"},
)
LICSBAS = Format(
    "LiCSBAS time series",
    positive="toward",
    maps={
        "value": "vel",
        "sd": "vstd",
        "coherence": "coh_avg",
        "elevation": "hgt",
        "look_east": "E.geo",
        "look_north": "N.geo",
        "look_up": "U.geo",
    },
)
GUNW = Format(
    "ARIA GUNW",
    units="rad",
    positive="toward",  # its reference date is the later one
    zero_is_empty=True,
    maps={
        "value": "unwrappedPhase",
        "mask": "connectedComponents",
        "coherence": "coherence",
        "incidence": "incidenceAngle",
        "azimuth": "azimuthAngle",
    },
)
NISAR = Format(
    "NISAR GUNW",
    units="rad",
    maps={"value": "unwrappedPhase", "mask": "connectedComponents"}
    | {"coherence": "coherenceMagnitude", "look_east": "losUnitVectorX"}
    | {"look_north": "losUnitVectorY", "look_up": "losUnitVectorZ"},
)
OPERA = Format(
    "OPERA DISP",
    units="m",
    positive="toward",
    maps={"value": "displacement", "mask": "recommended_mask", "coherence": "temporal_coherence"},
    hints={"look": "look= takes the frame's static layer of three bands, line_of_sight_enu.tif"},
)
KITE = Format(
    "kite scene",
    units="m",
    positive="toward",
    maps={"value": "displacement", "lv_theta": "theta", "lv_phi": "phi"},
)
TABLE = Format("table")
GBIS = Format("GBIS data", units="rad", positive="away")
VMOD = Format("VMOD table", positive="toward")
VSM = Format("VSM table", hints={"positive": "VSM takes units='m', positive='toward'"})
OKINV = Format(
    "okinv table",
    units="m",
    positive="away",
    hints={"crs": "Its coordinates are UTM, such as 'EPSG:32643' for zone 43N"},
)
EGMS = Format("EGMS table", positive="toward")

# A name proves nothing about a file, so these too are only suggested.
HINTS_BY_NAME = {
    "vel.geo.tif": "LiCSBAS writes velocities with units='mm/yr', positive='toward'",
    ".geo.unw.tif": "LiCSAR writes phase with units='rad', positive='away'",
    "unw_phase": "HyP3 writes phase with units='rad', positive='away'",
    "los_disp": "HyP3 writes displacement with units='m', positive='toward'",
}

# The geometry that comes with a product: a pattern of the scene's name, and the files beside it.
GEOMETRY_BESIDE = {
    r"(.+)_(?:unw_phase|los_disp)(.*\.tif)": {
        "lv_theta": [r"\1_lv_theta\2"],
        "lv_phi": [r"\1_lv_phi\2"],
    },
    r"(?:.+\.geo\.unw|vel.*\.geo)\.tif": {
        role: [f"{c}.geo.tif", f"*.geo.{c}.tif", f"../*.geo.{c}.tif", f"../../metadata/*.{c}.tif"]
        for role, c in {"look_east": "E", "look_north": "N", "look_up": "U"}.items()
    },
    r".+\.h5": {
        role: ["geometryGeo.h5", "inputs/geometryGeo.h5", "geo_geometryRadar.h5"]
        for role in ("incidence", "azimuth")
    },
}
