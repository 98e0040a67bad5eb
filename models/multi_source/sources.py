"""The user's sources, checked together and put into the units of their forward models."""

from collections.abc import Iterable, Mapping

import numpy as np
import pandas as pd
import xarray as xr

from ..emulation.emulator import Emulator, surrogate_of
from ..prepare.coordinates import in_terms_of, synonyms
from ..prepare.measurements import in_units
from ..prepare.observations import at_places, checked, east_first, in_lengths, in_metres
from ..prepare.origins import share_origin
from ..prepare.places import located, positions
from ..prepare.units import factor, units_of
from .layout import distinct_rows
from .mean.bodies import Forward, bodies_in, takes_elevations
from .mean.forward_models import ForwardModels

type Sources = dict[str, xr.Dataset]
type GivenSources = Mapping[str, xr.Dataset | pd.DataFrame]  # a table is of stations

MIN_OBSERVATIONS = 3
_MAX_TILT = 0.1  # rad: far beyond what rock bears elastically
_MAX_METRES = 20.0  # in all, or in a year: more than most points move in any earthquake


def checked_sources(sources: object) -> Sources:
    """Return the sources by name, about one origin, with a table of stations as its components."""
    if isinstance(sources, xr.Dataset):
        sources = {"source": sources}
    if not isinstance(sources, Mapping) or not sources:
        raise ValueError("Give the sources as a dict by name: {'asc': tc.observations(x, value)}.")
    clean = {str(n): checked(x, f"Source {n!r}") for n, x in share_origin(sources).items()}
    without_errors = {name: s["value"].values for name, s in clean.items() if "sd" not in s}
    for name, values in without_errors.items():
        if len(values) < MIN_OBSERVATIONS:
            raise ValueError(
                f"Source {name!r} has only {len(values)} values; it needs 3 or more, or known "
                "errors (sd=)."
            )
        if is_constant(values):
            raise ValueError(
                f"Source {name!r} is constant: every value is {values[0]:g}. Check that the right "
                "column was read, and that no-data values are NaN."
            )
    dimensions = {name: source.sizes["axis"] for name, source in clean.items()}
    if len(set(dimensions.values())) > 1:
        raise ValueError(f"The sources' x differ in their number of columns: {dimensions}.")
    return clean


def check_elevations(sources: Sources, models: ForwardModels) -> None:
    """Refuse a source without elevations, which would lie at 0, perhaps far below the others."""
    of_bodies = [name for name in sources if takes_elevations(models.of(name))]
    lacking = [name for name in of_bodies if "elevation" not in sources[name]]
    if 0 < len(lacking) < len(of_bodies):
        raise ValueError(
            f"Source {lacking[0]!r} has no elevation, unlike others. Give it one, by elevation= in "
            "tc.read_insar or tc.observations, or drop the others'."
        )


def is_constant(values: np.ndarray) -> bool:
    return bool(np.ptp(values) <= 1e-12 * abs(values).max())


def in_model_units(sources: Sources, models: ForwardModels) -> Sources:
    """Convert to metres for built-in bodies and for tilt, and to an emulator's units for that.

    The units of a user's function are unknown, so its sources must agree among themselves.
    """
    has_tilt = any("tilt" in source for source in sources.values())
    converted = {}
    for name, source in sources.items():
        forward, label = models.of(name), f"Source {name!r}"
        if has_tilt or bodies_in(forward):
            source = in_metres(source, label)
            _check_size(source, label, is_elastic=bool(bodies_in(forward)))
        elif isinstance(forward, Emulator):
            source = _in_terms_of_emulator(source, forward)
            source = in_units(source, units_of(surrogate_of(forward).grid.template), label)
        converted[name] = source

    first = next(iter(converted.values()))
    converted = {name: _with_axes_of(source, first) for name, source in converted.items()}
    for variable in "value", "x":
        stated = {n: units for n, s in converted.items() if (units := units_of(s[variable]))}
        lengths = [
            units.replace("rad", "m", 1) if "tilt" in converted[n] else units
            for n, units in stated.items()
        ]
        if not all(_are_same(units, lengths[0]) for units in lengths):
            remedy = "Use m with rad, or m/yr with rad/yr." if has_tilt else "Convert them to one."
            raise ValueError(f"The sources differ in units of {variable}: {stated}. {remedy}")
    return converted


