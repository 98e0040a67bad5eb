"""Kīlauea's five interferograms, in m/yr, and the paper's ranges for the source."""

import numpy as np
import pymc as pm

import terracal as tc

SECONDS_PER_YEAR = 365.25 * 86400
LOOKS = {
    "ascending": (-0.616111273, -0.114189475, 0.779337965),
    "descending": (0.650447484, -0.119379453, 0.750111070),
}
NAMES = ["ascending1", "ascending4", "descending1", "descending2", "descending4"]
PRIORS = {
    "east": pm.Uniform.dist(-2000, 3000),
    "north": pm.Uniform.dist(-2000, 5000),
    "depth": pm.Uniform.dist(500, 6000),
    "volume_change": pm.Uniform.dist(0, 0.15 * SECONDS_PER_YEAR),
    "poisson_ratio": pm.Uniform.dist(0.25, 0.33),
}
# The paper's kernel, and its prior for the ranges.
PAPER = {"bias_kernel": "matern52", "priors": ["jointly_robust", PRIORS]}


def _read(name):
    return np.genfromtxt(tc.example_file(f"kilauea/{name}.csv"), delimiter=",")


def _source(name, x, centimetres):
    return tc.observations(x, centimetres / 100, look=LOOKS[name[:-1]], units="m/yr")


def pixels():
    """The paper's 400 pixels."""
    tables = {name: _read(f"2018_sep_real_data_{name}") for name in NAMES}
    return {name: _source(name, table[:, 1:], table[:, 0]) for name, table in tables.items()}


def images():
    """Every valid pixel."""
    sources = {}
    for name in NAMES:
        image, east, north = (
            _read(f"t3_{name[:-1]}_{part}{name[-1]}_full")
            for part in ("obs_matrix", "x_coordinate", "y_coordinate")
        )
        valid = np.isfinite(image)
        sources[name] = _source(name, np.stack(np.meshgrid(east, north), -1)[valid], image[valid])
    return sources


def shared_pixels(images, n, skip=0):
    """The first n that each image has of one shuffled grid: mostly shared, with different gaps.

    The grid's first ``skip`` cells are left out.
    """
    # The files' coordinates of one pixel differ by up to 0.1 m.
    corner = np.min([image["x"].values.min(0) for image in images.values()], axis=0)
    first = next(iter(images.values()))["x"].values
    spacing = [np.diff(np.unique(line)).min() for line in first.T]
    cells = {k: np.rint((v["x"].values - corner) / spacing).astype(int) for k, v in images.items()}
    shape = np.max([each.max(0) for each in cells.values()], axis=0) + 1
    turn = np.random.default_rng(0).permutation(shape.prod()).reshape(shape)
    turn[turn < skip] += turn.size
    return {k: v.isel(point=np.argsort(turn[*cells[k].T])[:n]) for k, v in images.items()}
