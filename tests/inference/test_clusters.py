"""Jobs on a real Dask cluster: two worker processes, on loopback."""

import os
import signal
import subprocess
import sys
import threading
import time
import uuid
import warnings
from concurrent.futures import ThreadPoolExecutor

import pandas as pd
import pymc as pm
import pytest
import xarray as xr
from replicates import each_replicate
from toy_models import X, Y, curve, line, spread

import terracal as tc
from terracal.cli import commands
from terracal.cli.main import main
from terracal.core import parallel as executors
from terracal.core.parallel import Workers, map_fits, parallel_map
from terracal.inference.execution import jobs
from terracal.inference.log_density import Unsplit
from terracal.inference.sampling.chain import run_segment

distributed = pytest.importorskip("distributed")
pytestmark = pytest.mark.filterwarnings("ignore::terracal.FitWarning")


@pytest.fixture(scope="module")
def client():
    quiet = {"host": "127.0.0.1", "dashboard_address": None, "silence_logs": 50}
    with (
        distributed.LocalCluster(
            n_workers=2,
            threads_per_worker=2,
            scheduler_kwargs={"dashboard_address": "127.0.0.1:0"},
            **quiet,
        ) as cluster,
        distributed.Client(cluster, set_as_default=False) as client,
    ):
        yield client


@pytest.fixture
def sent(monkeypatch):
    """The names of the jobs that went to the cluster."""
    names, run = [], Workers.run
    monkeypatch.setattr(
        Workers, "run", lambda self, job, *a: (names.append(job.__name__), run(self, job, *a))[1]
    )
    return names


def assert_same(first, second):
    for group in first.children:
        xr.testing.assert_identical(
            first[group].to_dataset().drop_attrs(), second[group].to_dataset().drop_attrs()
        )


@pytest.mark.slow
def test_a_notebooks_function_and_added_terms_reach_the_workers(client, sent, monkeypatch):
    notebook = {"__name__": "__main__", "X": X}
    exec("def forward(a, b):\n    return a + b * X", notebook)
    model = curve(notebook["forward"], Y, 0.3)
    with model:
        pm.Potential("pull", -1e4 * (model["b"] - pm.Normal("aim", 2, 0.01)) ** 2)
    local = tc.fit(model, method="laplace", seed=1)
    monkeypatch.setattr(jobs.LogDensity, "__call__", None)  # nothing is evaluated here
    remote = tc.fit(model, method="laplace", seed=1, executor=client)
    assert_same(local, remote)
    assert sent
    assert remote.posterior["b"].mean() > 1.8


def test_a_fit_in_blocks_equals_the_local_one(client):
    options = {"starts": 2, "chains": 2, "tune": 12, "draws": 12, "seed": 1}
    assert_same(tc.fit(spread(), **options), tc.fit(spread(), **options, executor=client))


@pytest.mark.slow
def test_a_worker_killed_in_mid_chain_loses_nothing(client, monkeypatch, tmp_path):
    run, segments, flag = Workers.run, [], tmp_path / "killed"

    def fatal(density, job, *arguments):
        calls = []

        def dying(point):
            calls.append(point)
            if len(calls) == 20 and not flag.exists():
                flag.touch()
                os.kill(os.getpid(), getattr(signal, "SIGKILL", signal.SIGTERM))
            return density(point)

        return job(Unsplit(dying, density.cheap), *arguments)

    def sabotaged(self, job, *arguments):
        if job is run_segment:
            segments.append(job)
            if len(segments) == 6:
                return run(self, fatal, job, *arguments)
        return run(self, job, *arguments)

    local = tc.fit(line(), seed=1)
    monkeypatch.setattr(Workers, "run", sabotaged)
    assert_same(local, tc.fit(line(), seed=1, executor=client))
    assert flag.exists()


def test_each_worker_builds_once_and_forgets_afterwards(client):
    def identify(built):
        time.sleep(0.02)
        return os.getpid(), built

    client.wait_for_workers(2, timeout=60)
    with Workers(client, uuid.uuid4) as workers:
        seen = set(parallel_map(lambda _: workers.run(identify), range(40), threads=40))
    assert len(seen) == len({pid for pid, _ in seen})
    assert not any(client.run(lambda: len(executors._built)).values())


