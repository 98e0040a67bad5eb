import numpy as np
import pytest
from scipy import stats
from scipy.interpolate import CubicHermiteSpline, RegularGridInterpolator

from terracal.deformation.maps import _cubics
from terracal.ops.warped_normal import time_weights, warped_normal

COUNTS = [9, 0, 14, 6]  # observations in each group
TIMES = np.array([0, 0.6, 0.2, 1])


def example(time_in_patterns, moving=True, factorised=False):
    """Use three patterns, two discrepancy columns with three terms, and a known error."""
    rng = np.random.default_rng(1)
    times, n, count, terms = len(COUNTS), sum(COUNTS), 3, 4
    modes, layers = (1, times) if time_in_patterns else (times, 1)
    maps = rng.normal(size=(layers, 5, 6, count + 1))
    maps[..., count:] = 0.1 * maps[..., count:] ** 2
    edges = np.cumsum([0, *[modes] * count, 1, 2, 1])
    state = [
        *(rng.normal(size=n), rng.normal(size=edges[-1]), rng.uniform(0.1, 1, edges[-1])),
        *(rng.uniform(0.4, 1, n), rng.uniform(0.2, 1, n), 1.4),
        0.1 * rng.normal(size=(times, terms, 2)),
        np.array([0.13, 0.5, 0.75, 1.2]) if moving else TIMES,
    ]
    data = [
        *(rng.normal(size=(3, n)), 2, np.zeros((0, 0))),
        *(rng.normal(size=(times, 4)), np.cumsum([0, *COUNTS]), edges),
        *(rng.uniform(0, 1, (2, n)), rng.normal(size=(terms, n)), *_cubics(TIMES, moving)),
        rng.normal(size=(1, count * modes) if time_in_patterns else (times, count * modes))
        * np.ones((times, 1)),
        *(np.array([0, 0.1, 0.4, 0.5, 0.9, 1]), np.linspace(0, 1, 5)),
        *(maps, rng.normal(size=(times, 5, 6))),
    ]
    if factorised:
        state[1][-1], state[2][-1], data[3][:, -1] = 0.0, 1.0, 1.0
        data[2] = np.outer(data[0][-1], data[0][-1])
    return state, data


def in_time(values, when):
    order = np.argsort(TIMES)
    slopes = np.gradient(values[order], TIMES[order], axis=0)
    return CubicHermiteSpline(TIMES[order], values[order], slopes)(np.clip(when, 0, 1))


def dense(state, data):
    values, mean, variance, noise, amplitude, beta1, coefficients, when = state
    others, _, _, courses, _, edges, points, basis, _, _, modes, x, y, maps, field = data
    design, level, white = [], [], []
    for i, g in enumerate(np.repeat(np.arange(len(COUNTS)), COUNTS)):
        source = (points[:, i] + basis[:, i] @ coefficients[g]).clip(0, 1)[::-1]
        layer = in_time(maps, when[g]) if len(maps) > 1 else maps[0]
        *patterns, missed = RegularGridInterpolator((y, x), layer)(source)[0]
        columns = [*patterns, *others[:, i] * [amplitude[i], amplitude[i], 1]]
        design.append(np.repeat(columns, np.diff(edges)) * [*in_time(modes, when[g]), *courses[g]])
        level.append(RegularGridInterpolator((y, x), in_time(field, when[g]))(source)[0])
        white.append(missed)
    design = np.array(design)
    covariance = design * variance @ design.T + np.diag(noise + beta1**2 * np.array(white))
    return stats.multivariate_normal(beta1 * np.array(level) + design @ mean, covariance).logpdf(
        values
    )


@pytest.mark.parametrize("time_in_patterns", [False, True])
@pytest.mark.parametrize("moving", [False, True])
@pytest.mark.parametrize("factorised", [False, True])
def test_matches_a_dense_normal(time_in_patterns, moving, factorised):
    state, data = example(time_in_patterns, moving, factorised)
    assert warped_normal(*state, *data)[0] == pytest.approx(dense(state, data))


def test_time_that_stands_still_reads_each_time_alone():
    weights, slopes = time_weights(TIMES, *_cubics(TIMES, False))
    np.testing.assert_allclose(weights, np.eye(4), atol=1e-15)
    np.testing.assert_allclose(slopes, 0, atol=1e-14)


@pytest.mark.parametrize("time_in_patterns", [False, True])
@pytest.mark.parametrize("beta1", [1.4, 0.0, -0.6])
@pytest.mark.parametrize("factorised", [False, True])
def test_gradients_match_finite_differences(time_in_patterns, beta1, factorised):
    state, data = example(time_in_patterns, factorised=factorised)
    state[5] = beta1
    _, *gradients = warped_normal(*state, *data)

    def moved(which, index, step):
        changed = np.array(state[which])
        changed[index] += step
        others = [*state[:which], changed if changed.ndim else float(changed), *state[which + 1 :]]
        return warped_normal(*others, *data)[0]

    for which, gradient in enumerate(map(np.asarray, gradients)):
        for index in np.ndindex(gradient.shape):
            slope = (moved(which, index, 1e-6) - moved(which, index, -1e-6)) / 2e-6
            assert gradient[index] == pytest.approx(slope, rel=1e-5, abs=1e-6)


@pytest.mark.parametrize("factorised", [False, True])
def test_a_vanishing_variance_keeps_its_gradient(factorised):
    state, data = example(False, factorised=factorised)
    gradients = []
    for small in (1e-9, 1e-30, 0.0):
        state[2][0] = small
        gradients.append(warped_normal(*state, *data)[3][0])
    np.testing.assert_allclose(gradients, gradients[0], rtol=1e-6)


def test_no_noise_at_all_has_no_density():
    state, data = example(False)
    state[3][:], state[5] = 0.0, 0.0
    log_density, *gradients = warped_normal(*state, *data)
    assert log_density == -np.inf
    assert all(np.isfinite(gradient).all() for gradient in gradients)
