"""The transfer function through the commands: map, report and spectra."""

import json

import numpy as np
import pytest
from cli.scans import assert_refused

from mpmap.analysis.spectra import read_spectra
from mpmap.io.runs.transfer_file import read_transfer
from mpmap.sim.config import configure
from mpmap.sim.writing import write_simulation

TABLE = {
    "scan": {"passes": 1, "duration": 20000, "sample_rate": 8, "year": 20000, "spin_period": 40},
    "focal_plane": {"detectors": 2, "hwp_rate": 0.9},
    "sky": {"nside": 16, "smooth": True, "fwhm": 120},
    "noise": {"f_knee": 0.3, "alpha": 2, "add": False},
}


@pytest.fixture(scope="module")
def simulated(tmp_path_factory):
    folder = tmp_path_factory.mktemp("simulated")
    write_simulation(configure("satellite", TABLE), folder)
    return folder


def test_dividing_by_it_restores_the_spectrum_of_a_filtered_map(mpmap, mapped, simulated, tmp_path):
    flags = ["--method", "filter", "--transfer", "--transfer-skies", 6]
    out = mapped(simulated / "tod", *flags, nside=16)

    def spectrum(path, *more):
        window = ["--bins", 2, 10, 20, "--lmax", 30]
        done = mpmap("spectra", path, *window, "--out", tmp_path / "cl.txt", "--overwrite", *more)
        assert ("averaged over the whole map" in done.stderr) == bool(more)
        return read_spectra(tmp_path / "cl.txt").values[0, 1:]

    true = spectrum(simulated / "sky.fits")
    assert (spectrum(out / "map.fits") / true < 0.65).all()
    np.testing.assert_allclose(spectrum(out / "map.fits", "--transfer", out) / true, 1, atol=0.15)

    words = ["spectra", out / "map.fits", "--transfer", out, "--out", tmp_path / "other.txt"]
    assert_refused(mpmap(*words, "--lmax", 40, status=2), "lower lmax")
    path = out / "transfer.json"
    path.write_text(json.dumps(json.loads(path.read_text()) | {"converged": False}))
    assert_refused(mpmap(*words, status=2), "had not converged")


def test_a_finished_run_gains_one_when_resumed_and_the_report_shows_it(mpmap, simulated, tmp_path):
    words = ["map", simulated / "tod", "--nside", 8, "--method", "bin", "--out", tmp_path]
    mpmap(*words)
    assert not (tmp_path / "transfer.json").exists()
    mpmap(*words, "--resume", "--transfer")
    mpmap("report", tmp_path)
    found, page = read_transfer(tmp_path), (tmp_path / "report.html").read_text(encoding="utf-8")
    assert f"{found.amplitude['P'][-1]:.3f} ± {found.error['P'][-1]:.3f}" in page
    assert 'alt="Transfer function"' in page
