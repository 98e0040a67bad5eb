import warnings

import numpy as np
import pytest
import xarray as xr

import terracal as tc

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


@pytest.fixture(scope="module")
def rain(real_data):
    return xr.load_dataset(real_data / "precipitation/icp.nc")


@pytest.mark.parametrize(
    ("source", "target", "move", "beta1"),
    [
        ("pert000", "pert001", (3, -5), 1.0),
        ("pert000", "pert003", (12, -20), 1.0),
        ("pert000", "pert006", (12, -20), 1.5),
        ("geom000", "geom001", (50, 0), 1.0),
    ],
)
def test_known_moves(rain, source, target, move, beta1):
    warp = tc.fit_warp(rain[source], rain[target])
    wet = np.argwhere((rain[source] + rain[target]).values > 0)[:, ::-1]
    assert np.hypot(*(warp.displacement(wet) - move).T).max() < 1
    assert warp.beta1 == pytest.approx(beta1, rel=0.05)


@pytest.mark.slow
def test_a_real_forecast_improves_on_held_out_blocks(rain):
    forecast, observed = rain["wrf4ncar0531"], rain["obs0601"]
    fold = (observed["x"] // 16 + 2 * (observed["y"] // 16)) % 4
    errors = []
    for held in (fold == k for k in range(4)):
        warp = tc.fit_warp(forecast, observed.where(~held))
        assert not warp.folded
        assert abs(warp.displacement(warp.landmarks)).max() < 100
        # Damping alone helps a misplaced forecast, so the unwarped one gets that too.
        damping = (forecast * observed).where(~held).sum() / (forecast**2).where(~held).sum()
        fields = (
            warp.apply(forecast),
            damping * forecast,
            warp.apply(forecast, bias=False),
            forecast,
        )
        errors.append([((field - observed).where(held) ** 2).mean() for field in fields])
    warped, damped, moved, plain = np.transpose(errors)
    assert (warped < plain).all()
    assert warped.mean() < damped.mean()
    assert moved.mean() < plain.mean()


@pytest.mark.slow
@pytest.mark.parametrize("day", ["0426", "0513", "0518", "0519"])
def test_other_days_predict_held_out_blocks_about_as_well_as_a_rescaling_or_better(real_data, day):
    days = xr.load_dataset(real_data / "precipitation/forecast_days.nc")
    forecast, observed = days[f"forecast_{day}"], days[f"observed_{day}"]
    row, column = np.indices(observed.shape)
    held = np.random.default_rng(0).random(row.shape)[row // 32, column // 32] < 0.25
    with warnings.catch_warnings(action="ignore", category=UserWarning):  # some support no warp
        warp = tc.fit_warp(forecast, observed.where(~held))
    beta1 = (forecast * observed).where(~held).sum() / (forecast**2).where(~held).sum()
    warped, rescaled = (
        np.linalg.norm((field - observed).values[held])
        for field in (warp.apply(forecast), beta1 * forecast)
    )
    assert warped < 1.05 * rescaled
