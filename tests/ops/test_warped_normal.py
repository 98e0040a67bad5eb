import numpy as np
import pytest
from scipy import stats
from scipy.interpolate import RegularGridInterpolator

from terracal.ops.warped_normal import log_density_and_gradients

COUNTS = [9, 0, 14, 6]  # observations at each time


def example(time_in_patterns):
    rng = np.random.default_rng(1)
    times, n, count, terms = len(COUNTS), sum(COUNTS), 3, 4
    groups, layers = (1, times) if time_in_patterns else (times, 1)
    maps = rng.normal(size=(layers, 5, 6, count + 1))
    maps[..., count:] = 0.1 * maps[..., count:] ** 2
    state = [
        rng.normal(size=(count, groups)),
        rng.uniform(0.1, 1, (count, groups)),
        0.1 * rng.normal(size=(times, terms, 2)),
        *(0.3, 1.4, 0.7),
    ]
    data = [
        rng.normal(size=n),
        rng.uniform(0.2, 1, (2, n)),
        np.cumsum([0, *COUNTS]),
        rng.uniform(0, 1, (2, n)),
        rng.normal(size=(terms, n)),
        np.array([0, 0.1, 0.4, 0.5, 0.9, 1]),
        np.linspace(0, 1, 5),
        maps,
        rng.normal(size=(times, 5, 6)),
        np.ascontiguousarray(np.linalg.qr(rng.normal(size=(count, groups, groups)))[0]),
    ]
    return state, data


def dense(state, data):
    centre, variance, coefficients, beta0, beta1, noise_sd = state
    values, noise_parts, _, points, basis, x, y, maps, mean, modes = data
    design, level, white = [], [], []
    for i, t in enumerate(np.repeat(np.arange(len(COUNTS)), COUNTS)):
        source = (points[:, i] + basis[:, i] @ coefficients[t]).clip(0, 1)[::-1]
        *patterns, missed = RegularGridInterpolator((y, x), maps[t % len(maps)])(source)[0]
        design.append((np.array(patterns)[:, None] * modes[:, t % modes.shape[1]]).ravel())
        level.append(RegularGridInterpolator((y, x), mean[t])(source)[0])
        white.append(missed)
    design = np.array(design)
    covariance = beta1**2 * (design * variance.ravel() @ design.T + np.diag(white))
    covariance += np.diag(noise_parts[0] + noise_sd**2 * noise_parts[1])
    expected = beta0 + beta1 * (level + design @ centre.ravel())
    return stats.multivariate_normal(expected, covariance).logpdf(values)


@pytest.mark.parametrize("time_in_patterns", [False, True])
def test_matches_a_dense_normal(time_in_patterns):
    state, data = example(time_in_patterns)
    assert log_density_and_gradients(*state, *data)[0] == pytest.approx(dense(state, data))


@pytest.mark.parametrize("time_in_patterns", [False, True])
@pytest.mark.parametrize("beta1", [1.4, 0.0, -0.6])
def test_gradients_match_finite_differences(time_in_patterns, beta1):
    state, data = example(time_in_patterns)
    state[4] = beta1
    _, *gradients = log_density_and_gradients(*state, *data)

    def moved(which, index, step):
        changed = np.array(state[which])
        changed[index] += step
        others = [*state[:which], changed if changed.ndim else float(changed), *state[which + 1 :]]
        return log_density_and_gradients(*others, *data)[0]

    for which, gradient in enumerate(map(np.asarray, gradients)):
        for index in np.ndindex(gradient.shape):
            slope = (moved(which, index, 1e-6) - moved(which, index, -1e-6)) / 2e-6
            assert gradient[index] == pytest.approx(slope, rel=1e-5, abs=1e-6)


def test_a_vanishing_variance_keeps_its_gradient():
    state, data = example(False)
    gradients = []
    for small in (1e-9, 1e-30, 0.0):
        state[1][0, 0] = small
        gradients.append(log_density_and_gradients(*state, *data)[2][0, 0])
    np.testing.assert_allclose(gradients, gradients[0], rtol=1e-6)


def test_no_noise_at_all_has_no_density():
    state, data = example(False)
    state[4:] = 0.0, 0.0
    data[1][0] = 0.0
    log_density, *gradients = log_density_and_gradients(*state, *data)
    assert log_density == -np.inf
    assert all(np.isfinite(gradient).all() for gradient in gradients)
