"""The scripts in examples/ run, and find what their simulations put in."""

import runpy
import sys
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest

import mpmap

EXAMPLES = Path(__file__).parents[1] / "examples"
pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("error::mpmap.MapWarning")]


@pytest.fixture
def run_example(tmp_path, monkeypatch):
    """Run a script, and return its variables."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(EXAMPLES)

    def run(name, *words):
        monkeypatch.setattr(sys, "argv", [name, *map(str, words)])
        found = runpy.run_path(str(EXAMPLES / f"{name}.py"), run_name="__main__")
        assert (tmp_path / f"{name}.png").stat().st_size > 5000
        return SimpleNamespace(**found)

    return run


def test_the_ground_season_passes_its_null_test_and_finds_bb(run_example):
    found = run_example("ground_season")
    assert min(found.probabilities["median-pwv"].values()) > 0.05
    assert np.all(abs(found.spectra.bb - found.expected.bb) < 3 * found.scatter)


def test_the_dipole_gives_absolute_gains(run_example):
    found = run_example("satellite_dipole")
    assert abs(found.truth.mean() - 1) > 0.01
    assert np.all(abs(found.gains - found.truth) < 4 * found.errors)
    assert found.errors.max() < 1e-3


def test_the_audit_finds_the_late_detector_and_the_fit_corrects_it(run_example):
    found = run_example("audit_and_fit")
    assert [(one.cause, one.detectors) for one in found.before.audit] == [("lag", ("d0001B",))]
    assert not found.after.audit
    np.testing.assert_allclose(found.lags, 0.1 * (np.arange(8) == 3), atol=0.005)


def test_the_template_gives_the_couplings(run_example):
    with pytest.warns(mpmap.MapWarning, match="the residuals of detector"):
        found = run_example("own_template")
    assert np.all(abs(found.values - found.COUPLINGS) < 4 * found.errors)
    assert found.errors.max() < 1e-4


def test_a_simulated_source_keeps_its_flux(run_example):
    gaussian = np.pi * 15**2 / (4 * np.log(2))  # of a peak of 1 K and a width of 15 arcminutes
    assert run_example("observed_source").flux == pytest.approx(gaussian, rel=0.05)


def test_an_observed_source_keeps_its_flux(run_example, shared):
    with pytest.warns(mpmap.MapWarning, match="cleaning took out"):
        found = run_example("observed_source", shared / "observed" / "srt-ic443", 94.27, 22.56)
    # The reference comes from a line that is fitted to the ends of each sweep.
    assert found.flux == pytest.approx(322, rel=0.05)
