import re
import shutil
import subprocess
import sys
import tempfile
import warnings

import pytest

import terracal as tc
from terracal.cli import commands
from terracal.cli.main import main
from terracal.core.messages import progress_bar
from terracal.gia import simulation
from terracal.inference.log_density import LogDensity

QUICK = """model = "gia"
stations = "stations.csv"
prior_mean = 0
options.resolution = 8
fit = { seed = 1, draws = 100 }
"""


@pytest.fixture(scope="module")
def demo(tmp_path_factory):
    """The quickest demo, run as a user would, with its output going to a log in ASCII."""
    folder = tmp_path_factory.mktemp("work")
    script = """if True:
        import sys
        sys.modules.update(dict.fromkeys(["rasterio", "pyproj", "openpyxl", "pooch", "rdata"]))
        sys.stdout.reconfigure(encoding="ascii")
        from terracal.cli.main import main
        sys.exit(main(["demo", "gia"]))"""
    done = subprocess.run([sys.executable, "-c", script], cwd=folder, capture_output=True)
    assert done.returncode == 0, done.stderr
    return folder / "terracal-demo", done


@pytest.fixture(scope="module")
def fitted(demo):
    return tc.load(demo[0] / "fit.nc")


@pytest.fixture
def work(demo, tmp_path, monkeypatch):
    shutil.copytree(demo[0], tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)
    return tmp_path


@pytest.fixture
def instant(fitted, monkeypatch):
    """Replace the fit with the demo's saved result, so that nothing is fitted again."""
    result = fitted[1].copy()
    monkeypatch.setattr(commands, "fit", lambda *_, **__: result)
    return result


def raising(error):
    def fail(*_, **__):
        raise error

    return fail


def only_line(capsys):
    (line,) = capsys.readouterr().err.splitlines()
    return line


def test_the_demo_prints_estimates_beside_the_truth_and_writes_its_files(demo, fitted):
    folder, done = demo
    for name, truth in simulation.simulated_uplift().truth.items():
        row = re.search(rf"^{name} +(\S+) +(\S+) +(\S+)", done.stdout.decode(), re.MULTILINE)
        shown, mean, sd = (float(cell.replace(",", "")) for cell in row.groups())
        assert shown == truth
        assert mean == pytest.approx(fitted[1]["posterior"][name].mean().item(), abs=sd / 10)
        assert abs(mean - truth) < 3 * sd
    assert "range_km" in (folder / "report.html").read_text("utf-8")
    assert fitted[1].attrs["study"] == (folder / "study.toml").read_text()


def test_a_log_holds_no_progress_bars(demo):
    assert not re.search(rb"\x1b|\r(?!\n)|\d/\d+ \[", demo[1].stdout + demo[1].stderr)


@pytest.mark.parametrize(
    ("command", "shown"),
    [("--help", "compare"), ("--version", "terracal"), ("demo -h", "multi_fidelity")],
)
def test_help_waits_for_no_slow_import(command, shown):
    script = """if True:
        import sys
        sys.modules.update(dict.fromkeys(["pydantic", "numpy", "pymc"]))
        from terracal.cli.main import main
        main()"""
    done = subprocess.run([sys.executable, "-c", script, *command.split()], capture_output=True)
    assert done.returncode == 0
    assert shown in done.stdout.decode()


@pytest.mark.parametrize(
    "command",
    [
        "demo gia --out .",
        "fit study.toml --out .",
        "report fit.nc",
        "report fit.nc --out fit.nc --overwrite",
    ],
)
def test_earlier_results_are_left_alone(work, capsys, command):
    before = {path: path.read_bytes() for path in work.iterdir()}
    assert main(command.split()) == 1
    assert "another --out" in only_line(capsys)
    assert {path: path.read_bytes() for path in work.iterdir()} == before


def test_a_demo_does_not_replace_an_edited_study_file(tmp_path, capsys):
    (tmp_path / "study.toml").write_text("# mine")
    assert main(["demo", "--out", str(tmp_path)]) == 1
    assert "study.toml exists" in only_line(capsys)
    assert [path.read_text() for path in tmp_path.iterdir()] == ["# mine"]


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("demo gai", "Did you mean 'gia'"),
        ("fit absent.toml", "no study file absent.toml"),
        ("fit fit.nc", "Pass (a|the) TOML file"),
        ("fit study.toml --out stations.csv/results", "Cannot write in stations.csv"),
        ("report absent.nc", "no file absent.nc"),
        ("report study.toml", "not NetCDF"),
        ("compare fit.nc ./fit.nc", "two or more different"),
    ],
)
def test_an_error_is_one_line(work, capsys, command, message):
    assert main(command.split()) == 1
    assert re.match(f"terracal: error: .*{message}", only_line(capsys))


def test_a_misused_command_is_one_line(capsys):
    with pytest.raises(SystemExit, match="2"):
        main(["fit"])
    assert "required: study" in only_line(capsys)


@pytest.mark.parametrize(
    ("error", "status"), [(RuntimeError("a\nb\x1b"), 1), (KeyboardInterrupt, 130)]
)
def test_the_fit_outlives_a_failed_report(work, instant, monkeypatch, capsys, error, status):
    (work / "fit.nc").write_text("earlier")
    monkeypatch.setattr(commands, "report", raising(error))
    assert main(["fit", "study.toml", "--out", ".", "--overwrite"]) == status
    line = only_line(capsys)
    assert "saved in fit.nc" in line
    assert line.isprintable()
    assert tc.load("fit.nc")[1]["posterior"].equals(instant["posterior"])
    assert not (work / "report.html").exists()


