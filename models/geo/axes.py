"""What people call the horizontal axes, in lower case."""

from typing import Literal

LONGITUDE = ("lon", "longitude", "long", "lng", "lons", "longitud")
LATITUDE = ("lat", "latitude", "lats", "latitud")
# In degrees or not. The last ones are those of rotated poles, of WRF, and of images.
EASTWARD = (*LONGITUDE, "x", "east", "easting", "rlon", "west_east", "col", "column")
NORTHWARD = (*LATITUDE, "y", "north", "northing", "rlat", "south_north", "row")


def geographic_axis(name: object) -> Literal["lon", "lat"] | None:
    """Which of the two a name spells, if either."""
    spelling = str(name).strip().lower()
    return "lon" if spelling in LONGITUDE else "lat" if spelling in LATITUDE else None
