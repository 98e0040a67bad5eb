"""A common origin for all sources, and conversion to and from longitude and latitude."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from ..geo.projection import Origin, as_origin, centre_of, project, unproject
from .labels import as_array, is_unnamed, paired
from .observations import COMPONENTS, observations
from .stations import ERRORS_OF, merged_repeats
from .units import CHOICES, factor, parse_units, units_of

type Source = xr.Dataset | pd.DataFrame  # observations, or a table of stations


def to_lonlat(east: Any, north: Any, origin: object) -> tuple[Any, Any]:
    """Convert metres east and north to longitude and latitude.

    Parameters
    ----------
    east, north
        In metres. Numbers, arrays or DataArrays, such as a fit's draws of a source's position.
    origin
        What they are measured from: the model, the dict of sources that it was given, one scene,
        or (longitude, latitude) in degrees.

    Returns
    -------
    lon, lat
        In degrees, of the same kind and shape as `east` and `north`. Longitudes on both sides of
        the 180th meridian run on past it, so that their mean and quantiles are right.

    Examples
    --------
    >>> import terracal as tc
    >>> lon, lat = tc.to_lonlat(1000, -2000, origin=(-155.28, 19.40))
    >>> print(f"{lon:.4f}, {lat:.4f}")
    -155.2705, 19.3819
    """
    east, north = (np.asarray(v) if isinstance(v, list | tuple) else v for v in (east, north))
    if isinstance(east, xr.DataArray) and isinstance(north, xr.DataArray):
        east, north = (x * factor(units_of(x), "m", "A position") for x in (east, north))
    lon, lat = unproject(east, north, _required_origin(origin))
    valid_lon = np.ravel(lon)[~np.isnan(np.ravel(lon))]
    for side in (1, -1):
        if (side * valid_lon >= 180).all() and (side * valid_lon > 180).any():
            lon = lon - side * 360
    if not (isinstance(lon, xr.DataArray) and isinstance(lat, xr.DataArray)):
        return lon, lat
    return (
        lon.drop_attrs(deep=False).rename("lon").assign_attrs(units="degrees_east"),
        lat.drop_attrs(deep=False).rename("lat").assign_attrs(units="degrees_north"),
    )


def to_local(lon: ArrayLike, lat: ArrayLike, origin: object) -> tuple[np.ndarray, np.ndarray]:
    """Convert longitude and latitude to metres east and north: the inverse of `to_lonlat`.

    Parameters
    ----------
    lon, lat
        Numbers or arrays, in degrees.
    origin
        What to measure from: a model, the dict of sources that it was given, one scene, or
        (longitude, latitude) in degrees.

    Returns
    -------
    east, north
        In metres. Numbers or NumPy arrays, of the shape of `lon` and `lat`.

    Examples
    --------
    >>> import terracal as tc
    >>> east, north = tc.to_local(-155.27, 19.41, origin=(-155.28, 19.40))
    >>> print(f"{east:.0f} m east, {north:.0f} m north")
    1050 m east, 1107 m north
    """
    lon, lat = _broadcast_pair(as_array(lon, "lon"), as_array(lat, "lat"), "lat")
    if (np.abs(lat) > 90).any():
        raise ValueError("A latitude is beyond ±90°. Pass longitude first, then latitude.")
    x = project(lon.ravel(), lat.ravel(), _required_origin(origin))
    return x[:, 0].reshape(lon.shape)[()], x[:, 1].reshape(lon.shape)[()]


def _broadcast_pair(first: xr.DataArray, second: xr.DataArray, name: str) -> tuple[np.ndarray, ...]:
    """Broadcast two arrays: by label and by dimension name if both have those."""
    if first.coords and second.coords:
        new = [dim for dim in second.dims if dim not in first.dims and not is_unnamed(dim)]
        first = first.expand_dims({dim: second[dim].values for dim in new}).transpose(..., *new)
        return first.values, paired(second, first, name).values
    return np.broadcast_arrays(first.values, second.values)


def _required_origin(holder: object) -> Origin:
    if isinstance(holder, tuple | list | np.ndarray):
        return as_origin(holder)
    if isinstance(holder, xr.Dataset | xr.DataArray | xr.DataTree):
        origin = holder.attrs.get("origin")
    elif isinstance(holder, Mapping):
        origin = origin_of(holder)
    else:
        origin = getattr(holder, "origin", None)
    if origin is None:
        raise ValueError(
            f"This {type(holder).__name__} does not say where its origin is. Pass a model or "
            "sources that were read from files, or (longitude, latitude)."
        )
    return as_origin(origin)


def _source_origin(source: Source) -> Origin | None:
    if isinstance(source, pd.DataFrame) and {"lon", "lat"} <= set(source.columns) and len(source):
        return centre_of(source["lon"].to_numpy(float), source["lat"].to_numpy(float))
    if isinstance(source, xr.Dataset) and "origin" in source.attrs:
        return as_origin(source.attrs["origin"])
    return None


def origin_of(sources: Mapping[str, Source]) -> Origin | None:
    """Return the origin that the user chose, else the first scene's, else the stations' centre."""
    scenes_first = sorted(sources.items(), key=lambda item: isinstance(item[1], pd.DataFrame))
    origins = {name: origin for name, source in scenes_first if (origin := _source_origin(source))}
    chosen = {name: at for name, at in origins.items() if sources[name].attrs.get("origin_chosen")}
    if len(set(chosen.values())) > 1:
        raise ValueError(f"The sources were given different origins, {chosen}. Give them one.")
    return next(iter((chosen or origins).values()), None)


def share_origin(sources: Mapping[str, Source]) -> dict[str, Source]:
    """Move the sources to one origin, and split each table of stations into its components."""
    origin = origin_of(sources)
    if origin is None:
        return dict(sources)
    origins = {name: _source_origin(source) for name, source in sources.items()}
    unplaced = [n for n, at in origins.items() if at is None and isinstance(sources[n], xr.Dataset)]
    chosen = any(getattr(s, "attrs", {}).get("origin_chosen") for s in sources.values())
    if unplaced and not chosen:
        raise ValueError(
            f"Source {unplaced[0]!r} is in local coordinates, and the others were placed by "
            "longitude and latitude. Say where its (0, 0) is: read a scene with origin=(lon, lat)."
        )
    shared: dict[str, Source] = {}
    for name, source in sources.items():
        if isinstance(source, pd.DataFrame) and origins[name]:
            parts = _split_components(name, source, origin)
            if clash := set(parts) & set(sources):
                raise ValueError(f"The stations {name!r} need the name {clash.pop()!r}. Rename it.")
            shared |= parts
        else:
            shared[name] = move_origin(source, origin) if isinstance(source, xr.Dataset) else source
    return shared


def move_origin(source: xr.Dataset, origin: Origin | None) -> xr.Dataset:
    """Return the observations about another origin, or unchanged if either origin is None."""
    old_origin = _source_origin(source)
    if old_origin is None or origin is None or old_origin == tuple(origin):
        return source
    old = source["x"].transpose("point", "axis")
    if "lon" in source.coords and "lat" in source.coords:
        lon, lat = source["lon"].to_numpy(), source["lat"].to_numpy()
    else:
        lon, lat = unproject(old.to_numpy()[:, 0], old.to_numpy()[:, 1], old_origin)
    x = project(lon, lat, origin)
    return source.assign_coords(x=(old.dims, x, old.attrs)).assign_attrs(origin=tuple(origin))


def placed(source: xr.Dataset, lon: np.ndarray, lat: np.ndarray, origin: Origin) -> xr.Dataset:
    """Record where on Earth the observations are."""
    source["x"].attrs["units"] = "m"
    return source.assign_coords(
        lon=("point", lon, {"units": "degrees_east"}),
        lat=("point", lat, {"units": "degrees_north"}),
    ).assign_attrs(origin=origin)


def _split_components(name: str, stations: pd.DataFrame, origin: Origin) -> dict[str, xr.Dataset]:
    """Return a source per component, since each has its own offset from the reference frame."""
    units = parse_units(stations.attrs.get("units"))
    if units is None or units.length == "rad" or not set(ERRORS_OF) & set(stations):
        raise ValueError(
            f"The stations {name!r} need a column rate, east or north, and units. Read them with "
            f"tc.read_stations(path, units=...), with one of {CHOICES}."
        )
    stations = merged_repeats(stations)
    lon, lat = stations["lon"].to_numpy(float), stations["lat"].to_numpy(float)
    x = project(lon, lat, origin)
    parts = {}
    for look, component, column in zip(np.eye(3), COMPONENTS, ERRORS_OF, strict=True):
        if column not in stations or stations[column].isna().all():
            continue
        values = stations[column].to_numpy(float) * units.metres
        sd = stations.get(ERRORS_OF[column])
        present = ~np.isnan(values)
        errors = None if sd is None else sd.to_numpy(float)[present] * units.metres
        heights = (
            stations["elevation"].to_numpy(float)[present] if "elevation" in stations else None
        )
        source = observations(
            x[present],
            values[present],
            look=look,
            sd=errors,
            units=units.called("m"),
            elevation=heights,
            merge_repeats=False,
        )
        names = np.array(stations.get("name", stations.index), dtype=str)[present]
        source = source.assign_coords(station=("point", names))
        parts[f"{name}_{component}"] = placed(source, lon[present], lat[present], origin)
    return parts
