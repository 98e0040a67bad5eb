"""One source's observations, checked and in one layout."""

from collections.abc import Mapping
from contextlib import suppress

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from ..core.messages import warn
from ..geo.axes import geographic_axis
from .coordinates import compass_order
from .covariances import matched_covariance
from .labels import TEXT, as_array, cells_of, matched, paired
from .measurements import in_units, measurements, require
from .places import positions
from .units import converted, factor, units_of

COMPONENTS = ["east", "north", "up"]
# The unit vectors that say what a source measures, each with its dimension and its labels.
DIRECTIONS = {"look": ("component", COMPONENTS), "tilt": ("horizontal", COMPONENTS[:2])}
BOX_MOMENTS = "box_xx", "box_xy", "box_yy"  # the covariance of a box's pixels' positions
_LENGTHS = {"x", "box_west", "box_south", "box_size", *BOX_MOMENTS}
# Look vectors are often published to two decimals.
_LOOK_TOLERANCE = 0.02
_RESERVED = {"x", "value", "sd", "weight", "covariance", "point", "axis", "station", *DIRECTIONS}


def observations(
    x: ArrayLike,
    value: ArrayLike,
    *,
    look: ArrayLike | None = None,
    tilt: ArrayLike | None = None,
    sd: ArrayLike | None = None,
    covariance: ArrayLike | None = None,
    weight: ArrayLike | None = None,
    units: str | None = None,
    elevation: ArrayLike | None = None,
    covariates: Mapping[str, ArrayLike] | None = None,
    merge_repeats: bool = True,
) -> xr.Dataset:
    """Gather one source's observations. Missing values are dropped, and counted in a warning.

    Arguments from pandas or xarray are paired by their labels, and their units are converted.

    Parameters
    ----------
    x : (n, p) or (n,) array
        Where each was made. For ``tc.mogi``, metres east and north.
    value : (n,) array
        What was observed; NaN or masked where nothing was. Unless it has ``units``, it is in the
        forward model's: for ``tc.mogi``, m or m/yr.
    look : (3,) or (n, 3) array, optional
        The unit vector (east, north, up) from the ground to the satellite, onto which a
        forward model's displacements are projected. One that points north or south, unlike a
        satellite's, must name its parts: ``{"east": ..., "north": ..., "up": ...}``.
    tilt : (2,) or (n, 2) array, optional
        In place of ``look``, for a tiltmeter: the unit vector (east, north) of its axis. ``value``
        is then the change in the ground's slope along it, in rad or rad/yr, and is positive where
        the ground rises in that direction.
    sd : float or (n,) array, optional
        Known standard errors, in ``value``'s units. A model estimates the noise of a source that
        has none.
    covariance : (n, n) array, optional
        In place of ``sd``, the known covariance of errors that are correlated, in the square of
        ``value``'s units. It follows any selection of the points.
    weight : float or (n,) array, optional
        The estimated noise variance is divided by it: the pixels in a quadtree cell, say.
    units : str, optional
        The units that ``value`` is in. By default, its ``attrs["units"]``.
    elevation : float or (n,) array, optional
        Metres above the level from which depths are to be measured, such as the sea. The
        built-in bodies are then that much deeper below each point.
    covariates : dict, optional
        Other quantities at each point, (n,) by name, in which a model may estimate a slope.
    merge_repeats : bool
        Whether rows that are equal in everything count once. False suits replicates that may tie.

    Returns
    -------
    xarray.Dataset
        ``value`` and whichever of ``look``, ``tilt``, ``sd`` and ``weight`` were given, along
        ``point``, with the coordinate ``x`` (point, axis). A ``covariance`` brings its ``sd``.

    Examples
    --------
    Uplift at three benchmarks, each with an error of 2 mm:

    >>> import terracal as tc
    >>> x = [[0, 0], [1500, 0], [0, 3000]]
    >>> source = tc.observations(x, [0.06, 0.031, 0.01], look=(0, 0, 1), sd=0.002, units="m")
    >>> source["x"].shape, source["sd"].values.tolist()
    ((3, 2), [0.002, 0.002, 0.002])
    """
    values = as_array(value, "value")
    points = positions(x, along=values.dims[0] if values.ndim else "point")
    if values.shape != points.shape[:1]:
        raise ValueError(
            f"value has shape {values.shape}, but x has {len(points)} points. Give one value "
            "per row of x; flatten an image with .ravel()."
        )
    # pandas keeps a table's units through arithmetic, so `units` overrides them.
    stated = units_of(values) or units
    if isinstance(value, xr.DataArray) and factor(stated, units, "value") != 1:
        raise ValueError(
            f"value is marked as in {stated!r}, but units is {units!r}. Leave out units, or if "
            "the mark is wrong, pass value.values."
        )
    if points.dims[0] in points.coords:
        rows = xr.zeros_like(points.isel(axis=0, drop=True)).drop_attrs(deep=False)
        values = rows.copy(data=paired(values, rows, "value").values)
    else:
        points = _by_row(points, values, "x")
    source = at_places(points, on_the_ground=look is not None or tilt is not None)
    source["value"] = "point", values.values
    if taken := _RESERVED.intersection(covariates or {}):
        raise ValueError(f"A covariate cannot be called {min(taken)!r}. Rename it.")
    columns = {"sd": sd, "weight": weight, "elevation": elevation} | dict(covariates or {})
    rows = values.drop_attrs(deep=False)
    for name, given in columns.items():
        if given is not None:
            elevation_units = "m" if isinstance(given, xr.DataArray) else ""
            wanted = {"sd": stated, "elevation": elevation_units}.get(name)
            source[name] = "point", matched(given, rows.assign_attrs(units=wanted), name).values
    for name, given in (("look", look), ("tilt", tilt)):
        if given is not None:
            source[name] = _direction(given, rows, name)
            source.coords[DIRECTIONS[name][0]] = DIRECTIONS[name][1]
    if covariance is not None:
        if sd is not None:
            raise ValueError(
                "Give sd or covariance, not both. Add sd² to the covariance's diagonal."
            )
        covariance = matched_covariance(covariance, rows.assign_attrs(units=stated), "covariance")
    source["value"].attrs = {"units": units or stated} if stated else {}
    source.attrs = {} if merge_repeats else {"merge_repeats": 0}
    return checked(source, "The source", covariance)


