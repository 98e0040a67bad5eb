import json
import subprocess
import sys
import zipfile
from pathlib import Path

import numpy as np
import pymc as pm
import pytest
import xarray as xr
from toy_models import X, Y, curve, line, spread

import terracal as tc
from terracal.inference.execution import checkpoints, jobs
from terracal.inference.log_density import LogDensity

pytestmark = pytest.mark.filterwarnings("ignore::terracal.FitWarning")

KILLED = """if True:
    import itertools, os, signal, sys
    sys.path.insert(0, sys.argv[1])
    import terracal as tc
    from terracal.inference import log_density
    from terracal.inference.execution import checkpoints
    from toy_models import line

    checkpoints._SECONDS_BETWEEN_WRITES, checkpoints._SHARE_OF_TIME_WRITING = 0, 0.5
    calls, evaluate = itertools.count(), log_density.LogDensity.__call__

    def dying(self, point):
        if next(calls) == int(sys.argv[3]):
            os.kill(os.getpid(), getattr(signal, "SIGKILL", signal.SIGTERM))
        return evaluate(self, point)

    log_density.LogDensity.__call__ = dying
    tc.fit(line(), seed=1, checkpoint=sys.argv[2])"""


class Counter:
    """Counts the density's evaluations, and fails from the ``last`` on."""

    def __init__(self):
        self.calls, self.last = [], np.inf

    def take(self):
        count, self.calls, self.last = len(self.calls), [], np.inf
        return count


@pytest.fixture
def counter(monkeypatch):
    counter, evaluate = Counter(), LogDensity.__call__

    def counted(self, point):
        if len(counter.calls) >= counter.last:
            raise MemoryError
        counter.calls.append(point)
        return evaluate(self, point)

    monkeypatch.setattr(LogDensity, "__call__", counted)
    return counter


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    path = tmp_path_factory.mktemp("fit") / "new folder" / "work.npz"
    return path, tc.fit(line(), method="laplace", starts=1, checkpoint=path)


def assert_same(first, second):
    for group in ("posterior", "sample_stats", "modes"):
        xr.testing.assert_equal(first[group].to_dataset(), second[group].to_dataset())


