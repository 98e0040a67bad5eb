import numpy as np
import pytest

import terracal as tc

pytestmark = pytest.mark.filterwarnings("error")
X = np.array([[0.0, 0], [900, 200], [300, 800]])
GOOD = {"x": X, "value": [0.01, 0.3, -2], "look": (-0.6, -0.1, 0.7937), "units": "m"}


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"look": (-0.1, -0.6, 0.7937)}, "north or south"),
        ({"look": (0.6, 0.1, -0.7937)}, "points down"),
        ({"value": [10, 300, -45]}, "Check units="),
        ({"x": X / 1e4 + (13.4, 42.3)}, "look like degrees"),
    ],
)
def test_what_cannot_be_is_named(change, message):
    with pytest.warns(UserWarning, match=message):
        tc.observations(**GOOD | change)


@pytest.mark.parametrize(
    "change",
    [
        {"look": (0, 1, 0)},
        {"look": (0, 0, 1)},
        {"value": [10, 300, -45], "units": "mm"},
        {"value": [10, 300, -45], "look": None},
        {"x": X / 1e3},
    ],
)
def test_what_can_be_passes(change):
    assert tc.observations(**GOOD | change).sizes["point"] == 3