def as_place(given: object, fitted: xr.Dataset, forward: Forward, label: str) -> xr.Dataset:
    """Return new points, or observations, in the axes and the units of a fitted source."""
    if isinstance(given, xr.Dataset):
        place = east_first(given.transpose("point", ...))
    else:
        place = at_places(positions(given, label), on_the_ground=bool({"look", "tilt"} & {*fitted}))
    shape = place["x"].shape
    if shape[1] != fitted.sizes["axis"]:
        raise ValueError(f"{label} have shape {shape}, not (m, {fitted.sizes['axis']}).")
    if (bad := np.flatnonzero(~np.isfinite(place["x"].values).all(1))).size:
        raise ValueError(f"{label} have {place['x'].values[bad[0]]} at row {bad[0]}.")
    if isinstance(forward, Emulator):
        place = _in_terms_of_emulator(place, forward)
    if bodies_in(forward):
        values = {"value": place["value"].variable} if "value" in place else {}
        place = in_metres(place.drop_vars(values), label).assign(values)
    else:
        place = _with_axes_of(place, fitted)
    place = in_lengths(place, units_of(fitted["x"]), label) if "box_size" in place.coords else place
    x = place["x"].dims, in_terms_of(place["x"], fitted["x"]), fitted["x"].attrs
    place = place.assign_coords(x=x)
    has_same_quantity = "value" in place and ("tilt" in fitted or "tilt" not in place)
    return in_units(place, units_of(fitted["value"]), label) if has_same_quantity else place


def _with_axes_of(source: xr.Dataset, other: xr.Dataset) -> xr.Dataset:
    """Put the columns of ``x`` in another source's order, if both name them alike."""
    labels, wanted = list(source["axis"].values), list(other["axis"].values)
    labels = [synonyms(labels, wanted).get(label, label) for label in labels]
    is_permuted = labels != wanted and sorted(map(str, labels)) == sorted(map(str, wanted))
    return source.isel(axis=[labels.index(label) for label in wanted]) if is_permuted else source


def _in_terms_of_emulator(source: xr.Dataset, emulator: Emulator) -> xr.Dataset:
    """Give ``x`` the order, the units and the epochs of an emulator's coordinates."""
    grid = surrogate_of(emulator).grid
    axes = [axis for axis in grid.axes() if axis != "component"]
    is_numeric = all(grid.template[axis].dtype.kind in "iuf" for axis in axes)
    if len(axes) != source.sizes["axis"] or not is_numeric:
        return source
    if "box_size" in source.coords:
        source = in_lengths(source, units_of(grid.template[axes[0]]), "The boxes")
    only_x = source.drop_vars(set(source.variables) - {"x", "axis"})
    places = located(only_x, grid.template, axes)
    units = {units_of(grid.template[axis]) or units_of(source["x"]) for axis in axes}
    attrs = {"units": units.pop()} if len(units) == 1 and None not in units else {}
    x = ("point", "axis"), np.column_stack([places[axis] for axis in axes]), attrs
    return source.drop_vars("axis", errors="ignore").assign_coords(x=x)


def _are_same(units: str, other: str) -> bool:
    try:
        return factor(units, other, "") == 1
    except ValueError:
        return False


def _check_size(source: xr.Dataset, label: str, is_elastic: bool) -> None:
    """Refuse values that can only be in smaller units than they are said to be."""
    sizes, units = abs(source["value"].values), units_of(source["value"])
    if "tilt" in source and sizes.max() > _MAX_TILT:
        raise ValueError(
            f"{label} reaches a tilt of {sizes.max():g} rad. If it is in microradians, say so with "
            "units='microrad'."
        )
    if is_elastic and units and (size := np.quantile(sizes, 0.95)) > _MAX_METRES:
        raise ValueError(
            f"{label} moves by {size:,.0f} {units}, which is too much for elastic rock. Check "
            "units=, and that the right column or band was read. If it is true, give the source "
            "without units, as tc.observations(x, value) in metres."
        )


def column(sources: Iterable[xr.Dataset], name: str, absent: float = np.nan) -> np.ndarray:
    """Return a variable at every observation, with ``absent`` for the sources that lack it."""
    parts = [s[name].values if name in s else np.full(s.sizes["point"], absent) for s in sources]
    return np.concatenate(parts).astype(float)


def is_sparse(source: xr.Dataset) -> bool:
    """Return whether a source has known errors, and too little variety to tell bias from signal."""
    values = source["value"].values
    return "sd" in source and (count_places(source) < MIN_OBSERVATIONS or is_constant(values))


def count_places(source: xr.Dataset) -> int:
    return len(distinct_rows(source["x"].values)[0])


def length_units(source: xr.Dataset) -> str:
    """Return the units of ``x``. Observations with a direction are in metres by default."""
    has_direction = "look" in source or "tilt" in source
    return source["x"].attrs.get("units", "m" if has_direction else "")
