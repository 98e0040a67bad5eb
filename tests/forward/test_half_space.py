"""What holds for every body."""

import numpy as np
import pytensor
import pytensor.tensor as pt
import pytest

from terracal.forward import compound, crack, dislocation, magma, spheroid
from terracal.forward.half_space import ImpossibleBodyError
from terracal.multi_source.mean.bodies import BUILT_IN
from terracal.priors.specs import INTERPRETED

CENTRE = {"east": 100.0, "north": -50.0, "poisson_ratio": 0.3}
SOURCE = CENTRE | {"depth": 2000.0, "volume_change": 1e6}
BODIES = {
    "mogi": (magma, SOURCE),
    "mctigue": (magma, SOURCE | {"radius_ratio": 0.4}),
    "okada": (dislocation, CENTRE | {
        "top_depth": 900.0, "length": 3000.0, "width": 2000.0, "strike": 30.0, "dip": 70.0,
        "opening": 0.8, "strike_slip": -0.5, "dip_slip": 1.1,
    }),
    "yang": (spheroid, SOURCE | {
        "radius_ratio": 0.6, "aspect_ratio": 0.3, "trend": 40.0, "plunge": 50.0,
    }),
    "penny": (crack, SOURCE | {"radius_ratio": 1.5}),
    "cdm": (compound, SOURCE | {
        "semi_x": 300.0, "semi_y": 500.0, "semi_z": 800.0,
        "rotation_x": 10.0, "rotation_y": 20.0, "rotation_z": 30.0,
    }),
}  # fmt: skip
LEVEL = {"rotation_x": 0.0, "rotation_y": 0.0, "rotation_z": 0.0}
# Above the centre, above a level compound's corner, and on a plunging spheroid's axis.
X = np.array([[100, -50, 0], [400, 450, 300], [100, -2050, 0], [-1500, 900, -250], [5e3, 4e3, 900]])


def body(name, **changes):
    module, parameters = BODIES[name]
    return getattr(module, name), parameters | changes


def in_a_graph(function, x, parameters, weights=1.0, mode=INTERPRETED):
    """The displacements, and the gradient of their weighted sum."""
    if function is dislocation.okada:
        function = dislocation.okada_in_one_op
    theta = pt.dvector()
    u = function(x, **{name: theta[i] for i, name in enumerate(parameters)})
    outputs = [u, pytensor.grad((u * weights).sum(), theta)]
    return pytensor.function([theta], outputs, mode=mode)(list(parameters.values()))


@pytest.mark.parametrize(
    ("name", "changes"),
    [
        *((name, {}) for name in BODIES),
        *(("yang", {"plunge": each, "trend": 0.0}) for each in (0.0, 45.0, 90.0, 130.0, -20.0)),
        *(("yang", {"aspect_ratio": each}) for each in (0.02, 0.9**0.5, 1 - 1e-9, 1.0)),
        ("yang", {"radius_ratio": 0.01, "aspect_ratio": 1.0}),
        ("yang", {"radius_ratio": 0.01, "aspect_ratio": 0.02}),
        ("yang", {"radius_ratio": 0.87, "aspect_ratio": 0.02, "plunge": 90.0}),
        *(("penny", {"radius_ratio": each}) for each in (0.01, 5.0)),
        ("cdm", LEVEL),
        ("cdm", LEVEL | {"rotation_x": 90.0}),
        ("cdm", LEVEL | {"rotation_y": 1e-7}),
    ],
)
def test_gradients_match_differences(name, changes):
    function, at = body(name, **changes)
    weights = np.random.default_rng(0).normal(size=X.shape)
    u, gradient = in_a_graph(function, X, at, weights)
    np.testing.assert_allclose(u, function(X, **at), atol=1e-13)
    for (key, value), slope in zip(at.items(), gradient, strict=True):
        # One-sided and of fourth order, since an aspect ratio cannot go above 1.
        scale = max(abs(value), 1 if key.endswith("ratio") else 50)
        step = -1e-4 * scale * (0.1 if key == "radius_ratio" else 1)
        sums = [(function(X, **at | {key: value + i * step}) * weights).sum() for i in range(5)]
        difference = np.dot([-25, 48, -36, 16, -3], sums) / (12 * step)
        assert slope == pytest.approx(difference, rel=1e-6, abs=1e-8 * abs(u).max() / scale), key


def test_a_compiled_graph_gives_the_same():
    function, at = body("penny")
    compiled = in_a_graph(function, X, at, mode="NUMBA")
    for actual, expected in zip(compiled, in_a_graph(function, X, at), strict=True):
        np.testing.assert_allclose(actual, expected, rtol=1e-12)


