"""Regions alone. Averages over every form of them are in gia/test_footprints.py."""

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose

from terracal.geo.regions import as_region, region_quadrature

FRACTIONS = xr.DataArray([[0, 0.5], [1, -0.2]], {"lat": [0, 1], "lon": [0, 1]})


def test_the_area_under_a_slanted_edge():
    weights = region_quadrature(as_region([[0, 0], [60, 0], [60, 60]], "triangle"), 2.0)[2]
    assert_allclose(weights.sum(), 1 - np.cos(np.pi / 3), rtol=1e-7)


@pytest.mark.parametrize(
    "spec, message",
    [
        ((0, 10, 50, 40), "south below north"),
        ((0, 0, 0, 10), "west not east"),
        ([[0, 0], [10, 120], [20, 0]], "swapped"),
        ([[0, 0], [10, 10]], "three rows"),
        ([[0, 0], [10, 10], [20, 20]], "no area"),
        ([[0, 0], [10, np.nan], [20, 0]], "NaN"),
        ("Greenland", "must be"),
        ({"type": "Point", "coordinates": [0, 0]}, "pass a Polygon"),
        (FRACTIONS, "true or false"),
        (FRACTIONS > 5, "false everywhere"),
    ],
)
def test_bad_regions(spec, message):
    with pytest.raises(ValueError, match=message):
        as_region(spec, "region")
