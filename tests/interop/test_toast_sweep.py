"""Without templates, mpmap's MapMaker gives TOAST's products whatever the traits."""

import random
from pathlib import Path

import healpy
import numpy as np
import pytest
from astropy import units as u
from launching import on_ranks
from numpy.testing import assert_allclose, assert_array_equal
from toast import ops
from toast.pixels_io_healpix import read_healpix
from toast_scenes import PLAIN, apart, binning, both, copy_of, run, scene

import mpmap
from mpmap.interop.toast import MapMaker

pytestmark = pytest.mark.filterwarnings("ignore:the (residuals|data scatter|bands)")
FRAMES = [(None, None), ("C", "C"), ("C", "G"), ("E", "E"), ("G", "C")]
CHOICES = {
    "maker": {
        "times": ["times", "times2"],
        "det_data": ["signal", "signal2"],
        "pattern": [None, "D[0-4]"],
        "focalplane_key": [None, None, "band"],
        "map_rcond_threshold": [1e-6, 1e-3, 0.1],
    },
    "binning": {
        "det_mask": [7, 1, 19],
        "det_flags": ["flags", "flags2", None],
        "det_flag_mask": [7, 1, 0, 200],
        "shared_flags": ["flags", "flags2", None],
        "shared_flag_mask": [15, 1, 0, 96],
        "noise_model": ["noise_model", "noise2"],
        "full_pointing": [False, True],
        "det_data_units": [u.K, u.mK],
    },
    "looks": {
        "boresight": ["boresight_radec", "boresight2"],
        "shared_flags": ["flags", "flags2", None],
        "shared_flag_mask": [1, 6],
        "hwp_deflection_radius": [None, 40 * u.arcmin],
        "hwp_angle_offset": [0 * u.deg, 50 * u.deg],
        "hwp_angle": ["hwp_angle", "hwp2"],
    },
    "pixels": {"nside": [8, 32], "nest": [True, False], "view": [None, "scan_leftright"]},
    "weights": {
        "mode": ["IQU", "IQU", "QU", "I"],
        "hwp_angle": ["hwp_angle", "hwp2", "absent", None],
        "cal": [None, "gains"],
        "IAU": [False, True],
    },
}


@pytest.fixture(scope="module")
def data():
    return scene()


def drawn(seed):
    """A function that makes the traits of a MapMaker."""
    choose = random.Random(seed).choice
    picks = {part: {k: choose(v) for k, v in traits.items()} for part, traits in CHOICES.items()}
    maker, traits = picks.pop("maker"), picks.pop("binning")
    picks["looks"] |= dict(zip(("coord_in", "coord_out"), choose(FRAMES)))
    traits["full_pointing"] &= traits["det_flags"] is not None  # or TOAST fails
    own_frame, role = choose([False, False, True]), choose(["binning", "map_binning"])

    def made():
        if own_frame:
            frame = {"coord_in": "C", "coord_out": "G", "shared_flags": None, "quats": "own"}
            picks["weights"]["detector_pointing"] = ops.PointingDetectorSimple(**frame)
        return maker | {"binning": binning(4), role: binning(**picks, **traits)}

    return made


@pytest.mark.parametrize("seed", range(60))
def test_the_binned_map_and_the_hits_are_toasts(data, tmp_path, seed):
    theirs = run(ops.MapMaker, data, tmp_path, drawn(seed))
    names = sorted(key.removesuffix("_hits") for key in theirs if key.endswith("_hits"))
    assert names in (["m"], ["m_f090", "m_f150"])
    if not all(theirs[f"{name}_map"].any() for name in names):
        with pytest.raises(mpmap.InputError, match="is seen at enough angles"):
            run(MapMaker, data, tmp_path, drawn(seed))
        return
    ours = run(MapMaker, data, tmp_path, drawn(seed))
    for name in names:
        assert_array_equal(ours[f"{name}_hits"], theirs[f"{name}_hits"])
        for product in ("map", "binmap", "cov"):
            assert apart(ours[f"{name}_{product}"], theirs[f"{name}_{product}"]) < 1e-5


