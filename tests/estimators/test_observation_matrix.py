"""The observation matrix against dense algebra, and against the filter that it describes."""

from pathlib import Path

import healpy
import numpy as np
import pytest
from astropy.wcs import WCS
from dense import NSIDE, error
from filtering import DenseFilter, polynomials, shared_columns, splines, swept, wave
from hypothesis import given, settings
from hypothesis import strategies as st
from launching import in_process, on_ranks
from scipy import sparse

import mpmap
from mpmap.pipeline import memory

PROBLEM = swept()
PLAIN = {"method": "filterbin", "clean": False}
SAVED = PLAIN | {"poly_order": 1, "save_matrix": True}


def matrix_of(data, **options):
    return mpmap.MapMaker(data, NSIDE, **PLAIN | options).observation_matrix().toarray()


@settings(max_examples=8)
@given(st.integers(0, 1000), st.integers(0, 2), st.sampled_from(["I", "QU", "IQU"]))
def test_polynomials_of_any_order(seed, order, stokes):
    problem = swept(seed)
    expected = DenseFilter(problem, polynomials(order), stokes=stokes).matrix()
    assert (
        error(matrix_of(problem.observations(), poly_order=order, stokes=stokes), expected) < 1e-8
    )


def with_ground_and_shared_templates(comm, folder):
    for scopes in ([], ["observation"], ["detector", "run"]):
        numbered = list(enumerate(scopes, 2))
        templates = [
            mpmap.Template(scope, lambda tod, n=n: wave(n)(tod.azimuth, tod.hwp_angle), scope)
            for n, scope in numbered
        ]
        shared = [shared_columns(PROBLEM, wave(n), scope)[0] for n, scope in numbered]
        dense = DenseFilter(PROBLEM, polynomials(1), splines(30), shared=shared)
        options = {"poly_order": 1, "ground": 30.0, "templates": templates, "comm": comm}
        for data in (
            (PROBLEM.share(comm), PROBLEM.share(comm, "time")) if comm else [PROBLEM.observations()]
        ):
            assert error(matrix_of(data, **options), dense.matrix()) < 1e-8
    result = mpmap.make_map(data, NSIDE, out=folder, **SAVED | options)
    rows = (48 * np.arange(3)[:, None] + result.pixels).ravel()
    stored = sparse.load_npz(Path(folder, "obs_matrix.npz")).toarray()
    assert error(stored[rows][:, rows], dense.matrix()) < 1e-8


def test_further_templates(tmp_path):
    with_ground_and_shared_templates(None, tmp_path)


@pytest.mark.slow
def test_so_on_uneven_and_empty_ranks(tmp_path):
    on_ranks(with_ground_and_shared_templates, 3, tmp_path)


def test_the_mask_enters_only_the_fit():
    expected = DenseFilter(PROBLEM, polynomials(0), hidden=[4]).matrix()
    found = matrix_of(PROBLEM.observations(), poly_order=0, mask=np.arange(48) != 4)
    assert error(found, expected) < 1e-9


def test_the_file_takes_a_whole_sky_to_its_map_in_any_convention(tmp_path):
    """The sky of the cut pixel passes through the filter too."""
    problem, ring = PROBLEM.noiseless(), healpy.ring2nest(NSIDE, np.arange(48))
    data = [
        s.observation(pixels=np.where(s.pixels < 0, -1, healpy.nest2ring(NSIDE, s.pixels % 48)))
        for s in problem.scans
    ]
    result = mpmap.make_map(data, NSIDE, nest=False, polconv="IAU", out=tmp_path, **SAVED)
    sky = problem.sky[:, ring] * [[1], [1], [-1]]
    found = (sparse.load_npz(tmp_path / "obs_matrix.npz") @ sky.ravel()).reshape(3, 48)
    assert (
        len(result.pixels) < len(result.observed)
        and error(found[:, result.pixels], result.maps) < 1e-10
    )
    assert not np.delete(found, result.pixels, axis=1).any()


