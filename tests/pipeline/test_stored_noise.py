"""Under noise "auto", a stored model is given up where the data plainly contradict it."""

from dataclasses import replace
from pathlib import Path

import healpy as hp
import numpy as np
import pytest
from gains.scenes import NSIDE, OWN, scene
from launching import on_ranks

import mpmap
from mpmap.io.runs.noise_file import read_fits
from mpmap.sim.config import configure
from mpmap.sim.simulation import Simulation

pytestmark = pytest.mark.filterwarnings("ignore::mpmap.MapWarning")
NOMINAL = mpmap.OneOverF(1.0, 0.001, 1.0)
FLAT = {"subpixel": "none", "prior": "detector", "baseline": 1.0, "basis": "constant"}
SHAPE = (3, 4, 3000)


def nominal(wrong=(0, 1, 2), seed=0):
    """Three scans under an atmosphere, of which the `wrong` ones store a model without it."""
    scans = scene(seed, sky=1.0, shape=SHAPE).perfect
    return [replace(s, noise=NOMINAL) if n in wrong else s for n, s in enumerate(scans)]


def mapped(data, nside=NSIDE, **options):
    return mpmap.make_map(data, nside, **FLAT | options)


@pytest.mark.parametrize("seed", range(2))
def test_a_model_without_the_atmosphere_is_replaced_unless_it_is_asked_for(seed, capsys):
    data = nominal(seed=seed)
    found, learned = mapped(data, progress=True), mapped(data, noise="estimate")
    assert capsys.readouterr().err.count("in 3 of 3 chunks the data drift") == 1
    np.testing.assert_array_equal(found.maps, learned.maps)
    truth = scene(seed, sky=1.0, shape=SHAPE)
    for word in ("stored", NOMINAL):
        assert truth.error(mapped(data, noise=word)) > 1.5 * truth.error(found)


def smooth_sky(noise):
    """1000 sigma, with structure inside the pixels."""
    np.random.seed(0)
    sky = hp.synfast(1 / np.arange(1.0, 200) ** 2, 128)
    sky *= 1000 / sky.std()
    scans = scene(sky=0.0, air=False, shape=SHAPE).perfect
    return [
        replace(s, signal=noise * s.signal + hp.get_interp_val(sky, s.theta, s.phi)) for s in scans
    ]


def pickup():
    warmth = np.sin(np.arange(SHAPE[2]) / 90)
    scans = scene(sky=1.0, air=False, shape=SHAPE).perfect
    return [replace(s, signal=s.signal + 500 * warmth, aux={"warmth": warmth}) for s in scans]


KEPT = {
    "bright sky": (lambda: scene(shape=SHAPE).perfect, {}),
    "wrong gains": (lambda: scene(air=False, shape=SHAPE).spoilt, {}),
    "coarse pixels": (lambda: scene(air=False, shape=SHAPE).perfect, {"nside": 8}),
    "smooth sky": (lambda: smooth_sky(1), {}),
    "no noise": (lambda: smooth_sky(0), {}),
    "rough knee": (lambda: [replace(s, noise=replace(OWN, f_knee=0.4)) for s in nominal()], {}),
    "template": (pickup, {"templates": ["warmth"]}),
    "no prior": (nominal, {"prior": "none"}),
    "bin": (nominal, {"method": "bin"}),
    "filter": (nominal, {"method": "filter"}),
}


@pytest.mark.parametrize("case", KEPT)
def test_the_stored_model_is_kept(case):
    make, options = KEPT[case]
    data = make()
    found, stored = (mapped(data, noise=word, **options) for word in ("auto", "stored"))
    np.testing.assert_array_equal(found.maps, stored.maps)


def test_only_contradicted_chunks_are_learned_and_the_saved_model_repeats_the_map(tmp_path, capsys):
    data = nominal(wrong=[1])
    found = mapped(data, prior="auto", out=tmp_path, progress=True)
    assert "in 1 of 3 chunks" in capsys.readouterr().err
    again = mapped(data, prior="auto", noise=tmp_path)
    np.testing.assert_allclose(again.maps, found.maps, atol=1e-4)


def test_a_map_maker_decides_before_any_signal_is_solved():
    data = nominal()
    maker = mpmap.MapMaker(data, NSIDE, **FLAT)
    other, own = maker.solve([scan.signal for scan in data]), maker.solve()
    np.testing.assert_allclose(other.maps, own.maps, atol=1e-4)
    np.testing.assert_array_equal(own.maps, mapped(data).maps)


def decide(comm):
    data = nominal(wrong=[1])
    mine = [data[:2], [], data[2:]][comm.rank]
    found, alone = mapped(mine, comm=comm, solver="minres"), mapped(data, comm=None)
    stored = mapped(data, comm=None, noise="stored")
    assert np.std(found.maps - alone.maps) < 0.02 * np.std(stored.maps - alone.maps)


def test_uneven_and_empty_ranks_decide_alike():
    on_ranks(decide, 3)


def share_one_chunk(comm, folder):
    """The ranks divide the chunk's detectors, while they decide, stop and resume."""
    data, options = mpmap.read(f"{folder}/tod", comm=comm), {"out": f"{folder}/maps", "comm": comm}
    saved = Path(folder, "maps", "checkpoints", "learned-noise.checkpoint")
    with pytest.raises(mpmap.Interrupted):
        mapped(data, prior="auto", interrupt=saved.exists, **options)
    found = mapped(data, prior="auto", resume=True, **options)
    alone = mapped(mpmap.read(f"{folder}/tod", comm=None), prior="auto", comm=None)
    assert np.std((found.maps - alone.maps) / np.sqrt(alone.covariance[[0, 3, 5]])) < 0.05
    assert [len(fit.rows) for fit in read_fits(f"{folder}/maps/estimated_noise.h5", 9)] == [4]


def test_ranks_that_share_a_chunk_decide_and_resume_alike(tmp_path):
    (tmp_path / "tod").mkdir()
    mpmap.write_observation(tmp_path / "tod" / "0.h5", nominal()[0])
    on_ranks(share_one_chunk, 3, tmp_path)


def test_sky_that_flat_pixels_lose_does_not_contradict_a_true_model():
    scan = {"passes": 2, "duration": 1200, "sample_rate": 20}
    changes = {
        "scan": scan,
        "focal_plane": {"hwp_rate": 1.1},
        "sky": {"nside": 256, "smooth": True},
    }
    simulation = Simulation(configure("paper", changes | {"noise": {"f_knee": 0.7, "alpha": 2.7}}))
    data = [simulation.observation(index) for index in range(2)]
    found, stored = (mapped(data, 256, baseline=0.1, noise=word) for word in ("auto", "stored"))
    np.testing.assert_array_equal(found.maps, stored.maps)
