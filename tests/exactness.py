"""A test of uniformity that is sharp enough to see an error of 0.02 in a distribution function."""

import numpy as np
from scipy import stats

# Chance exceeds the limit once in a thousand times, and then by little.
DRAWS, LIMIT = 30_000, 0.0113


def assert_uniform(ranks):
    assert len(ranks) == DRAWS
    distances = [stats.kstest(column, "uniform").statistic for column in np.transpose(ranks)]
    assert max(distances) < LIMIT
