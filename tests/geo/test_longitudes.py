import numpy as np
from hypothesis import example, given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from terracal.geo.sphere import lon_lat, unit_vectors, wrap


@given(lon=st.floats(-1080, 1080), west=st.floats(-360, 360))
@example(lon=np.nextafter(180, 0), west=-180)
@example(lon=180, west=-180)
@example(lon=-1e-20, west=0)
def test_wrapping_keeps_the_meridian_and_moves_only_what_it_must(lon, west):
    wrapped = wrap(lon, west)
    assert west <= wrapped <= west + 360
    assert_allclose(unit_vectors(wrapped, 0), unit_vectors(lon, 0), atol=1e-13)
    if west <= lon < west + 360:
        assert wrapped == lon


def test_wrapping_is_open_to_the_east_and_keeps_gaps_and_precision():
    wrapped = wrap(np.array([180, -180, 540, 359, np.nan], np.float32))
    np.testing.assert_array_equal(wrapped, [-180, -180, -180, -1, np.nan])
    assert wrapped.dtype == np.float32


def test_coordinates_survive_the_round_trip():
    assert_allclose(lon_lat(unit_vectors([350, 20], [-89, 45])), [[-10, 20], [-89, 45]])