@pytest.mark.slow
def test_refits_equal_the_local_ones(client, sent):
    model = line()
    fit = tc.fit(model, method="laplace", seed=1)
    scenarios = {"fixed": {"b": 0.4}, "near": {"a": pm.Normal.dist(0, 2)}, "other": {"a": 1.0}}
    table = tc.sensitivity(model, fit, scenarios, executor=client)
    pd.testing.assert_frame_equal(table, tc.sensitivity(model, fit, scenarios))
    assert len(sent) == 2
    assert table.loc[("other", "a"), "mean"] == pytest.approx(1)


def test_a_workers_warnings_and_errors_come_back(client):
    def doubtful(item):
        warnings.warn(f"doubt {item}", tc.FitWarning, stacklevel=1)
        return 1 / item

    with pytest.warns(tc.FitWarning, match="doubt 2"):
        assert map_fits(doubtful, [2], client) == [0.5]
    with pytest.raises(ZeroDivisionError):
        map_fits(doubtful, [0], client)


def test_replicates_equal_the_local_ones_in_order(client, sent, monkeypatch):
    def mean(seed):
        return tc.fit(line(), method="laplace", seed=seed).posterior.mean().to_dataset()

    monkeypatch.setattr("replicates._EACH_WORKER", 1)  # so that there are two batches
    remote = each_replicate(mean, range(3), client.scheduler.address)
    for seed, result in enumerate(remote):
        xr.testing.assert_equal(result, mean(seed))
    assert len(sent) == 3


def test_simulator_runs_equal_the_local_ones(client, sent):
    options = {"a": [0.2, 1.0, 1.5], "b": 2.0, "years": 0.5, "periods": 2, "seed": 3}
    xr.testing.assert_identical(tc.lorenz96(**options, executor=client), tc.lorenz96(**options))
    assert len(sent) == 3


def test_the_runs_warps_equal_the_local_ones(client, sent):
    storm = tc.simulated_storm(runs=10, times=1, shape=(10, 12), points=40)
    emulator, options = tc.emulate(storm.runs), {"form": "paper", "landmarks": 3}
    local = tc.deformation_model(emulator, storm.observed, **options)
    remote = tc.deformation_model(emulator, storm.observed, **options, executor=client)
    assert len(sent) >= 10
    pd.testing.assert_frame_equal(remote.leave_one_run_out(), local.leave_one_run_out())


def test_the_command_line_fits_on_the_scheduler(client, sent, tmp_path, monkeypatch, capsys):
    (tmp_path / "study.toml").write_text("")
    study = type("Study", (), {"text": "", "fit_options": {"method": "laplace", "seed": 1}})()
    study.build = lambda executor: line()
    saved = []
    monkeypatch.setattr(commands, "read_study", lambda _: study)
    monkeypatch.setattr(commands, "save", lambda model, fit, path: saved.append(fit))
    monkeypatch.setattr(commands, "_report", lambda *_: None)
    command = ["fit", str(tmp_path / "study.toml"), "--scheduler"]
    assert main([*command, client.scheduler.address]) == 0
    assert sent
    assert_same(tc.fit(line(), method="laplace", seed=1), *saved)
    assert main([*command, ""]) == 1
    assert "No Dask scheduler" in capsys.readouterr().err


def test_what_cannot_be_sent_is_refused_with_the_cause(client):
    lock = threading.Lock()
    model = curve(lambda a, b: lock and a + b * X, Y, 0.3)
    with pytest.raises(ValueError, match=r"cannot be sent.*lock"):
        tc.fit(model, method="laplace", executor=client)


@pytest.mark.parametrize("executor", [ThreadPoolExecutor(), "tcp://127.0.0.1:8786", 4])
def test_anything_but_a_client_is_refused(executor):
    with pytest.raises(ValueError, match="Pass a Dask client"):
        tc.fit(line(), executor=executor)
    with pytest.raises(ValueError, match="Pass a Dask client"):
        tc.lorenz96(1, 1, executor=executor)


def test_local_jobs_need_no_dask():
    script = """if True:
        import sys
        sys.modules.update(dask=None, distributed=None)
        from terracal.core.parallel import map_jobs
        sys.exit(map_jobs(abs, [-1, 2], None) != [1, 2])"""
    assert subprocess.run([sys.executable, "-c", script]).returncode == 0