@pytest.mark.parametrize("name", BODIES)
def test_elevation_is_the_same_body_that_much_deeper(name):
    function, at = body(name)
    depth = "top_depth" if name == "okada" else "depth"
    for point, u in zip(X, function(X, **at), strict=True):
        deeper = at | {depth: at[depth] + point[2]}
        if "radius_ratio" in at:
            deeper["radius_ratio"] *= (at["depth"] + X[:, 2].min()) / deeper["depth"]
        np.testing.assert_allclose(u, function([point[:2]], **deeper)[0], rtol=1e-10, atol=1e-14)


@pytest.mark.parametrize("name", ["mogi", "mctigue", "okada"])
def test_symbolic_points_may_have_elevations_or_not(name):
    (function, at), x = body(name), pt.dmatrix()
    graph = pytensor.function([x], function(x, **at), mode=INTERPRETED)
    for points in (X, X[:, :2]):
        np.testing.assert_allclose(graph(points), function(points, **at), atol=1e-7)
    assert np.isnan(graph(X - [0, 0, 1800])).all()


@pytest.mark.parametrize("name", BODIES)
def test_a_body_may_be_above_the_level_that_depths_count_from(name):
    function, at = body(name)
    depth = "top_depth" if name == "okada" else "depth"
    raised = function(X + np.array([0, 0, 3000]), **at | {depth: at[depth] - 3000})
    np.testing.assert_allclose(raised, function(X, **at), atol=1e-13)


@pytest.mark.parametrize("name", BODIES)
def test_a_body_must_be_buried_beneath_the_lowest_point(name):
    function, at = body(name)
    if "radius_ratio" in at:
        at["ground_elevation"] = 0.0
    if name in ("mctigue", "yang", "cdm"):
        top = derived(name, at)["top_depth"]
    else:
        top = {"mogi": 2000, "okada": 900, "penny": 1700}[name]
    assert np.isfinite(function([*X, [0, 0, 0.01 - top]], **at)).all()
    x = np.array([*X, [0, 0, -0.01 - top]])
    with pytest.raises(ImpossibleBodyError, match=f"tc.{name} needs .*buried.* lowest point is at"):
        function(x, **at)
    assert np.isnan(in_a_graph(function, x, at)[0]).all()


@pytest.mark.parametrize(
    ("name", "changes"),
    [
        *((name, {"depth": -1.0}) for name in ("yang", "penny", "cdm")),
        *(("yang", {"aspect_ratio": each}) for each in (0.0, 1.01, np.nan)),
        *(("yang", {"radius_ratio": each}) for each in (-0.1, 1.5)),
        *(("penny", {"radius_ratio": each}) for each in (0.0, 10.1)),
        ("cdm", {"semi_x": -1.0}),
        ("cdm", {"semi_x": 0.0, "semi_y": 0.0}),
    ],
)
def test_impossible_shapes_are_refused(name, changes):
    function, at = body(name, **changes)
    with pytest.raises(ImpossibleBodyError, match=f"tc.{name} needs"):
        function(X[:, :2], **at)
    u, gradient = in_a_graph(function, X[:, :2], at)
    assert np.isnan(u).all() and np.isfinite(gradient).all()


@pytest.mark.parametrize("name", BODIES)
def test_any_number_of_points_in_two_or_three_columns(name):
    function, at = body(name)
    assert function(X[:0], **at).shape == (0, 3)
    np.testing.assert_array_equal(function(np.tile(X, (2001, 1)), **at)[-5:], function(X, **at))
    for wrong in (X[0], X[:, :1], np.c_[X, X]):
        with pytest.raises(ValueError, match=rf"tc.{name} needs x as \(n, 2\)"):
            function(wrong, **at)


def derived(name, parameters):
    return getattr(BODIES[name][0], f"{name}_derived")(**parameters)


@pytest.mark.parametrize("name", ["mctigue", "yang", "penny", "cdm"])
def test_derived_quantities_are_the_same_in_a_graph_and_for_many_draws(name):
    at, depth = BODIES[name][1], pt.dscalar()
    symbolic = derived(name, at | {"depth": depth})
    draws = derived(name, {key: np.full(2, value) for key, value in at.items()})
    for key, value in derived(name, at).items():
        found = symbolic[key].eval({depth: 2000}, mode=INTERPRETED, on_unused_input="ignore")
        assert [found, *draws[key]] == pytest.approx([value] * 3, rel=1e-12)


@pytest.mark.parametrize("name", ["mctigue", "okada", "yang", "penny", "cdm"])
def test_outlines_are_closed_and_centred(name):
    outline = BUILT_IN[name].outline(**BODIES[name][1])
    np.testing.assert_array_equal(outline[0], outline[-1])
    np.testing.assert_allclose(outline[1:].mean(0), [100, -50])