def test_it_describes_a_car_map_that_the_scan_overruns():
    time, random = np.arange(3000), np.random.default_rng(0)
    azimuth = 0.1 * np.sin(time / 30)
    keys = {"theta": 1.5 + azimuth, "phi": 1 + time / 3e4, "psi": 0.7 * time, "azimuth": azimuth}
    keys |= {"sample_rate": 10.0, "noise": mpmap.OneOverF(1.0)}
    scan = mpmap.Observation(signal=random.normal(size=3000), **keys)
    options = PLAIN | {"poly_order": 2, "ground": 4.0, "rcond": 1e-6}
    cards = {"CTYPE1": "RA---CAR", "CTYPE2": "DEC--CAR", "CRVAL1": 60.0, "CRVAL2": 0.0}
    wcs = WCS(cards | {"CDELT1": -2.0, "CDELT2": 2.0, "CRPIX1": 2.0, "CRPIX2": 0.0})
    maker = mpmap.MapMaker([scan], geometry=((4, 3), wcs), **options)
    x, y = np.rint(
        wcs.wcs_world2pix(np.degrees(keys["phi"]), 90 - np.degrees(keys["theta"]), 0)
    ).astype(int)
    sky, inside = random.normal(size=(3, 4, 3)), (x >= 0) & (y >= 0) & (y < 4)
    i, q, u = sky[:, y.clip(0, 3), x] * inside
    result = maker.solve([i + q * np.cos(2 * keys["psi"]) + u * np.sin(2 * keys["psi"])])
    assert not inside.all() and len(result.pixels) == 12
    assert error(maker.observation_matrix() @ sky.ravel(), result.maps.ravel()) < 1e-9


@pytest.fixture(scope="module")
def parts(tmp_path_factory):
    """Each part cuts pixels that the whole solves."""
    folder, (first, second) = tmp_path_factory.mktemp("parts"), PROBLEM.scans
    data = [first.observation(slice(1)), first.observation(slice(1, 3)), second.observation()]
    results = [
        mpmap.make_map(some, NSIDE, out=folder / name, rcond=0.2, **SAVED)
        for name, some in zip("abcz", [*([one] for one in data), data])
    ]
    assert len(results[0].pixels) < len(results[-1].pixels)
    return folder


def test_matrices_of_parts_add_to_that_of_the_whole(parts, tmp_path):
    whole = sparse.load_npz(parts / "z/obs_matrix.npz").toarray()
    done = in_process("addmatrix", parts / "a", parts / "b", "--out", tmp_path / "ab.npz")
    assert done.returncode == 0, done.stderr
    assert error(mpmap.add_matrices([parts / "c", tmp_path / "ab.npz"]).toarray(), whole) < 1e-10
    again = in_process("addmatrix", parts / "a", "--out", tmp_path / "ab.npz")
    assert again.returncode == 2 and "exists" in again.stderr


def test_parts_that_do_not_belong_together_are_refused(parts, tmp_path):
    mpmap.make_map(PROBLEM.observations()[1:], NSIDE, out=tmp_path / "iau", polconv="IAU", **SAVED)
    sparse.save_npz(tmp_path / "other.npz", sparse.eye(3, format="csr"))
    (tmp_path / "short.npz").write_bytes((parts / "b/obs_matrix.npz").read_bytes()[:2000])
    for second, message in [
        (parts / "z", "1 of its streams are also in an earlier part"),
        (tmp_path / "iau", "its polconv is IAU"),
        (tmp_path / "other.npz", "mpmap did not write it"),
        (tmp_path / "short.npz", "damaged"),
        (tmp_path / "iau/map.fits", "damaged"),
        (tmp_path, "no such file"),
    ]:
        with pytest.raises(mpmap.InputError, match=message):
            mpmap.add_matrices([parts / "a", second])


def test_a_matrix_that_does_not_exist_or_fit_is_refused(monkeypatch, tmp_path):
    with pytest.raises(mpmap.InputError, match="needs method 'filterbin', not 'auto'"):
        mpmap.make_map(PROBLEM.observations(), NSIDE, out=tmp_path, save_matrix=True)
    monkeypatch.setattr(memory, "machine_memory", lambda: 10_000)
    with pytest.raises(mpmap.InputError, match="matrix of 10 pixels needs at least"):
        matrix_of(PROBLEM.observations())