@pytest.mark.parametrize("frames", ["CE", "EC", "EG", "GE"])
def test_the_ecliptic_is_toasts_but_for_samples_at_a_pixels_edge(data, tmp_path, frames):
    """TOAST's rotations differ from mpmap's by 0.06 arcsec to C, and by 2.2 arcsec to G."""
    looks = dict(zip(("coord_in", "coord_out"), frames))
    theirs, ours = (
        m["m_hits"] for m in both(data, tmp_path, lambda: {"binning": binning(looks=looks)})
    )
    assert ours.sum() == theirs.sum() > 500 * np.abs(ours - theirs).sum() / 2


def files_of_both(world, folder):
    data = scene(world=world)
    products = ("map", "binmap", "hits", "cov", "invcov", "noiseweighted_map")
    for suffix in ("fits", "h5"):
        traits = {f"write_{name}": True for name in products} | {"write_hdf5": suffix == "h5"}
        both(data, Path(folder), lambda t=traits: t | {"binning": binning(), "write_float64": True})
        world.Barrier()
        theirs, ours = (
            [
                read_healpix(f"{folder}/{who}/m_{name}.{suffix}", None, nest=True)
                for name in products
            ]
            for who in ("theirs", "ours")
        )
        solved = theirs[0][0] != 0
        for wanted, found in zip(theirs, ours):
            assert apart(*(np.atleast_2d(maps)[:, solved] for maps in (found, wanted))) < 1e-5


def test_the_files_are_toasts_on_two_ranks(tmp_path):
    on_ranks(files_of_both, 2, tmp_path)


def test_two_pointings_under_one_key_are_refused(data, tmp_path):
    galactic = {"detector_pointing": ops.PointingDetectorSimple(coord_in="C", coord_out="G")}
    with pytest.raises(mpmap.InputError, match="both store 'quats'"):
        run(MapMaker, data, tmp_path, lambda: {"binning": binning(weights=galactic)})


@pytest.mark.parametrize("mode", ["I", "QU", "IQU"])
def test_demodulated_weights_of_each_mode(tmp_path, mode):
    data = scene(leakage=0)
    weights = binning().stokes_weights
    data = ops.Demodulate(stokes_weights=weights, nskip=1).apply(data)

    def traits():
        chosen = binning()
        chosen.stokes_weights = ops.StokesWeightsDemod(mode=mode)
        return {"binning": chosen}

    theirs, ours = both(data, tmp_path, traits)
    assert_array_equal(ours["m_hits"], theirs["m_hits"])
    assert apart(ours["m_map"], theirs["m_map"]) < 1e-5


def test_i_needs_no_gamma(tmp_path):
    data = scene()
    data.obs[0].telescope.focalplane.detector_data.remove_column("gamma")  # which both share
    theirs, ours = both(data, tmp_path, lambda: {"binning": binning(weights={"mode": "I"})})
    assert apart(ours["m_map"], theirs["m_map"]) < 1e-5


def test_separate_bands_are_named_as_toast_names_them(data, tmp_path):
    traits = {"write_map": True, "binning": binning()}
    split = run(ops.MapMaker, data, tmp_path / "a", lambda: traits | {"focalplane_key": "band"})
    ours = run(MapMaker, data, tmp_path, lambda: traits | {"binning": binning()}, bands="separate")
    for name in ("m_f090_map", "m_f150_map"):
        stored = healpy.read_map(tmp_path / f"{name}.fits", None, nest=True)
        assert apart(ours[name], split[name]) < 1e-5
        assert_allclose(np.where(stored == healpy.UNSEEN, 0, stored), ours[name])


def test_the_options_reach_the_dipole_and_a_template_of_aux(data, tmp_path):
    data = copy_of(data)
    for one in data.obs:
        one.detdata["signal"].data[:] = 1e-3 * one.detdata["signal2"].data
    apex = {"solar_gal_lon": 264.021 * u.deg, "solar_gal_lat": 48.253 * u.deg}
    ops.SimDipole(coord="C", solar_speed=369.816 * u.km / u.s, **apex).apply(data)
    options = {"dipole": "total", "method": "filterbin", "poly_order": 0, "aux": ["signal2"]}
    chosen = binning(looks={"coord_in": "C", "coord_out": "G"})
    operator = MapMaker(binning=chosen, output_dir=str(tmp_path))
    operator.options = PLAIN | options | {"templates": ["signal2"]}
    operator.apply(data)
    assert np.abs(operator.result.binned).max() > 1e-8 > 10 * np.abs(operator.result.maps).max()
