import numpy as np
import pytensor
import pytensor.tensor as pt
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pytensor.gradient import verify_grad
from scipy.interpolate import RegularGridInterpolator

from terracal.ops.interpolation import bilinear
from terracal.ops.linalg.bilinear import interpolate, scatter
from terracal.priors.specs import INTERPRETED

RNG = np.random.default_rng(0)
X, Y = np.array([0.0, 0.1, 0.5, 2.0, 2.2, 3.0]), np.array([4.0, 3.0, 1.0, -1.0])
FIELD = RNG.normal(size=(len(Y), len(X)))
POINTS = RNG.uniform([-0.5, -1.5], [3.5, 4.5], (40, 2))


def reference(field, points, outside):
    read = RegularGridInterpolator((X, Y), field.T, bounds_error=False, fill_value=outside)
    return read(points)


@pytest.mark.parametrize("outside", [{}, {"outside": -7.0}])
def test_matches_scipy_on_uneven_descending_axes(outside):
    points = np.vstack([POINTS, [[0, 4], [3, -1], [0.5, 1]]])
    values = bilinear(FIELD, X, Y, points, **outside).eval(mode=INTERPRETED)
    np.testing.assert_allclose(values, reference(FIELD, points, outside.get("outside", 0.0)))


def test_edge_takes_the_nearest_value():
    values = bilinear(FIELD, X, Y, POINTS, outside="edge").eval(mode=INTERPRETED)
    np.testing.assert_allclose(values, reference(FIELD, POINTS.clip([0, -1], [3, 4]), np.nan))


def test_a_missing_position_gives_a_missing_value():
    points = [[np.nan, 1.0], [np.inf, 1.0], [1.0, -1e300]]
    np.testing.assert_equal(bilinear(FIELD, X, Y, points).eval(mode=INTERPRETED), [np.nan, 0, 0])


def test_gradients_match_finite_differences():
    def values(field, points, outside):
        return bilinear(field, X, Y, points, outside=outside)

    verify_grad(values, [FIELD, POINTS, np.array(0.3)], rng=RNG, mode=INTERPRETED)


@pytest.mark.slow
@pytest.mark.filterwarnings("error")  # falling back to object mode warns
def test_numba_agrees_with_python_on_a_stack():
    fields, points = pt.dtensor3(), pt.dmatrix()
    layer = np.arange(len(POINTS)) % 2
    values = bilinear(fields, X, Y, points, layer=layer)
    outputs = [values, *pytensor.grad((values**2).sum(), [fields, points])]
    compiled, plain = (
        pytensor.function([fields, points], outputs, mode=mode)([FIELD, 2 * FIELD], POINTS)
        for mode in ("NUMBA", INTERPRETED)
    )
    np.testing.assert_allclose(plain[0], (1 + layer) * reference(FIELD, POINTS, 0.0))
    assert [result.shape for result in compiled] == [(40,), (2, 4, 6), (40, 2)]
    for ours, theirs in zip(compiled, plain, strict=True):
        np.testing.assert_allclose(ours, theirs, atol=1e-12)


@given(st.integers(0, 10**6), st.integers(2, 9), st.integers(2, 9))
def test_scatter_is_the_adjoint_of_interpolate(seed, nx, ny):
    rng = np.random.default_rng(seed)
    x, y = rng.exponential(size=nx).cumsum(), rng.exponential(size=ny).cumsum()
    fields, weights = rng.normal(size=(2, ny, nx)), rng.normal(size=20)
    where = x, y, rng.uniform(-1, 10, (20, 2)), rng.integers(2, size=20)
    product = weights @ interpolate(fields, *where)[0]
    assert product == pytest.approx(np.sum(fields * scatter(weights, 2, *where)))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((FIELD.T, X, Y, POINTS), "x has shape"),
        ((FIELD, X[[0, 2, 1, 3, 4, 5]], Y, POINTS), "ascend or descend"),
        ((FIELD, X, Y, POINTS.T), "points has shape"),
        ((FIELD[0], X, Y, POINTS), "field has 1 dimensions"),
    ],
)
def test_bad_input(arguments, message):
    with pytest.raises(ValueError, match=message):
        bilinear(*arguments)
