"""The look vector at a scene's pixels, from the user's arguments and the file's geometry."""

import os
from collections.abc import Collection, Mapping

import numpy as np

from ...geo.projection import LOCAL, centre_of, project
from ..files import split_layer
from .formats import MINTPY_COMPONENT
from .geometry import COMPONENTS, CONVENTIONS, Values, across_swath, convention_of, is_from_orbit
from .layers import Pixels, open_layer
from .rasters import roles_in

AXES = ["east", "north", "up"]
_MAX_WIDTH = 100e3  # m across the track for one incidence, which is then 3° off at either edge
_SAMPLE_SIZE = 10_000


def look_vectors(pixels: Pixels, given: Mapping[str, object]) -> np.ndarray:
    """Return one look vector, (3,), or one for each pixel."""
    scene = pixels.scene
    named = "=, ".join(given)
    # A processor's geometry can be trusted, but people and their tables mix up directions.
    in_doubt = bool({"heading", "azimuth"} & set(given)) or (
        scene.is_list and "heading" in scene.layers
    )
    if list(given) == ["look"]:
        given, in_doubt = _split_look(given["look"], scene.shape)
    if (convention := convention_of(given, scene.layers)) is None:
        raise ValueError(
            "Give the geometry one way: look=, or both incidence= and heading= or azimuth=, "
            f"or both lv_theta= and lv_phi=. It was given as {named}=."
        )
    if scene.format is MINTPY_COMPONENT and convention != COMPONENTS:
        raise ValueError(f"{scene.file}: {scene.format.hints['look']}. If it is one, rename it.")
    parts = [pixels.layer(role, given.get(role, scene.layers.get(role))) for role in convention]
    add_half_turn = (
        convention[0] == "heading" and scene.looks_left and not _is_reversed(parts[0], scene.flight)
    )
    try:
        look = CONVENTIONS[convention](parts[0] + 180 * add_half_turn, *parts[1:])
    except ValueError as error:
        raise ValueError(f"{scene.file}: {error}.") from None
    if look.ndim == 1 and np.isnan(look).any():
        raise ValueError(f"{scene.file}: its geometry is NaN. Give numbers for {named}=.")

    sample = look.reshape(-1, 3)[:: 1 + look.size // _SAMPLE_SIZE]
    latitude = pixels.lonlat(pixels.index[:1])[1][0] if pixels.is_placed else 0
    if in_doubt and not is_from_orbit(sample, latitude):
        raise ValueError(
            f"{scene.file}: with its {convention[0]} at {np.nanmedian(parts[0]):g}, the radar "
            "looks north or south, as no satellite in a polar orbit does here. heading= is the "
            "direction of flight, near -12 or -168; azimuth= is ISCE's and MintPy's angle, near "
            "102 or -102; look= is (east, north, up). For an aircraft or an inclined orbit, name "
            "its parts: look={'east': ..., 'north': ..., 'up': ...}."
        )
    from_file = "incidence" not in given
    if (
        convention[1] == "incidence"
        and np.ndim(parts[1]) == 0
        and not (scene.is_list and from_file)
    ):
        if from_file and scene.swath and look.ndim == 1:
            centre, radius_ratio = scene.swath
            return across_swath(look, project(*pixels.lonlat(pixels.index), centre), radius_ratio)
        _require_narrow(pixels, np.nanmedian(sample, axis=0), from_file)
    return look


def _require_narrow(pixels: Pixels, look: np.ndarray, from_file: bool) -> None:
    """Refuse a scene too wide for one incidence. The file's holds at its uncropped middle."""
    scene = pixels.scene
    index = pixels.index[:: 1 + len(pixels.index) // _SAMPLE_SIZE]
    middle = np.ravel_multi_index([size // 2 for size in scene.shape], scene.shape)
    index = np.append(index, middle if from_file else pixels.index[-1])
    if scene.crs == LOCAL:
        x = np.column_stack(pixels.position(index))
    else:
        lon, lat = pixels.lonlat(index)
        x = project(lon, lat, centre_of(lon, lat))
    across = (x - x[-1]) @ look[:2] / np.hypot(*look[:2])
    width = 2 * abs(across).max() if from_file else np.ptp(across)
    if width > _MAX_WIDTH:
        raise ValueError(
            f"{scene.file}: one incidence cannot serve {width / 1e3:.0f} km across the track, over "
            f"which it changes by about {width / 16e3:.0f}°. Pass the product's geometry, as look= "
            "or incidence= with a raster, or lv_theta= and lv_phi=. Or crop with region= and give "
            "the incidence= there. To use one direction all the same, pass "
            f"look={tuple(look.round(4).tolist())}."
        )


def _split_look(look: object, shape: tuple[int, ...]) -> tuple[dict[str, object], bool]:
    """Split ``look=`` into layers by role, and tell whether only their order gave those roles."""
    if isinstance(look, str | os.PathLike):
        raster = open_layer("look", split_layer(look)[0])
        maps = {role: name for name, role in roles_in(raster).items()}
        if convention := convention_of((), maps):
            return {role: f"{raster.path}:{maps[role]}" for role in convention}, False
        if not raster.numbered or len(raster.names) != 3:
            file, part = raster.path.name, maps.get("incidence", "NAME")
            raise ValueError(
                f"look={file!r} holds {raster.names}, which is not plainly a whole geometry. "
                f"Name each part, as in incidence='{file}:{part}', with heading= or azimuth=."
            )
        look = [f"{raster.path}:{name}" for name in raster.names]
    if isinstance(look, Mapping) and set(look) == set(AXES):
        return {f"look_{axis}": look[axis] for axis in AXES}, False
    if isinstance(look, np.ndarray) and look.shape == (*shape, 3):
        look = np.moveaxis(look, -1, 0)
    if isinstance(look, Mapping) or not isinstance(look, Collection) or len(look) != 3:
        raise ValueError("look= must be (east, north, up): three numbers, arrays or files.")
    return dict(zip(COMPONENTS, look, strict=True)), True


def _is_reversed(heading: Values, flight: float | None) -> bool:
    """Tell whether 180° were already added to a heading, as is usual for a left-looking radar."""
    return flight is not None and bool(np.nanmean(np.cos(np.radians(heading - flight))) < 0)