NAME, SPELT = "é\x1b[2J\x07\r\x9b\u202e", r"é\x1b[2J\x07\r\x9b\u202e"


def test_control_characters_are_spelt_out_wherever_they_are_printed(
    work, instant, monkeypatch, capsys
):
    def fit(*_, **__):
        warnings.warn(NAME, stacklevel=1)
        print("a library's log:", NAME, file=sys.stderr)
        progress_bar(NAME, 1, show=True).close()
        return instant

    instant["posterior"]["sigma"].attrs["units"] = NAME
    monkeypatch.setattr(commands, "fit", fit)
    monkeypatch.setattr(commands, "report", raising(ValueError(NAME)))
    assert main(["fit", "study.toml", "--out", NAME]) == 1
    out, err = capsys.readouterr()
    assert f"Saved {SPELT}" in out
    assert re.search(f"sigma .* {re.escape(SPELT)}\n", out)
    for before in "warning: ", "log: ", "\r", "error: ":
        assert before + SPELT in err
    assert (out + err.replace(f"\r{SPELT}", "")).replace("\n", "").isprintable()


def test_control_characters_are_spelt_out_in_a_traceback(monkeypatch, capsys):
    monkeypatch.setattr(sys, "excepthook", sys.__excepthook__)
    monkeypatch.setattr(commands, "read_study", raising(ValueError(NAME)))
    with pytest.raises(ValueError) as raised:
        main(["fit", "study.toml", "--traceback"])
    sys.excepthook(raised.type, raised.value, raised.tb)
    assert re.search(f"(?s)in run_fit.*ValueError: {re.escape(SPELT)}", capsys.readouterr().err)


def test_an_interrupted_fit_is_saved_and_can_be_reported(work, instant, capsys):
    instant.attrs["interrupted"] = 1
    assert main(["fit", "study.toml"]) == 130
    assert main(["report", "study-results/fit.nc"]) == 0
    assert "The fit was interrupted" in capsys.readouterr().out
    assert "interrupted" in (work / "study-results/report.html").read_text("utf-8")


def test_an_interrupted_fit_resumes_unless_the_study_has_changed(work, monkeypatch, capsys):
    calls, evaluate, last = [], LogDensity.__call__, [30]

    def counted(self, point):
        calls.append(point)
        if len(calls) > last[0]:
            raise KeyboardInterrupt
        return evaluate(self, point)

    def run(*options, most=10**6):
        calls.clear()
        last[0] = most
        return main(["fit", "quick.toml", *options])

    monkeypatch.setattr(LogDensity, "__call__", counted)
    monkeypatch.setattr(commands, "_report", lambda *_: None)
    study, out = work / "quick.toml", work / "quick-results"
    study.write_text(QUICK + "priors.sigma = 2")
    assert run(most=1) == 130
    assert "again with --out quick-results" in only_line(capsys)
    study.write_text(QUICK + "priors.sigma = 1")
    assert run() == 1
    assert re.search("another prior of sigma.*--overwrite", only_line(capsys))
    assert run("--overwrite") == 0
    uninterrupted, total = tc.load(out / "fit.nc")[1], len(calls)
    assert [path.name for path in out.iterdir()] == ["fit.nc"]
    assert run("--out", "again", most=total - 2) == 130
    assert run("--out", "again") == 0
    assert len(calls) < total / 2
    assert tc.load("again/fit.nc")[1]["posterior"].equals(uninterrupted["posterior"])


def test_resuming_overwrites_only_an_interrupted_fit(work, instant):
    (work / "checkpoint.npz").touch()
    assert main(["fit", "study.toml", "--out", "."]) == 1
    instant.attrs["interrupted"] = 1
    assert main(["fit", "study.toml", "--out", ".", "--overwrite"]) == 130
    assert main(["fit", "study.toml", "--out", "."]) == 130


def test_a_fit_whose_place_was_taken_meanwhile_is_saved_elsewhere(
    work, fitted, monkeypatch, capsys
):
    def fit_beside_another_run(*_, **__):
        (work / "out").mkdir()
        (work / "out/fit.nc").write_text("another run's")
        return fitted[1].copy()

    monkeypatch.setattr(commands, "fit", fit_beside_another_run)
    monkeypatch.setattr(tempfile, "tempdir", str(work))
    assert main(["fit", "study.toml", "--out", "out"]) == 1
    assert (work / "out/fit.nc").read_text() == "another run's"
    rescued = re.search(r"saved in (.*) instead", only_line(capsys))[1]
    assert tc.load(rescued)[1]["posterior"].equals(fitted[1]["posterior"])


def test_compare_ranks_the_true_model_first(work, monkeypatch, capsys):
    monkeypatch.setattr(commands, "_report", lambda *_: None)
    (work / "flat.toml").write_text(QUICK + "priors.sigma = 0.01")
    assert main(["fit", "flat.toml"]) == 0
    capsys.readouterr()
    assert main(["compare", "flat-results/fit.nc", "fit.nc"]) == 0
    header, best, worst = capsys.readouterr().out.strip().splitlines()
    assert "elpd" in header
    assert best.startswith("fit.nc")
    assert worst.startswith("flat-results")
