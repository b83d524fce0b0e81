"""The sky's spectra, its files, and how detectors see it."""

import healpy
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.spatial.transform import Rotation
from threadpoolctl import threadpool_limits

from mpmap.errors import InputError
from mpmap.sim.cmb import cmb_spectra
from mpmap.sim.config import configure
from mpmap.sim.simulation import Simulation

SHORT = {"passes": 2, "duration": 100, "sample_rate": 8}
ELL = np.arange(2, 65)
# L, TT, EE, BB and TE as l (l + 1) C_l / 2 pi in uK^2.
TABLE = np.array([ELL, 900 + 0 * ELL, 4 * ELL, 100 / ELL, -40 * ELL**0.5]).T


def simulate(sky, scan=SHORT, **table):
    return Simulation(configure(None, {"sky": sky, "scan": scan, **table}))


def sky_file(path, maps, **options):
    options = {"nest": True, "column_units": "K", "dtype": np.float64} | options
    healpy.write_map(path, maps, **options)
    return {"kind": "file", "file": str(path)}


def test_the_sky_has_the_spectra_and_beam_asked_for(tmp_path):
    np.savetxt(tmp_path / "cl.dat", TABLE)
    simulation = simulate({"nside": 32, "fwhm": 150, "spectra": tmp_path / "cl.dat"})
    ring = healpy.ring2nest(32, np.arange(12 * 32**2))
    skies = [simulation.sky(ring, n) for n in range(30)]
    with threadpool_limits(1):  # healpy's threads spin on a busy machine
        measured = np.mean([healpy.anafast(sky, lmax=64, iter=1) for sky in skies], axis=0)
    t, e, b, cross = healpy.gauss_beam(np.radians(2.5), 64, pol=True)[2:].T
    scale = 2e-12 * np.pi / (ELL * (ELL + 1))
    tt, ee, bb, te = TABLE.T[1:] * scale * [t * t, e * e, b * b, cross * cross]
    expected = [tt, ee, bb, te, 0 * tt, 0 * tt]
    variance = [2 * tt**2, 2 * ee**2, 2 * bb**2, tt * ee + te**2, ee * bb, tt * bb]
    errors = (measured[:, 2:] - expected) / np.sqrt(variance / (30 * (2 * ELL + 1.0)))
    assert np.abs(errors).max() < 4.5
    assert np.abs(errors.sum(axis=1)).max() < 4 * len(ELL) ** 0.5


def test_the_shipped_spectra_are_those_of_the_cmb():
    def spectra(**sky):
        ell = np.arange(1025)
        return cmb_spectra(configure(None, {"sky": sky}).sky) * ell * (ell + 1) / 2e-12 / np.pi

    lensed, tensor = spectra(r=0), spectra(r=0.1, lensing=False)
    assert lensed[0].argmax() == pytest.approx(220, abs=3)
    assert lensed[0].max() == pytest.approx(5730, rel=0.02)
    assert lensed[2, 1000] == pytest.approx(0.1, rel=0.15) and lensed[3, 150] < -30
    assert tensor[2, 80] == pytest.approx(0.007, rel=0.2)
    assert not spectra(r=0, lensing=False)[2].any()


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_spectra_saved_on_windows(tmp_path, encoding):
    np.savetxt(tmp_path / "plain.dat", TABLE, header="L TT EE BB TE in \N{MICRO SIGN}K^2")
    text = (tmp_path / "plain.dat").read_text().replace("\n", "\r\n")
    (tmp_path / "odd.dat").write_bytes(text.encode(encoding))
    plain, odd = (simulate({"nside": 2, "spectra": tmp_path / n}) for n in ("plain.dat", "odd.dat"))
    assert_array_equal(odd.sky(range(48)), plain.sky(range(48)))


@pytest.mark.parametrize(
    ("table", "cause"),
    [
        (TABLE[:0], "too few columns"),
        (TABLE[:, :4], "too few columns"),
        (TABLE[::2], "every L"),
        (TABLE[:, [0, 1, 2, 4, 3]], "negative power"),
    ],
)
def test_bad_spectra_are_refused(tmp_path, table, cause):
    np.savetxt(tmp_path / "cl.dat", table)
    with pytest.raises(InputError, match=rf"cl\.dat.*{cause}"):
        simulate({"spectra": tmp_path / "cl.dat"})


