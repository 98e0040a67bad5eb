import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scene_files import LOOK, STATED, geotiff
from scipy import ndimage
from scipy.spatial import KDTree

import terracal as tc
from terracal.prepare.downsampling import quadtree
from terracal.prepare.origins import to_lonlat
from terracal.prepare.pixels import shared_pixels
from terracal.prepare.plots import plot_downsampling
from terracal.prepare.stacking import stack

pytestmark = pytest.mark.filterwarnings("error")
METHODS = ["adaptive", "uniform", "quadtree"]


def lattice(columns=64, rows=64, step=(30, 30), start=(0, 0)):
    return np.mgrid[:columns, :rows].reshape(2, -1).T * np.array(step, float) + start


def bump(x):
    return np.exp(-((x - 600) ** 2).sum(axis=1) / 200**2)


def with_gaps(x, seed):
    return x[np.random.default_rng(seed).random(len(x)) > 0.2]


@pytest.mark.parametrize("method", ["adaptive", "uniform"])
def test_single_pixels_are_true_ones_that_all_share(method):
    points = {name: with_gaps(lattice(step=(15, 40)), k) for k, name in enumerate("abc")}
    sources = {name: tc.observations(x, bump(x), look=LOOK) for name, x in points.items()}
    kept = tc.downsample(sources, n=101, method=method)
    common = set.intersection(*(set(map(tuple, x)) for x in points.values()))
    assert len(shared_pixels(sources)[0]) == len(common)
    assert len(set(map(tuple, kept["a"]["x"].values)) & common) == 101
    for source in kept.values():
        np.testing.assert_array_equal(source["x"], kept["a"]["x"])
        np.testing.assert_array_equal(source["value"], bump(source["x"].values))


def test_uniform_is_even_and_repeatable():
    sources = {"a": tc.observations(x := lattice(100, 100, (1, 1)), bump(30 * x))}
    first, again, seeded = (
        tc.downsample(sources, 100, method="uniform", seed=s)["a"] for s in (None, None, 1)
    )
    # A square lattice of 100 points leaves no pixel farther than 7.1 from one.
    assert KDTree(first["x"]).query(x)[0].max() < 9
    assert first.identical(again) and not first.identical(seeded)
    assert tc.downsample(sources, 10**6)["a"].sizes["point"] == len(x)


@given(st.floats(0, 30), st.floats(0, 60), st.sampled_from([1, 2.5]), st.integers(0, 9))
def test_matching_agrees_with_a_tree(dx, dy, coarser, seed):
    fine = with_gaps(lattice(30, 30, (30, 60)), seed)
    coarse = lattice(12, 12, (30 * coarser, 60 * coarser), (dx - 100, dy))
    sources = {"coarse": coarse, "fine": fine}
    x, indices = shared_pixels({k: tc.observations(v, v[:, 0]) for k, v in sources.items()})
    distance = KDTree(fine / (30, 60)).query(coarse / (30, 60))[0]
    clear = np.abs(distance - 0.75) > 1e-9
    matched = np.isin(np.arange(len(coarse)), indices["coarse"])
    np.testing.assert_array_equal(matched[clear], distance[clear] < 0.75)
    ours = np.hypot(*((fine[indices["fine"]] - x) / (30, 60)).T)
    np.testing.assert_allclose(ours, distance[matched], atol=1e-9)


@pytest.mark.parametrize("method", METHODS)
def test_scenes_on_different_grids(tmp_path, method):
    def scene(corner, step, side):
        lon = corner[0] + step * (np.arange(side) + 0.5)
        path = geotiff(tmp_path / "a.tif", np.tile(lon, (side, 1)), corner, step)
        return tc.read_insar(path, **STATED)

    scenes = {"fine": scene((10, 60), 0.001, 120), "coarse": scene((10.0203, 60.01), 0.003, 45)}
    stations = pd.DataFrame({"lon": [10.05, 10.06], "lat": 59.95, "rate": 1.0, "sd": 0.1})
    stations.attrs["units"] = "mm/yr"
    kept = tc.downsample(scenes | {"gnss": stations}, n=50, method=method)
    np.testing.assert_array_equal(kept["fine"]["x"], kept["coarse"]["x"])
    lon, _ = to_lonlat(*kept["fine"]["x"].values.T, kept)
    for name in scenes:  # each value is its own longitude, to half a fine pixel
        np.testing.assert_allclose(kept[name]["value"], lon, atol=0.0005, rtol=0)
        np.testing.assert_allclose(kept[name]["lon"], lon, atol=1e-9, rtol=0)
    np.testing.assert_allclose(to_lonlat(*kept["gnss_up"]["x"].values.T, kept)[0], stations["lon"])


