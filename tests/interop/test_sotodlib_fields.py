"""The optional fields of an AxisManager mean what they mean to sotodlib."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from pixell import enmap
from sotodlib import coords, core, hwp, tod_ops
from sotodlib.preprocess.processes import Noise

import mpmap
from tests.interop.test_sotodlib import RATE, N, manager

SKY, DETS, BOTH = np.array([1.0, 0.5, 0.2]), [(0, "dets")], [(0, "dets"), (1, "samps")]
BOX = np.radians([[-66, 9], [-57, -9]])
GEOMETRY = enmap.subgeo(*enmap.fullsky_geometry(res=np.radians(5 / 60)), box=BOX)
PLAIN = {"geometry": GEOMETRY, "method": "bin", "clean": False, "audit": False}
WHITE = PLAIN | {"noise": mpmap.OneOverF(1.0)}


def spinning():
    tod = manager()
    tod.wrap("hwp_angle", np.arange(N) / RATE * 2.1 * 2 * np.pi % (2 * np.pi), [(0, "samps")])
    return tod.wrap("signal", np.random.default_rng(0).normal(size=(6, N)).astype("f4"), BOTH)


def held_and_stored(tod, folder, storage=None, **options):
    tod.save(str(folder / "a.h5"), overwrite=True, **storage or {})
    return mpmap.from_sotodlib(tod, **options), mpmap.read(folder / "a.h5", **options)


def their_hits(tod, **settings):
    projector = coords.P.for_tod(tod, geom=GEOMETRY, cuts=tod.flags.glitch_flags, **settings)
    return np.array(projector.to_weights(tod)[0, 0])


def share_moved(data, wanted):
    hits = mpmap.make_map(data, stokes="I", **WHITE).full_sky("hits")
    return np.abs(hits - wanted).sum() / (2 * wanted.sum())


@pytest.mark.parametrize("gamma", [True, False])
@pytest.mark.parametrize("modulated", [True, False])
def test_the_responses_to_q_and_u(tmp_path, gamma, modulated):
    tod = spinning()
    for name, values in zip("PQU", np.random.default_rng(1).uniform(-1, 1, (3, 6))):
        tod.focal_plane.wrap(name, values, DETS)
    if not gamma:
        del tod.focal_plane["gamma"]
    projector = coords.P.for_tod(tod, geom=GEOMETRY, comps="TQU", hwp=modulated)
    q, u = (projector.from_map(enmap.ones(*GEOMETRY) * c[:, None, None]) for c in np.eye(3)[1:])
    turned = (q + 1j * u) * np.exp(4j * tod.hwp_angle * modulated)
    tod.signal[:] = SKY[0] + SKY[1] * turned.real + SKY[2] * turned.imag
    for data in held_and_stored(tod, tmp_path, hwp_field=None if modulated else "none"):
        maps = mpmap.make_map(data, **WHITE).maps
        assert maps.shape[1] > 100 and np.abs(maps.T - SKY).max() < 1e-4


def test_the_wobble_of_each_wafer(tmp_path):
    tod = spinning()
    info, wafer, wobble = (core.AxisManager(tod.dets) for _ in range(3))
    wafer.wrap("bandpass", np.full(6, "f090"), DETS)
    info.wrap("wafer_slot", np.array(["ws0", "ws1"] * 3), DETS).wrap("wafer", wafer)
    wobble.wrap("amp", np.array([3.0, 2.0] * 3), DETS).wrap("phase", np.array([1, 4.0] * 3), DETS)
    tod.wrap("det_info", info).wrap("wobble_params", wobble)
    wafers = [tod.restrict("dets", tod.dets.vals[k::2], in_place=False) for k in (0, 1)]
    sights = map(coords.helpers.get_deflected_sightline, wafers)
    wanted = sum(their_hits(one, sight=sight) for one, sight in zip(wafers, sights))
    for data in held_and_stored(tod, tmp_path):
        assert share_moved(data, wanted) < 5e-4  # the two pointings differ by 0.05 arcsec
    steady = mpmap.from_sotodlib(tod, wobble_field="none")
    assert share_moved(steady, their_hits(tod)) < 5e-4 and share_moved(steady, wanted) > 0.05
    del tod["hwp_angle"]
    with pytest.raises(mpmap.InputError, match="its wobble needs 'hwp_angle'"):
        share_moved(mpmap.from_sotodlib(tod), wanted)


@pytest.mark.filterwarnings("ignore:white noise level")
def test_the_levels_of_the_noise_step(tmp_path):
    """The signal is white with unit variance, so demodQ and demodU have 2 and dsT has 1."""
    tod = spinning()
    hwp.demod_tod(tod)
    frequency, power = tod_ops.fft_ops.calc_psd(tod, signal=tod.demodQ, nperseg=256)
    tod.wrap("psd", core.AxisManager().wrap("freqs", frequency).wrap("Pxx", power))
    tod.wrap("preprocess", core.AxisManager(tod.dets))
    saving = {"calc": {"low_f": 0.3, "high_f": 1.2}, "save": {"wrap_name": "noiseQ_mapmaking"}}
    Noise(saving).calc_and_save(tod, tod.preprocess)
    levels = tod.preprocess.noiseQ_mapmaking
    variance = levels.std[:, None] ** 2 * [0.5, 1, 1]
    assert_allclose(variance.mean(axis=0), [1, 2, 2], 0.1)

    def check(name):
        data = mpmap.from_sotodlib(tod, noise_field=name and f"preprocess.noiseQ_mapmaking.{name}")
        found = [model.sigma**2 for model in data.open(tod, "").header.noise]
        assert_allclose(found, variance.ravel(), 1e-4)

    for name in (None, "white_noise", "std"):
        check(name)
    del levels["white_noise"]
    check(None)


def test_a_site_of_positions_no_gamma_and_integers(tmp_path):
    tod = spinning()
    del tod["site"], tod["signal"], tod.focal_plane["gamma"]
    site = core.AxisManager(tod.samps).wrap("position", np.ones((N, 3)), [(0, "samps")])
    counts = np.random.default_rng(0).integers(-(2**20), 2**20, (6, N))
    tod.wrap("site", site).wrap("signal", counts.astype("i4"), BOTH).wrap("long", counts, BOTH)
    storage = {"encodings": {name: {"type": "flacarray"} for name in ("signal", "long")}}
    for name in ("signal", "long"):
        for data in held_and_stored(tod, tmp_path, storage, signal_field=name):
            assert_array_equal([stream.signal for stream in data], counts)
            assert share_moved(data, their_hits(tod)) < 5e-4
    assert mpmap.make_map(data, **WHITE).stokes == "I"
    with pytest.raises(mpmap.InputError, match="no polarisation angles"):
        mpmap.make_map(data, stokes="IQU", **WHITE)