def test_a_killed_process_resumes_to_the_same_draws(tmp_path, counter):
    whole = tc.fit(line(), seed=1)
    total, path = counter.take(), tmp_path / "work.npz"
    arguments = [Path(__file__).parents[1], path, str(total * 3 // 4)]
    killed = subprocess.run([sys.executable, "-c", KILLED, *arguments], capture_output=True)
    assert killed.returncode in (-9, 15), killed.stderr
    assert_same(whole, tc.fit(line(), checkpoint=path))
    assert total / 5 < counter.take() < total * 0.6


def test_a_break_in_the_search_keeps_the_finished_optimisations(tmp_path, counter, monkeypatch):
    monkeypatch.setattr(jobs, "parallel_map", lambda task, items, _: list(map(task, items)))
    options = {"method": "laplace", "starts": 8, "chains": 1, "draws": 5, "seed": 1}
    whole = tc.fit(line(), **options)
    total = counter.take()
    counter.last = done = 80
    with pytest.raises(MemoryError):
        tc.fit(line(), **options, checkpoint=tmp_path / "work")
    counter.take()
    assert_same(whole, tc.fit(line(), **options, checkpoint=tmp_path / "work"))
    assert counter.take() <= total - done + 15


@pytest.mark.parametrize("model", [line, spread])
def test_a_break_inside_a_warm_up_loses_one_segment(tmp_path, counter, model, monkeypatch):
    monkeypatch.setattr("terracal.inference.log_density._MAX_SMALL_OBSERVATIONS", 0)
    options = {"starts": 1, "chains": 1, "draws": 24, "tune": 240, "seed": 1}
    whole = tc.fit(model(), **options)
    total = counter.take()
    counter.last = done = total // 2
    with pytest.raises(MemoryError):
        tc.fit(model(), **options, checkpoint=tmp_path / "work")
    counter.take()
    assert_same(whole, tc.fit(model(), **options, checkpoint=tmp_path / "work"))
    assert counter.take() <= total - done + total / 8


def test_a_finished_fit_comes_again_at_once_with_its_seed(finished, counter):
    path, fit = finished
    again = tc.fit(line(), method="laplace", starts=1, checkpoint=path)
    assert_same(fit, again)
    assert again.attrs["seed"] == fit.attrs["seed"]
    assert counter.take() == 1
    assert [each.name for each in path.parent.iterdir()] == ["work.npz"]
    with np.load(path, allow_pickle=False) as archive:
        assert all(array.dtype != object for array in archive.values())


def with_term():
    with line() as model:
        pm.Potential("pull", -(model["a"] ** 2))
    return model


@pytest.mark.parametrize(
    ("model", "options", "message"),
    [
        (lambda: line(values=Y + 1e-9), {}, "other data"),
        (lambda: line({"b": pm.Normal.dist(0, 2)}), {}, "another prior of b"),
        (lambda: line({"b": pm.Normal.dist(0, 3.0001)}), {}, "another prior of b"),
        (lambda: curve(lambda a, b: a + b * X[::-1], Y, 0.3), {}, "another posterior"),
        (with_term, {}, "added terms"),
        (line, {"method": "nuts"}, "method='laplace', not 'nuts'"),
        (line, {"draws": 10}, "draws=None, not 10"),
        (line, {"seed": 0}, r"seed=\d+, not 0"),
    ],
)
def test_the_checkpoint_of_another_fit_is_refused_and_kept(finished, model, options, message):
    path, before = finished[0], finished[0].read_bytes()
    with pytest.raises(ValueError, match=message):
        tc.fit(model(), **{"method": "laplace", "starts": 1} | options, checkpoint=path)
    assert path.read_bytes() == before


def test_another_releases_checkpoint_is_refused(tmp_path):
    np.savez(tmp_path / "work.npz", terracal_checkpoint=json.dumps({"release": "9.0"}))
    with pytest.raises(ValueError, match=r"terracal 9\.0"):
        tc.fit(line(), checkpoint=tmp_path / "work.npz")


@pytest.mark.parametrize("kind", ["text", "empty", "cut", "arrays", "zip", "pickle"])
def test_a_file_that_is_no_checkpoint_is_left_alone(finished, tmp_path, kind):
    path = tmp_path / "mine.npz"
    if kind == "arrays":
        np.savez(path, x=[1.0])
    elif kind == "pickle":
        np.savez(path, terracal_checkpoint=np.array({"release": "0"}))
    elif kind == "zip":
        with zipfile.ZipFile(path, "w") as archive:
            archive.writestr("notes.txt", "mine")
    else:
        path.write_bytes(
            {"text": b"mine", "empty": b"", "cut": finished[0].read_bytes()[:999]}[kind]
        )
    before = path.read_bytes()
    with pytest.raises(ValueError, match="not a checkpoint, or is damaged"):
        tc.fit(line(), checkpoint=path)
    assert path.read_bytes() == before


def test_a_path_that_cannot_be_written_is_refused_before_the_work(tmp_path, counter):
    (tmp_path / "file").touch()
    for path, message in [
        (tmp_path / "file/work", "Cannot write"),
        (tmp_path, "is a folder"),
        (True, "name of a file"),
    ]:
        with pytest.raises(ValueError, match=message):
            tc.fit(line(), checkpoint=path)
    assert counter.take() == 0


def test_a_disk_that_fills_does_not_end_the_fit(finished, tmp_path, monkeypatch):
    writes, savez = [], np.savez

    def filling(*arguments, **members):
        writes.append(None)
        if len(writes) > 1:
            raise OSError(28, "No space left on device")
        savez(*arguments, **members)

    monkeypatch.setattr(checkpoints.np, "savez", filling)
    options = {"method": "laplace", "starts": 1, "seed": finished[1].attrs["seed"]}
    with pytest.warns(UserWarning, match="not up to date: No space"):
        assert_same(finished[1], tc.fit(line(), **options, checkpoint=tmp_path / "work"))