def plain_quadtree(x, values, n):
    side = np.ptp(x, axis=0).max() * (1 + 1e-9)
    boxes = [(np.arange(len(x)), x.min(axis=0), side)]
    while True:
        boxes.sort(key=lambda box: len(box[0]) * values[box[0]].var())
        inside, corner, side = boxes[-1]
        quadrant = x[inside] >= corner + side / 2
        children = [
            (inside[(quadrant == q).all(axis=1)], corner + q * side / 2, side / 2)
            for q in np.unique(quadrant, axis=0)
        ]
        if len(boxes) - 1 + len(children) > n:
            return {frozenset(box[0]) for box in boxes}
        boxes[-1:] = children


@given(st.integers(0, 99), st.integers(1, 60))
def test_quadtree_agrees_with_a_plain_one(seed, n):
    rng = np.random.default_rng(seed)
    x = rng.random((500, 2)) * (1500, 900)
    values = bump(x) + 0.01 * rng.normal(size=500)
    boxes = quadtree(x, [(values, None)], n)
    ours = {frozenset(np.flatnonzero(boxes.label == k)) for k in range(len(boxes.size))}
    assert ours == plain_quadtree(x, values, n)
    within = (x - boxes.corner[boxes.label]) / boxes.size[boxes.label, None]
    assert within.min() >= -1e-9 and within.max() <= 1


def test_quadtree_boxes_hold_their_pixels_means():
    x = with_gaps(lattice(), 0)
    tilt = 0.5 + x[:, 0] / 1e4
    look = np.column_stack([np.sin(tilt), 0 * tilt, np.cos(tilt)])
    source = tc.observations(x, bump(x), look=look, sd=0.2, units="m")
    boxes = tc.downsample({"a": source}, n=100, method="quadtree")["a"]
    assert 97 <= boxes.sizes["point"] <= 100 and boxes["weight"].sum() == len(x)
    assert boxes["value"].units == "m"
    assert boxes["box_size"][boxes["value"].values.argmax()] <= boxes["box_size"].max() / 8
    for k in range(0, 97, 8):
        box = boxes.isel(point=k)
        offset = x - box["x"].values - (box["box_west"], box["box_south"]) + 1e-9
        inside = ((offset >= 0) & (offset < box["box_size"].item())).all(axis=1)
        assert box["weight"] == inside.sum()
        assert box["value"] == pytest.approx(bump(x)[inside].mean())
        assert box["sd"] == pytest.approx(0.2 / np.sqrt(inside.sum()))
        np.testing.assert_allclose(box["x"], x[inside].mean(axis=0))
        np.testing.assert_allclose(box["look"][0], np.sin(tilt[inside].mean()), atol=1e-4)
    again = tc.downsample({"a": boxes}, n=10, method="quadtree")["a"]
    assert again["weight"].sum() == len(x)
    assert np.average(again["value"], weights=again["weight"]) == pytest.approx(bump(x).mean())


def test_one_tree_serves_every_source():
    x = lattice()
    sources = {"m": tc.observations(x, bump(x)), "mm": tc.observations(x, 1e3 * bump(1890 - x))}
    together = tc.downsample(sources, n=100, method="quadtree")
    apart = tc.downsample(sources, n=100, method="quadtree", shared=False)

    def near_first_bump(source):
        return (bump(source["x"].values) > 0.05).sum()

    np.testing.assert_array_equal(together["m"]["x"], together["mm"]["x"])
    assert near_first_bump(apart["mm"]) < 5 < near_first_bump(together["mm"])
    assert near_first_bump(together["mm"]) < near_first_bump(apart["m"])


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("x", [[[1, 2]], [[1, 2]] * 9, lattice(30, 1), lattice(9, 9)])
def test_degenerate_scenes(method, x):
    scene = tc.observations(x, np.ones(len(x)), weight=1 + np.arange(len(x)))  # no row repeats
    kept = tc.downsample({"a": scene}, n=5, method=method)["a"]
    assert 1 <= kept.sizes["point"] <= 5 and (kept["value"] == 1).all()