def test_polarisation_and_plate_signs_by_hand(tmp_path):
    # On the equator the first fence pass has the telescope's x axis to the south, so the four
    # detectors have psi = 0, 90, 45 and 135 degrees. The plate turns 22.5 degrees a sample, which
    # adds 90 degrees to 2 psi: I + Q, I + U, I - Q, I - U.
    sky = sky_file(tmp_path / "sky.fits", np.outer([100, 10, 1], np.ones(12)))
    plane = {"detectors": 4, "radius": 0, "hwp_rate": 0.5}
    simulation = simulate(sky, SHORT | {"kind": "fence", "dec": 0}, focal_plane=plane)
    expected = [[110, 101, 90, 99], [90, 99, 110, 101], [101, 90, 99, 110], [99, 110, 101, 90]]
    seen = simulation.observation(0, noise=False)
    assert_allclose(seen.signal[:, :4], expected)
    assert_allclose(np.degrees(seen.hwp_angle[:3]), [0, 22.5, 45])


@pytest.mark.parametrize("kind", ["sabre", "fence", "satellite"])
def test_the_signal_is_the_sky_at_the_recorded_pointing(kind):
    scan = SHORT | {"kind": kind, "spin_period": 30, "dec": -85 if kind == "fence" else -45}
    simulation = simulate({"nside": 32}, scan, focal_plane={"detectors": 4, "radius": 20})
    seen, sky = simulation.observation(1, noise=False), simulation.sky(range(12 * 32**2))
    for offset, signal in zip(seen.focal_plane, seen.signal, strict=True):
        attitude = Rotation.from_quat(np.array(seen.boresight)) * Rotation.from_quat(offset)
        sight, sensitive = attitude.apply([0, 0, 1]), attitude.apply([1, 0, 0])
        east = np.cross([0, 0, 1], sight)
        south = np.cross(east, sight)
        psi = np.arctan2((sensitive * east).sum(axis=1), (sensitive * south).sum(axis=1))
        i, q, u = sky[:, healpy.vec2pix(32, *sight.T, nest=True)]
        angle = 2 * (psi + 2 * seen.hwp_angle)
        assert_allclose(signal, i + q * np.cos(angle) + u * np.sin(angle), rtol=0, atol=1e-15)
    assert_allclose(simulation.observation(1).signal, seen.signal + simulation.noise(1), atol=1e-18)


def test_a_file_keeps_its_frame_and_comes_out_in_kelvin_and_cosmo(tmp_path):
    maps = np.random.default_rng(0).normal(size=(3, 192))
    options = {"coord": "G", "column_units": "mK_CMB", "extra_header": [("POLCCONV", "IAU")]}
    stored = healpy.reorder(maps, n2r=True)
    simulation = simulate(sky_file(tmp_path / "sky.fits", stored, nest=False, **options))
    assert (simulation.nside, simulation.coord) == (4, "G")
    assert_allclose(simulation.sky(range(192)), maps * [[1e-3], [1e-3], [-1e-3]])
    turn = healpy.Rotator(coord="CG")
    assert_allclose(simulation.centre, turn(60, -45, lonlat=True) + np.array([360, 0]))
    galactic, celestial = (
        Rotation.from_quat(np.array(s.observation(0, noise=False).boresight)).as_matrix()
        for s in (simulation, simulate({"kind": "none"}))
    )
    assert_allclose(galactic, turn.mat @ celestial, atol=1e-6)


def test_columns_that_are_not_q_and_u_are_left_out(tmp_path):
    names = ["TEMPERATURE", "HITS", "II_COV"]
    sky = sky_file(tmp_path / "sky.fits", np.ones((3, 12)), column_names=names)
    assert_array_equal(simulate(sky).sky([3]), [[1], [0], [0]])


def test_a_partial_file_must_cover_the_scan(tmp_path):
    maps = np.full(192, healpy.UNSEEN)
    maps[healpy.query_disc(4, healpy.ang2vec(60, -45, lonlat=True), 0.6, nest=True)] = 2
    sky = sky_file(tmp_path / "sky.fits", maps, partial=True)
    assert_array_equal(simulate(sky).observation(0, noise=False).signal, 2)
    assert_array_equal(simulate(sky).sky(range(192))[0], np.where(maps == 2, 2, np.nan))
    with pytest.raises(InputError, match=r"sky\.fits lacks"):
        simulate(sky, SHORT | {"ra": 240}).observation(0)


def test_a_file_without_a_unit_needs_one(shared):
    path = shared / "public-data/healpy/wmap_band_iqumap_r9_7yr_W_v4_udgraded32.fits"
    with pytest.raises(InputError, match=r"no unit; set sky\.unit"):
        simulate({"kind": "file", "file": path})
    simulation = simulate({"kind": "file", "file": path, "unit": "mK", "coord": "G"})
    expected = 1e-3 * healpy.read_map(path, None, np.float64, nest=True)
    assert_allclose(simulation.sky(range(12288)), expected)
    assert simulation.coord == "G"