def at_places(points: xr.DataArray, on_the_ground: bool) -> xr.Dataset:
    """Return a new source with only ``x``, which keeps its units and its columns' names."""
    labels = points["axis"].values
    if on_the_ground and (order := compass_order(labels)):
        points, labels = points.isel(axis=order), labels[order]
    attrs = {key: points.attrs[key] for key in ("units", "calendar") if key in points.attrs}
    names = {"axis": list(map(str, labels))} if labels.dtype.kind in TEXT else {}
    return xr.Dataset(coords={"x": (("point", "axis"), points.values, attrs), **names})


def _by_row(array: xr.DataArray, rows: xr.DataArray, name: str) -> xr.DataArray:
    """Reorder an array's rows to match the labels of ``rows``, if that has any."""
    if not rows.coords:
        return array
    return array.isel({array.dims[0]: cells_of(array[:, 0], rows, name)})


def _direction(given: object, rows: xr.DataArray, name: str) -> xr.Variable:
    """Return one unit vector, or one for each row, with its components in the usual order."""
    vectors = as_array(given, name)
    dim, axes = DIRECTIONS[name]
    if vectors.ndim == 2 and (vectors.dims[0] == dim or vectors.dims[1] == rows.dims[0]):
        vectors = vectors.T
    if vectors.shape not in ((len(axes),), (len(rows), len(axes))):
        raise ValueError(
            f"{name} has shape {vectors.shape}. Give ({', '.join(axes)}), once or for each of the "
            f"{len(rows)} points."
        )
    vectors = _by_row(vectors, rows, name) if vectors.ndim == 2 else vectors
    order = compass_order(vectors[vectors.dims[-1]].values)
    values = vectors.values[..., order or slice(None)]
    if name == "look" and not order:
        east, north, up = values.reshape(-1, 3).T
        # GNSS components and along-track offsets are level or upright, and may point anywhere.
        if np.mean((abs(north) > abs(east)) & (up > 0.1) & (up < 0.99)) > 0.25:
            raise ValueError(
                "look points north or south, where a satellite's points east or west, except "
                "near a pole. Its order must be (east, north, up). If it is, say so by name: "
                "look={'east': ..., 'north': ..., 'up': ...}."
            )
    return xr.Variable(("point", dim)[-values.ndim :], values)


