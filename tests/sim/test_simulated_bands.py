"""Several bands under one atmosphere, with a polarised foreground."""

import healpy
import numpy as np
import pytest
from numpy.testing import assert_allclose

import mpmap
from mpmap.sim.config import configure
from mpmap.sim.simulation import Simulation
from mpmap.sim.writing import write_simulation

SETTINGS = {
    "scan": {"passes": 1, "duration": 100, "sample_rate": 10},
    "focal_plane": {"detectors": 2, "hwp_rate": 1.1},
    "sky": {"nside": 16},
    "atmosphere": {"kind": "common"},
    "foreground": {"rms": 1e-4, "polarisation": 0.5, "lmax": 32},
    "bands": {"centres": [90, 150], "couplings": [0.4, 1], "foregrounds": [0.2, 1], "nets": [1, 2]},
}


def test_each_band_maps_to_its_own_sky_file(tmp_path):
    write_simulation(configure(None, SETTINGS | {"noise": {"add": False}}), tmp_path)
    result = mpmap.make_map(
        mpmap.read(tmp_path / "tod"), 16, method="bin", bands="separate", clean=False
    )
    skies = {}
    for name, band in result.bands.items():
        skies[name] = healpy.read_map(tmp_path / f"sky_{name}.fits", None, nest=True, partial=True)
        assert_allclose(band.maps, skies[name][:, band.pixels], atol=1e-12)
    assert (skies["f150"] - skies["f090"])[:, band.pixels].std(axis=1).min() > 1e-6


def test_the_foreground_has_the_stated_polarisation():
    simulation = Simulation(configure(None, SETTINGS | {"sky": {"kind": "none", "nside": 16}}))
    maps = np.array([simulation.sky(np.arange(3072), number) for number in range(20)])
    assert np.sqrt(np.sum(maps[:, 1:] ** 2) / np.sum(maps[:, 0] ** 2)) == pytest.approx(0.5, 0.15)


@pytest.mark.parametrize("kind", ["common", "screen"])
def test_the_bands_share_one_atmosphere(kind):
    loud, quiet = (
        Simulation(configure(None, SETTINGS | {"atmosphere": {"kind": kind, "f_knee": knee}}))
        for knee in (5, 2)
    )
    air = loud.noise(0) - quiet.noise(0)
    assert loud.detectors == ("d0000A-f090", "d0000B-f090", "d0000A-f150", "d0000B-f150")
    assert air.std() > loud.sigma
    assert_allclose(air[:2], 0.4 * air[2:], atol=1e-9 * air.std())


def test_a_factor_for_each_band_or_none():
    with pytest.raises(mpmap.InputError, match=r"bands\.nets has 1 values, and bands\.centres 2"):
        configure(None, {"bands": {"centres": [90, 150], "nets": [1]}})
