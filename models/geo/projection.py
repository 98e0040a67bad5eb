"""Conversion between longitude and latitude, and metres on a local tangent plane to WGS 84.

This is the ellipsoidal orthographic projection (EPSG method 9840). It has a closed form both ways,
so it needs no optional package and takes a second for ten million pixels.
"""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from ..core.messages import optional
from .sphere import wrap

type Origin = tuple[float, float]

LONLAT = "EPSG:4326"
LOCAL = "local"  # in place of a reference system: metres east and north of an origin
MAX_REACH = 1_500_000.0  # m; distances from the origin are 1% short there, and 0.004% at 100 km
_RADIUS = 6_378_137.0
_ECCENTRICITY2 = 6.694_379_990_14e-3
_BLOCK = 1 << 15  # points at a time, which keeps the temporaries in the cache


def _meridian_plane(lat: float | np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the distance from the Earth's axis, and the height above the equatorial plane."""
    sin = np.sin(np.radians(lat))
    prime_vertical_radius = _RADIUS / np.sqrt(1 - _ECCENTRICITY2 * sin**2)
    radial = prime_vertical_radius * np.cos(np.radians(lat))
    return radial, prime_vertical_radius * (1 - _ECCENTRICITY2) * sin


def project(lon: np.ndarray, lat: np.ndarray, origin: Origin) -> np.ndarray:
    """Project longitudes and latitudes (n,) orthographically, to metres east and north (n, 2)."""
    radial0, z0 = _meridian_plane(origin[1])
    sin0, cos0 = np.sin(np.radians(origin[1])), np.cos(np.radians(origin[1]))
    x = np.empty((len(lon), 2))
    for start in range(0, len(lon), _BLOCK):
        block = slice(start, start + _BLOCK)
        radius, z = _meridian_plane(lat[block])
        dlon = np.radians(lon[block] - origin[0])
        # The offset from the origin: east, away from the Earth's axis, and along that axis.
        east = radius * np.sin(dlon)
        d_radial = radius * np.cos(dlon) - radial0
        dz = z - z0
        far = east**2 + d_radial**2 + dz**2 > MAX_REACH**2
        if far.any():
            k = start + int(np.argmax(far))
            raise ValueError(
                f"The point at longitude {lon[k]:g}, latitude {lat[k]:g} is more than "
                f"{MAX_REACH / 1e3:,.0f} km from the origin ({origin[0]:g}, {origin[1]:g}), too "
                "far for a flat Earth. Check the order of longitude and latitude, or keep one "
                "area with region=."
            )
        x[block, 0], x[block, 1] = east, cos0 * dz - sin0 * d_radial
    return x


def unproject(east: np.ndarray, north: np.ndarray, origin: Origin) -> tuple[np.ndarray, np.ndarray]:
    """Invert `project`: return the longitude and latitude, as the same kind of array as given."""
    radial0, z0 = _meridian_plane(origin[1])
    sin0, cos0 = np.sin(np.radians(origin[1])), np.cos(np.radians(origin[1]))
    radial, z = radial0 - sin0 * north, z0 + cos0 * north
    # Drop from the plane, along the origin's vertical, to the ellipsoid: a quadratic.
    stretch = 1 / (1 - _ECCENTRICITY2)
    a = cos0**2 + stretch * sin0**2
    b = radial * cos0 + stretch * z * sin0
    c = east**2 + (sin0**2 + stretch * cos0**2) * north**2
    drop = c / (b + np.sqrt(b**2 - a * c))
    radial, z = radial - drop * cos0, z - drop * sin0
    lon = origin[0] + np.degrees(np.arctan2(east, radial))
    return lon, np.degrees(np.arctan2(stretch * z, np.hypot(east, radial)))


def centre_of(lon: np.ndarray, lat: np.ndarray) -> Origin:
    """Return the middle of the points' extent, also across the date line. 180° east stays east."""
    if np.ptp(lon) > 180:
        opposite = lon == lon[0] + 180
        lon = wrap(lon, lon[0] - 180)
        lon[opposite] += 360
    middle = (lon.min() + lon.max()) / 2
    middle = middle if abs(middle) <= 180 else wrap(middle)
    return round(float(middle), 4), round(float((lat.min() + lat.max()) / 2), 4)


def as_origin(origin: Iterable[float]) -> Origin:
    try:
        lon, lat = (float(part) for part in origin)
    except (TypeError, ValueError):
        lon = lat = np.nan
    if not (abs(lon) <= 360 and abs(lat) <= 90):
        raise ValueError(f"origin={origin!r} must be (longitude, latitude), in degrees.")
    return lon, lat


def region_mask(
    lon: np.ndarray,
    lat: np.ndarray,
    region: Sequence[float] | None,
    file: str,
    margin: Sequence[float] = (0, 0),
) -> np.ndarray:
    """Flag the points within (west, east, south, north), widened by a (lon, lat) margin."""
    if region is None:
        return np.ones(len(lon), dtype=bool)
    try:
        west, east, south, north = (float(edge) for edge in region)
    except (TypeError, ValueError):
        west = east = south = north = np.nan
    if not (-90 <= south < north <= 90 and np.isfinite(east - west)):
        raise ValueError(f"region={region!r} must be (west, east, south, north), in degrees.")
    limit = east if east >= west else wrap(np.array(east), west)
    within = wrap(lon, west - margin[0]) <= limit + margin[0]
    within &= (lat >= south - margin[1]) & (lat <= north + margin[1])
    if not within.any():
        raise ValueError(
            f"{file} has no data within region={tuple(region)}, which is (west, east, south, "
            f"north). It spans ({lon.min():g}, {lon.max():g}, {lat.min():g}, {lat.max():g})."
        )
    return within


def is_geographic(crs: str) -> bool:
    return crs == LONLAT or _system(crs).is_geographic


def system_name(crs: str) -> str:
    name = _system(crs).name
    return crs[:80] if name == "unknown" else name


def coordinate_scale(x: np.ndarray, y: np.ndarray, crs: str, file: str, in_km: bool) -> float:
    """Return the factor from a file's coordinates to the units of the user's reference system.

    They are taken for kilometres if only then do they lie in the system's area of use, and they
    cannot be degrees.
    """
    may_be_degrees = np.abs(x).max() <= 360 and np.abs(y).max() <= 90
    extent = max(np.ptp(x), np.ptp(y))
    distance = max(np.abs(x).max(), np.abs(y).max())
    if crs == LOCAL and may_be_degrees and not in_km and 0 < extent < min(10, distance / 5):
        raise ValueError(
            f"{file}: coordinates such as ({x[0]:g}, {y[0]:g}) span under 10 m, so they are hardly "
            "local metres. If they are degrees, pass crs='EPSG:4326'."
        )
    if crs in (LOCAL, LONLAT):
        return 1e3 if in_km and crs == LOCAL else 1.0
    system = _system(crs)
    if system.is_geographic:
        return 1.0
    per_km = 1e3 / system.axis_info[0].unit_conversion_factor
    area = system.area_of_use
    if area is None and (code := system.to_epsg()):
        area = _system(code).area_of_use
    if in_km or area is None:
        return per_km if in_km else 1.0

    def is_within(scale: float, margin: float) -> bool:
        lon, lat = transform(scale * np.median(x), scale * np.median(y), crs, LONLAT)
        width = (area.east - area.west) % 360 or 360
        # A northern UTM zone serves south of the equator too, with negative northings.
        south = -80 if system.utm_zone and np.median(y) < 0 else area.south
        return bool(
            south - margin <= lat <= area.north + margin
            and (lon - area.west + margin) % 360 <= width + 2 * margin
        )

    is_small = distance <= 20_000
    if is_within(1, 0 if is_small else 10):
        return 1.0
    if is_small and is_within(per_km, 1) and not may_be_degrees:
        return per_km
    raise ValueError(
        f"{file}: coordinates such as ({x[0]:.8g}, {y[0]:.8g}) lie outside the area where "
        f"{system.name} is used. Check crs=. If north comes first, say so with columns=; if they "
        "are kilometres, put (km) in their headers."
    )


def degrees_of(x: np.ndarray, y: np.ndarray, crs: str, file: str) -> tuple[np.ndarray, np.ndarray]:
    """Convert a file's coordinates to longitude and latitude, and check that they are on Earth."""
    lon, lat = transform(x, y, crs, LONLAT)
    if not (np.abs(lon).max() <= 540 and np.abs(lat).max() <= 90):
        raise ValueError(
            f"{file}: its coordinates, such as ({x[0]:g}, {y[0]:g}), are not on Earth in its "
            "coordinate system. Pass the right crs=."
        )
    return lon, lat


def utm_crs(zone: int, south: bool) -> str:
    return f"EPSG:{(32700 if south else 32600) + zone}"


def as_crs(crs: object) -> str:
    return LONLAT if str(crs).upper() in (LONLAT, "4326") else str(crs)


def _system(crs: str | int) -> Any:
    pyproj = optional("pyproj", "geo", "Reading projected coordinates")
    try:
        return pyproj.CRS(crs)
    except pyproj.exceptions.CRSError:
        raise ValueError(
            f"crs={str(crs)[:60]!r} is not known. Pass a code such as 'EPSG:32605', or for a scene "
            "'local', for metres east and north."
        ) from None


def transform(
    x: np.ndarray, y: np.ndarray, source: str, target: str
) -> tuple[np.ndarray, np.ndarray]:
    """Transform coordinates to another reference system, with east or longitude first."""
    if source == target:
        return x, y
    pyproj = optional("pyproj", "geo", "Reading projected coordinates")
    try:
        return pyproj.Transformer.from_crs(source, target, always_xy=True).transform(x, y)
    except pyproj.exceptions.ProjError as error:
        raise ValueError(
            f"Coordinates in {source[:60]!r} cannot be converted to {target[:60]!r}. Pass crs= "
            "with a code such as 'EPSG:32605', or 'local' for metres east and north."
        ) from error
