"""The usual spellings of the horizontal axes' names, in lower case."""

from typing import Literal

LONGITUDE = ("lon", "longitude", "long", "lng", "lons", "longitud")
LATITUDE = ("lat", "latitude", "lats", "latitud")
EASTING = ("x", "east", "easting")
NORTHING = ("y", "north", "northing")
# In degrees or not. The last ones are those of rotated poles, of WRF, and of images.
EASTWARD = (*LONGITUDE, *EASTING, "rlon", "west_east", "col", "column")
NORTHWARD = (*LATITUDE, *NORTHING, "rlat", "south_north", "row")


def geographic_axis(name: object) -> Literal["lon", "lat"] | None:
    """Return "lon" or "lat" if the name is a spelling of either, and otherwise None."""
    spelling = str(name).strip().lower()
    return "lon" if spelling in LONGITUDE else "lat" if spelling in LATITUDE else None
