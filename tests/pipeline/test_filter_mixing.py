"""How a filter mixes E and B: measuring it, storing it, and undoing it in spectra."""

import json

import numpy as np
import pytest
from numpy.testing import assert_allclose

import mpmap
from mpmap.analysis.spectra.bandpowers import Bins, Spectra
from mpmap.analysis.spectra.transfer import unmixed
from mpmap.io.runs.transfer_file import read_transfer, write_transfer
from mpmap.pixels.transfer import TransferFunction


@pytest.mark.parametrize("turns,expected", [(0, np.eye(2)), (1, np.array([[3, 1], [1, 3]]) / 8)])
def test_a_filter_that_removes_all_of_u_mixes_as_the_flat_sky_says(tmp_path, turns, expected):
    """Q is E cos 2 phi - B sin 2 phi, and the means of cos^4 and cos^2 sin^2 are 3/8 and 1/8."""
    time = np.arange(40_000)
    keys = {
        "theta": 1.32 + time / 8e4,
        "phi": 0.5 * np.abs(time / 200 % 2 - 1),
        "sample_rate": 10.0,
    }
    keys |= {"signal": 0.0 * time, "noise": mpmap.OneOverF(1.0)}
    q = mpmap.Observation(psi=0.0 * time, azimuth=0.0 * time, **keys)
    # A cubic takes everything from a sweep of four samples.
    azimuth = turns * np.abs(time / 4 % 2 - 1)
    u = mpmap.Observation(psi=np.pi / 4 + 0 * time, azimuth=azimuth, start_time=1e4, **keys)
    options = {"method": "filterbin", "poly_order": 3, "stokes": "QU", "clean": False}
    mpmap.make_map([q, u], 64, transfer=True, out=tmp_path, **options)
    assert_allclose(read_transfer(tmp_path).mixing[:, :, -3:].mean(axis=2), expected, atol=0.04)
    assert json.loads((tmp_path / "transfer.json").read_text())["version"] == 2


def test_spectra_are_unmixed_by_hand(tmp_path):
    def stored(mixing):
        table = {"I": np.ones(1), "P": np.array([0.5])}
        found = TransferFunction(
            np.array([2, 99]), table, table, table, 1, True, np.array(mixing)[:, :, None]
        )
        write_transfer(tmp_path / "transfer.json", found)
        return tmp_path

    # The sky has EE = 10 and BB = 1, and the beam has divided the map's 3.3 and 1.5 by 0.5.
    spectra = Spectra(
        Bins((10, 20)), np.array([[7.0], [6.6], [3.0], [4.0]]), odd=np.array([[2.0], [0.8]])
    )
    found = unmixed(stored([[0.32, 0.1], [0.1, 0.5]]), spectra)
    assert_allclose(found.rows[:, 0], [7, 10, 1, 5, 2, 1])
    with pytest.raises(mpmap.InputError, match="indistinguishable in the bin from l = 10"):
        unmixed(stored([[0.2, 0.2], [0.2, 0.2]]), spectra)