def test_bad_input():
    rng = np.random.default_rng(0)
    scattered = {name: tc.observations(rng.random((99, 2)), rng.random(99)) for name in "ab"}
    for sources, options, message in (
        (scattered, {"n": 0}, "positive whole number"),
        (scattered, {"method": "random"}, "method is 'random'.*'uniform', 'quadtree'"),
        (scattered["a"], {}, "dict of sources"),
        ({"a": tc.observations([1, 2], [1, 2])}, {}, "not a map"),
    ):
        with pytest.raises(ValueError, match=message):
            tc.downsample(sources, **options)
    assert tc.downsample(scattered, n=20)["b"].sizes["point"] == 20


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("shift", [1000, 1700, 5000])
def test_scenes_keep_their_own_points_if_the_common_ones_are_few_or_miss_the_signal(method, shift):
    places = {"a": lattice(), "b": lattice(start=(shift, 0))}
    scenes = {name: tc.observations(x, bump(x)) for name, x in places.items()}
    kept, apart = (tc.downsample(scenes, 100, method=method, shared=s) for s in (True, False))
    assert all(kept[name].identical(apart[name]) for name in scenes)
    assert kept["a"]["value"].max() > 0.8


@pytest.mark.parametrize("seed", [None, 1])
def test_adaptive_resolves_compact_signals_and_still_covers_the_scene(seed):
    x, rng = lattice(300, 300, (40, 40)), np.random.default_rng(0)
    values = bump(x - 3000) - bump(x - (8000, 2000)) + rng.normal(0, 0.01, len(x))
    kept = tc.downsample({"a": tc.observations(x, values)}, 400, seed=seed)["a"]
    assert len(np.unique(kept["x"], axis=0)) == 400
    assert (kept["value"] > 0.5).sum() >= 15 <= (kept["value"] < -0.5).sum()
    assert KDTree(kept["x"]).query(x)[0].max() < 1200  # twice the spacing of 400


def points_of(x, values, n=200, **options):
    return tc.downsample({"a": tc.observations(x, values)}, n, **options)["a"]["x"].to_numpy()


@pytest.mark.parametrize("ramp", [0, 0.01])
def test_adaptive_follows_a_long_rupture_on_both_sides(ramp):
    x = lattice(131, 131, (2, 2), (-130, -130))  # km
    x = x[(np.abs(x[:, 1]) > 3) | (np.abs(x[:, 0]) > 80)]
    fault = {"top_depth": 1, "length": 160e3, "width": 12e3, "strike": 90, "dip": 90}
    values = tc.okada(1e3 * x, 0, 0, **fault, strike_slip=2.5) @ LOOK + ramp * x.sum(axis=1)
    values += np.random.default_rng(0).normal(0, 0.005, len(x))
    kept = points_of(x, values)
    near = np.histogram2d(*kept.T, [np.linspace(-80, 80, 5), [-20, 0, 20]])[0]
    assert near.sum() > 200 / 3 and near.min() >= 5  # even points put 2 in each
    assert KDTree(kept).query(x)[0].max() < 30  # 100 even points are 26 apart
    np.testing.assert_array_equal(kept, points_of(x, values))
    assert not np.array_equal(kept, points_of(x, values, seed=1))


def test_atmosphere_a_ramp_and_bad_pixels_attract_no_points():
    x, rng = lattice(128, 128), np.random.default_rng(0)
    air = ndimage.gaussian_filter(rng.normal(size=(128, 128)), 5, mode="wrap").ravel()
    values = air / air.std() + x[:, 0] / 50
    values[rng.choice(len(x), 30)] = 1e4
    np.testing.assert_array_equal(points_of(x, values), points_of(x, values, method="uniform"))


def test_a_pixels_own_noise_does_not_get_it_picked():
    x, errors = lattice(100, 100), []
    for seed in range(10):
        noise = np.random.default_rng(seed).normal(size=len(x))
        scene = tc.observations(x, 15 * bump(x / 2) + noise)
        kept = tc.downsample({"a": scene}, 200)["a"]
        signal = 15 * bump(kept["x"].to_numpy() / 2)
        errors.extend((kept["value"].to_numpy() - signal)[signal > 4])
    assert len(errors) > 800 and abs(np.mean(errors)) < 3 / np.sqrt(len(errors))


