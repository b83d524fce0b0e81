"""The paper's qualitative results, from the benchmark's quick mode."""

import json
import shutil
import sys
from pathlib import Path

import launching
import numpy as np
import pytest

from benchmarks.paper import forecast, plan, published, report, runs, summary
from mpmap import InputError
from mpmap.parallel.communicator import Communicator

ROOT = Path(__file__).parents[2]
SWEPT = ("atmosphere", "detector", "fence")
pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    out = tmp_path_factory.mktemp("paper")
    command = [sys.executable, "-m", "benchmarks.paper", "--quick", "--out", out]
    done = launching.run(command, ranks=2, timeout=500, cwd=ROOT)
    assert done.returncode == 0, done.stderr
    return out


def test_the_quick_run(folder, tmp_path):
    """One test, so that parallel test workers do not each make the run."""
    tree = json.loads((folder / "paper.json").read_text())
    sets = tree["sets"]
    for name, one in sets.items():
        assert one["realisations"] == [plan.QUICK.realisations[name]] * 2
        assert not one["not_converged"]
        assert 0 < max(check["largest"] for check in one["shortcut"].values()) < 1e-2
    assert len(tree["reuse"]["seconds"]) > 2
    check_residuals(sets)
    check_iterations_and_fence(tree)
    check_filter_functions(sets)
    check_spectra(sets)
    check_forecast(tree)
    check_continuing(shutil.copytree(folder, tmp_path / "copy"))
    check_publishing(folder, tmp_path)


def value(one, method, quantity="delta"):
    return np.array(one["methods"][method][quantity]["value"])


def check_residuals(sets):
    air, detector = sets["atmosphere"], sets["detector"]
    assert (value(air, "bin")[:2] > [5, 1.5]).all()
    assert (value(air, "destripe-1", "share") > 0.995).all()
    assert (value(air, "destripe-10", "share") > 0.97).all()
    assert abs(value(detector, "destripe-1")[0] - 1) < 0.01 < value(detector, "bin")[0] - 1
    for name in SWEPT:
        deltas = [value(sets[name], method)[0] for method in (*plan.WITH_PRIOR, "bin", "filter")]
        assert deltas == sorted(deltas)
        without = {method: found["value"][0] for method, found in sets[name]["prior"].items()}
        assert without["no-prior-1"] > 1.1 * max(without["destripe-1"], without["no-prior-10"])
        assert without["no-prior-1200"] == pytest.approx(without["destripe-1200"], rel=0.02)
    assert value(detector, "no-prior-1")[0] > value(detector, "bin")[0]


def check_iterations_and_fence(tree):
    sets = tree["sets"]
    for name in ("atmosphere", "detector"):
        for method, theirs in published.ITERATIONS[name].items():
            assert 0 < value(sets[name], method, "iterations") <= theirs
    fence, sabre = (value(sets[name], "destripe-1", "iterations") for name in ("fence", "detector"))
    assert fence < sabre
    assert tree["fence_over_sabre"]["all"]["ml"]["value"][0] < 0.97


def check_filter_functions(sets):
    for name in SWEPT:
        found = {m: np.array(f["value"]) for m, f in sets[name]["filter_function"].items()}
        assert np.abs(found["destripe-1"] - 1).max() < 1e-9
        assert np.abs(found["ml"] - 1).max() < 1e-3
        assert found["filter"][0, 0] < 0.5


def check_spectra(sets):
    air = sets["atmosphere"]["spectra"]
    for found in air["destripe-1"].values():
        amplitude = found["amplitude"]
        assert abs(amplitude["value"] - 1) < 4 * amplitude["error"] < 0.7
    best, destriped, binned = (air[m]["BB"]["significance"]["value"] for m in plan.WITH_SPECTRA)
    assert destriped == pytest.approx(best, rel=0.15) and binned < best / 2 and best > 3
    assert air["bin"]["EE"]["significance"]["value"] > 10
    pure, plain = (sets["no-b"]["no_b"][estimator] for estimator in ("pure", "plain"))
    # From so few realisations, chi-square is larger and wider than its number of bins.
    assert pure["chi_square"] < 4 * len(pure["value"])
    assert (np.divide(pure["scatter"], plain["scatter"])[:3] < 0.3).all()
    assert (np.divide(pure["scatter_without_noise"], plain["scatter_without_noise"]) < 0.1).all()


def check_forecast(tree):
    expected = tree["forecasts"]["Our field and window"]["EE"]
    found = tree["sets"]["atmosphere"]["spectra"]["ml"]["EE"]["significance"]
    assert abs(found["value"] - expected) < 3 * found["error"]


def check_continuing(folder):
    """One rank makes just the realisation that is missing, and it is the one that two made."""
    lost = folder / "realisations/no-b/noise-00001.npz"
    with np.load(lost) as file:
        before = file["spectra/ml"]
    lost.unlink()
    kept = {path: path.stat().st_ino for path in folder.glob("realisations/*/*.npz")}
    runs.run_sets(folder, plan.QUICK, plan.QUICK.realisations, Communicator())
    assert all(path.stat().st_ino == inode for path, inode in kept.items())
    with np.load(lost) as file:
        np.testing.assert_allclose(file["spectra/ml"], before, rtol=1e-3)
    with pytest.raises(InputError, match="size is 'quick' there and 'full' here"):
        runs.run_sets(folder, plan.FULL, {"fence": 2}, Communicator())


def check_publishing(folder, tmp_path):
    page = Path(shutil.copy(ROOT / "docs/paper.md", tmp_path))
    tree = summary.summarise(*runs.load(folder))
    with pytest.raises(InputError, match="only a full run"):
        report.require_full(tree)
    names = [path.stem for path in folder.glob("*.png")]
    for _ in range(2):
        report.publish(folder, page, tree, names)
    text = page.read_text()
    assert text.count("### Detection significance") == 1 and "## The command" in text
    assert len(names) == 9
    for name in names:
        assert f"(paper/{name}.png)" in text and (tmp_path / f"paper/{name}.png").exists()


def test_the_jackknife_gives_the_error_of_a_difference_of_means():
    random = np.random.default_rng(0)
    first, second = random.normal(size=30), random.normal(size=12)
    found = summary.jackknife(lambda a, b: a.mean() - b.mean(), first, second)
    assert found["error"] == pytest.approx(
        np.sqrt(first.var(ddof=1) / 30 + second.var(ddof=1) / 12)
    )


def test_without_noise_the_forecast_is_the_root_of_half_the_modes(monkeypatch):
    monkeypatch.setattr(plan, "TAPERS", {2: 1e-6})
    hemisphere = forecast.Forecast(plan.FULL.config("atmosphere"), 99, 1, 90.0, noise=0.0)
    assert hemisphere.significance("BB") == pytest.approx(np.sqrt((100**2 - 4) / 4), rel=1e-3)