def is_scene(source: xr.Dataset) -> bool:
    """Tell whether a source is an image, as against GNSS stations or tiltmeters."""
    return "station" not in source.coords and "tilt" not in source


def covariates_of(source: xr.Dataset) -> list[str]:
    """List a source's other numeric variables along ``point``, to be averaged with its values."""
    numbers = (k for k, v in source.items() if v.dims == ("point",) and v.dtype.kind in "biuf")
    return [str(name) for name in numbers if name not in _RESERVED]


def east_first(source: xr.Dataset) -> xr.Dataset:
    """Put the labelled axes and components of a source on the ground in the usual order."""
    for dim in {"component", "horizontal", "axis"} & set(source.indexes):
        if set(DIRECTIONS) & set(source) and (order := compass_order(source[dim].values)):
            source = source.isel({dim: order})
    return source


def checked(source: object, label: str, covariance: np.ndarray | None = None) -> xr.Dataset:
    """Return a valid source without gaps and repeats. ``label`` begins any error message."""
    if not isinstance(source, xr.Dataset) or not {"x", "value"} <= set(source.variables):
        raise ValueError(
            f"{label} is a {type(source).__name__} without x and value. Make it with "
            "tc.observations(x, value)."
        )
    source = east_first(source.transpose("point", ...))
    is_placed = np.isfinite(source["x"].values).all(1)
    require(source, "x", is_placed, label, "Coordinates must be finite, not NaN.")
    if "elevation" in source:
        given = source["elevation"]
        heights = converted(given, units_of(given), "m", f"{label}: elevation")
        source = source.assign(elevation=("point", heights))
        require(
            source, "elevation", abs(heights) < 12_000, label, "It must be in metres, with no gaps."
        )
    if "look" in source and "tilt" in source:
        raise ValueError(f"{label} has both look and tilt. Make a source of each.")
    for name, (_, axes) in DIRECTIONS.items():
        if name in source:
            error = abs(np.linalg.norm(source[name].values, axis=-1) - 1)
            remedy = f"It must be a unit vector ({', '.join(axes)})."
            require(source, name, error <= _LOOK_TOLERANCE, label, remedy)
    if "look" in source:
        up = source["look"].values[..., 2]
        remedy = (
            "That points down, and look is from the ground to the satellite: negate it. If the "
            "values are positive away from the satellite, negate them too."
        )
        require(source, "look", (up > -0.1) | (up < -0.999), label, remedy)
    complete = measurements(source, label, covariance=covariance)
    if missing := int(source["value"].isnull().sum()):
        warn(f"{label} has {missing} missing values of {source.sizes['point']}; they are dropped.")
    return complete


def in_lengths(source: xr.Dataset, units: str | None, label: str) -> xr.Dataset:
    """Convert ``x``, and the sizes of any boxes of pixels."""
    if (scale := factor(units_of(source["x"]), units, f"{label}: x")) == 1:
        return source
    powers = {name: 2 if name in BOX_MOMENTS else 1 for name in source.coords if name in _LENGTHS}
    source = source.assign_coords({k: source[k].variable * scale**n for k, n in powers.items()})
    source["x"].attrs = {"units": units}
    return source


def in_metres(source: xr.Dataset, label: str) -> xr.Dataset:
    """Convert ``x`` to metres, and the values to m or m/yr; or for tilt, to rad or rad/yr."""
    if any(map(geographic_axis, source["axis"].values)):
        raise ValueError(f"{label} has x in degrees, not metres. Convert it with tc.to_local.")
    units = units_of(source.get("value"))
    source = in_lengths(source, "m", label)
    base = "rad" if "tilt" in source else "m"
    if units is None or units.split("/")[0].strip() == base:
        return source
    for wanted in base, f"{base}/yr":
        with suppress(ValueError):
            return in_units(source, wanted, label)
    raise ValueError(f"{label} is in {units!r}, which cannot be converted to {base} or {base}/yr.")