@pytest.mark.parametrize("seed", [None, 1])
@pytest.mark.parametrize("n", [3, 500, 4095])
def test_points_are_distinct_when_a_signal_has_fewer_pixels_than_its_share(n, seed):
    x = lattice(step=(150, 150))
    assert len(np.unique(points_of(x, bump(x), n, seed=seed), axis=0)) == n


def test_shared_points_follow_the_signal_of_each_scene_whatever_its_units():
    x = lattice(100, 100, (60, 60))
    scenes = {"m": tc.observations(x, bump(x)), "mm": tc.observations(x, 1e3 * bump(x - 4000))}
    kept = tc.downsample(scenes, 200)
    np.testing.assert_array_equal(kept["m"]["x"], kept["mm"]["x"])
    for centre in (600, 4600):  # a quarter of the points, and a few of the even ones
        assert 45 <= (np.hypot(*(kept["m"]["x"].values - centre).T) < 500).sum() <= 60


def test_a_stack_converts_its_images_to_the_first_ones_units():
    x = lattice(5, 5)
    in_mm = tc.observations(x, 3e3 * bump(x), sd=4.0, units="mm/yr")
    stacked = stack([tc.observations(x, bump(x), sd=0.003, units="m/yr"), in_mm])
    np.testing.assert_allclose(stacked["value"], 2 * bump(x))
    np.testing.assert_allclose(stacked["sd"], 0.0025)
    assert stacked["value"].units == "m/yr"
    with pytest.raises(ValueError, match="No pixel is in all"):
        stack([in_mm, tc.observations(x + 1e4, bump(x), sd=4.0, units="mm/yr")])


def test_a_stacks_noise_is_that_of_the_lemmas():
    x, rng, sds = lattice(100, 100), np.random.default_rng(0), np.array([1.0, 2, 2, 4])
    images = []
    for k, sd in enumerate(sds):
        pixels = with_gaps(x, k)
        values = bump(pixels) + k + sd * rng.normal(size=len(pixels))
        images.append(tc.observations(pixels, values, look=LOOK, sd=sd, units="m/yr"))
    stacked = stack(images)
    errors = stacked["value"].values - bump(stacked["x"].values) - 1.5
    np.testing.assert_allclose(stacked["sd"], 5 / 4)
    np.testing.assert_allclose(stacked["weight"], 4)
    np.testing.assert_allclose(stacked["look"], LOOK)
    assert np.sqrt(np.mean(errors**2)) == pytest.approx(5 / 4, rel=0.04)  # 3.5 standard errors
    assert stacked.attrs["scatter_sd"] == pytest.approx(5 / 4, rel=0.04)


def test_a_stack_keeps_the_likelihood_up_to_a_constant():
    x, values = lattice(5, 5), np.random.default_rng(0).normal(size=(3, 25))
    stacked = stack([tc.observations(x, image) for image in values])
    gaps = [
        ((values - f) ** 2).sum() - (stacked["weight"] * (stacked["value"] - f) ** 2).sum().item()
        for f in (0, x[:, 0] / 100)
    ]
    assert gaps[0] == pytest.approx(gaps[1])


@pytest.mark.parametrize(
    ("other", "message"),
    [({"look": (0.6, -0.1, 0.79)}, "differ by 7"), ({"units": "m"}, "units"), ({"sd": 1}, "no sd")],
)
def test_unlike_images_are_not_stacked(other, message):
    x, usual = lattice(3, 3), {"look": LOOK, "units": "m/yr"}
    with pytest.raises(ValueError, match=message):
        stack([tc.observations(x, bump(x), **options) for options in (usual, usual | other)])


@pytest.mark.parametrize("method", METHODS)
def test_plot(method):
    scenes = {"$x^$": tc.observations(x := lattice(), bump(x), units="$m^$")}
    kept = tc.downsample(scenes, n=400, method=method)
    figure = plot_downsampling(scenes, kept)
    figure.canvas.draw()
    assert figure.axes[0].get_title() == "$x^$: 4,096 pixels"
    np.testing.assert_array_equal(figure.axes[1].collections[0].get_array(), kept["$x^$"]["value"])
    plt.close(figure)
