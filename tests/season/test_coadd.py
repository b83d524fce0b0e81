"""Adding results and folders."""

import json
import pickle
import shutil
import tarfile
import tracemalloc
import warnings
from dataclasses import replace
from pathlib import Path

import healpy
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from launching import TESTS, in_process, on_ranks
from seasons import NSIDE, assert_same, mapped, scan

import mpmap
from mpmap.io.runs.results import read_result

SCANS = [scan(number) for number in range(4)]


def pixel(signal, psi=None, pixels=None, sigma=1.0, **options):
    noise, pixels = mpmap.OneOverF(sigma), pixels or [0] * len(signal)
    data = mpmap.Observation(signal=signal, pixels=pixels, psi=psi, sample_rate=1.0, noise=noise)
    return mapped([data], nside=1, **options)


def test_weights_and_covariance_by_hand():
    parts = [pixel([1.0, 3.0]), pixel([8.0], sigma=0.5)]  # of weights 2 and 4
    total = mpmap.coadd(parts)
    assert (total.maps[0, 0], total.covariance[0, 0]) == pytest.approx((6.0, 1 / 6))
    total = mpmap.coadd(parts, weight=[2, 1])  # the plain mean, of variance (1/2 + 1/4) / 4
    assert (total.maps[0, 0], total.covariance[0, 0]) == pytest.approx((5.0, 3 / 16))
    assert total.hits.tolist() == [3]


def test_a_pixel_that_every_part_cuts_is_solved_in_the_sum():
    """I, Q, U = 1, 2, 3. One part sees I + Q and I - Q, and the other I + U and I - U."""
    rest, angles = [0.0, 0.0, 0.0], [0.0, 1.0, 2.0]
    parts = [
        pixel([*signal, *rest], [*np.radians(psi), *angles], [0, 0, 5, 5, 5])
        for signal, psi in (([3.0, -1.0], [0, 90]), ([4.0, -2.0], [45, 135]))
    ]
    assert all(part.pixels.tolist() == [5] for part in parts)
    np.testing.assert_allclose(mpmap.coadd(parts).maps[:, 0], [1, 2, 3])


@settings(max_examples=12)
@given(
    st.lists(st.sampled_from(["COSMO", "IAU"]), min_size=2, max_size=2),
    st.lists(st.booleans(), min_size=2, max_size=2),
    st.sampled_from(["I", "QU", "IQU"]),
    st.sampled_from([1e-9, 1e-3, 0.3]),
    st.integers(1, 3),
)
def test_any_division_adds_up_to_the_whole(polconv, nest, stokes, rcond, cut):
    options = [
        {"polconv": p, "nest": n, "stokes": stokes, "rcond": rcond} for p, n in zip(polconv, nest)
    ]
    total = mpmap.coadd([mapped(SCANS[:cut], **options[0]), mapped(SCANS[cut:], **options[1])])
    assert (total.polconv, total.nest) == (polconv[0], nest[0])
    assert_same(total, mapped(SCANS, **options[0]), 1e-6)


@pytest.mark.parametrize("grid", [{"nest": False, "polconv": "IAU"}, {"car": 240.0}])
def test_folders_and_coadds_add_on_with_their_splits(grid, tmp_path):
    """The CAR parts are different rectangles, on either side of longitude 0."""
    scans = [scan(number, centre=(1.2, -0.1 + 0.1 * number)) for number in range(3)]
    options = {"rcond": 0.3, "split": ["detectors"], **grid}
    for number, one in enumerate(scans):
        mapped([one], **options, out=tmp_path / str(number), partial=bool(number))
    assert not in_process(
        "coadd", tmp_path / "0", tmp_path / "1", "--out", tmp_path / "a"
    ).returncode
    total, whole = (
        mpmap.coadd([mapped(scans[2:], **options), tmp_path / "a"]),
        mapped(scans, **options),
    )
    assert_same(total, whole)
    assert total.splits.keys() == whole.splits.keys()
    for name, split in whole.splits.items():
        assert_same(total.splits[name], split)
    if "car" in grid:
        corners = [one.geometry[1].wcs_pix2world([[0, 0]], 0) % 360 for one in (total, whole)]
        np.testing.assert_allclose(*corners)
    pickle.loads(pickle.dumps(total)).write(tmp_path / "b")
    assert_same(mpmap.coadd([tmp_path / "b"]), mpmap.coadd([read_result(tmp_path / "b")]))
    assert not (tmp_path / "b" / "binned.fits").exists()


def test_destriped_parts_are_brought_to_one_level():
    sky = np.random.default_rng(0).normal(size=12 * NSIDE**2) + np.arange(12 * NSIDE**2) / 20

    def signal(theta, phi):
        return sky[healpy.ang2pix(NSIDE, theta, phi, nest=True)] + 100 * phi.mean()

    options = {"method": "destripe", "baseline": 30.0, "prior": "none", "stokes": "I", "tol": 1e-12}
    parts = [mapped([scan(number, signal)], **options) for number in (0, 7, 14, 21)]
    total = mpmap.coadd(iter(parts))
    assert total.zero_mean == "I"
    np.testing.assert_allclose(total.maps[0], sky[total.pixels] - sky[total.pixels].mean(), 0, 1e-6)
    assert np.ptp([sky[part.pixels].mean() for part in parts]) > 1


def test_levels_are_those_of_least_squares():
    options = {"method": "destripe", "baseline": 30.0, "prior": "none", "rcond": 0.05}
    parts = [mapped([scan(number, spread=0.1)], **options) for number in range(3)]
    total = mpmap.coadd(parts)
    rows, values, upper = [], [], np.triu_indices(3)
    for k, part in enumerate(parts):
        for place, one, triangle in zip(
            total.pixels.searchsorted(part.pixels), part.maps.T, part.covariance.T
        ):
            matrix, design = np.zeros((3, 3)), np.zeros((3, total.maps.size + 3))
            matrix[upper] = matrix.T[upper] = triangle
            design[:, 3 * place : 3 * place + 3], design[0, k - 3] = np.eye(3), -1
            whiten = np.linalg.inv(np.linalg.cholesky(matrix))
            rows.append(whiten @ design), values.append(whiten @ one)
    found = np.linalg.lstsq(np.vstack(rows), np.hstack(values))[0][:-3].reshape(-1, 3).T
    found[0] -= found[0].mean()
    np.testing.assert_allclose(total.maps, found, 0, 1e-7)


def test_bundles_are_seeded_whatever_the_order_and_make_up_the_whole():
    parts = [mapped([scan(number)]) for number in range(7)]
    total = mpmap.coadd(parts, bundles=3, seed=1)
    assert list(total.splits) == ["bundle-1", "bundle-2", "bundle-3"]
    assert sorted(one.hits.sum() // 1200 for one in total.splits.values()) == [2, 2, 3]
    assert_same(mpmap.coadd([replace(one, remainder=replace(one.remainder, members=()))
                             for one in total.splits.values()]), total)  # fmt: skip
    again, other = (mpmap.coadd(parts[::-1], bundles=3, seed=seed) for seed in (1, 2))
    assert_same(again.splits["bundle-1"], total.splits["bundle-1"])
    assert not np.array_equal(other.splits["bundle-1"].hits, total.splits["bundle-1"].hits)


def test_flips_hold_no_sky_and_the_noise_of_the_whole():
    sky = 1e4 * np.random.default_rng(0).normal(size=12 * NSIDE**2)
    scans = [scan(number) for number in range(8)]
    seen = (sky[healpy.ang2pix(NSIDE, s.theta, s.phi, nest=True)] for s in scans)
    parts = [mapped([replace(s, signal=s.signal + part)]) for s, part in zip(scans, seen)]
    total = mpmap.coadd(parts, flips=10)
    flips = list(total.splits.values())
    assert len({one.maps.tobytes() for one in flips}) == 10
    ratios = np.hstack([one.maps / np.sqrt(one.covariance[[0, 3, 5]]) for one in flips])
    np.testing.assert_allclose(ratios.std(axis=1), 1, atol=0.1)
    wanted = total.covariance[:, total.pixels.searchsorted(flips[0].pixels)]
    np.testing.assert_array_equal(flips[0].covariance, wanted)


@pytest.mark.parametrize(
    ("other", "options", "words"),
    [
        ({"nside": 8}, {}, r"part 1 has other pixels \(nside 8\) than part 0"),
        ({"car": 240.0}, {}, "part 1 has other pixels"),
        ({"coord": "G"}, {}, "part 1 is in the frame G, but part 0 in C"),
        ({"stokes": "I"}, {}, "part 1 maps I, but part 0 maps IQU"),
        ({"unit": "pW"}, {}, "'K_CMB' in part 0; 'pW' in part 1"),
        ({}, {"bundles": 3}, "there are 2 observations"),
        ({}, {"flips": 2}, "2 observations can be halved in only about 1"),
        ({}, {"weight": [1, -1]}, "must be positive, and is -1 for part 1"),
        ({}, {"weight": [1]}, "a number for each of 2 parts"),
        ({}, {"where": "pwv < 1"}, "needs an index, and part 0 has none"),
    ],
)
def test_what_cannot_be_added_is_refused_by_name(other, options, words):
    other = dict(other)
    second = mapped([scan(1, unit=other.pop("unit", "K_CMB"))], **other)
    with pytest.raises(mpmap.InputError, match=words):
        mpmap.coadd([mapped(SCANS[:1]), second], **options)


def test_car_grids_that_are_shifted_by_part_of_a_pixel_are_refused():
    first = mapped(SCANS[:1], car=240.0)
    shape, wcs = first.geometry
    wcs.wcs.crpix += [0.5, 0]
    with pytest.raises(mpmap.InputError, match="part 1 has other pixels"):
        mpmap.coadd([first, mapped(SCANS[1:2], geometry=(shape, wcs))])


def test_a_map_is_not_counted_twice_in_any_form(tmp_path):
    one, two = (mapped([data]) for data in SCANS[:2])
    one.write(tmp_path / "one", single_precision=True)
    shutil.copytree(tmp_path / "one", tmp_path / "copy")
    mpmap.coadd([one, two]).write(tmp_path / "sum")
    for parts in ([one, one], [one, tmp_path / "one"], [tmp_path / "sum", tmp_path / "copy"]):
        with pytest.raises(mpmap.InputError, match=r"(0|sum) and .* would be counted twice"):
            mpmap.coadd(parts)
    done = in_process("coadd", tmp_path / "sum", "--out", tmp_path / "sum", "--overwrite")
    assert done.returncode == 2 and "is an input of this run" in done.stderr


def test_equal_maps_of_other_observations_are_added():
    parts = [mapped([replace(SCANS[0], name=name)]) for name in ("tonight", "yesterday")]
    np.testing.assert_array_equal(mpmap.coadd(parts).hits, 2 * parts[0].hits)


def test_damaged_folders_are_named(tmp_path):
    mapped(SCANS[:1], rcond=0.3, out=tmp_path / "a")
    for part, words in ((tmp_path, "no finished run"), (tmp_path / "a" / "map.fits", "is a file")):
        with pytest.raises(mpmap.InputError, match=words):
            mpmap.coadd([part])
    (tmp_path / "a" / "cut.h5").write_bytes((tmp_path / "a" / "cut.h5").read_bytes()[:900])
    with pytest.raises(mpmap.InputError, match=r"cut\.h5: .*truncated"):
        mpmap.coadd([tmp_path / "a"])


def test_folders_of_earlier_releases_add_as_far_as_they_can(tmp_path):
    with tarfile.open(TESTS / "compatibility" / "files.tar.xz") as archive:
        archive.extractall(
            tmp_path, [m for m in archive if m.name.startswith("finished")], filter="data"
        )
    old = mpmap.coadd([tmp_path / "finished"])
    stored = healpy.read_map(tmp_path / "finished" / "map.fits", None, nest=True)
    np.testing.assert_allclose(old.maps, stored[:, old.pixels], 0, 1e-9 * abs(old.maps).max())
    for name, data in (("a", SCANS[0]), ("b", SCANS[1])):
        mapped([data], rcond=0.4, out=tmp_path / name)
        (tmp_path / name / "cut.h5").unlink()
    with pytest.warns(mpmap.MapWarning, match="missing from the sum"):
        mpmap.coadd([tmp_path / "a", tmp_path / "b"])
    assert json.loads((tmp_path / "finished" / "run.json").read_text())["versions"]["mpmap"] < "0.4"


def test_memory_does_not_grow_with_the_parts():
    one, peaks = mapped([scan(0, spread=1.0)], nside=64, stokes="I"), []
    for count in (5, 50):
        tracemalloc.start()
        mpmap.coadd(replace(one, maps=one.maps + k) for k in range(count))
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] - peaks[0] < 45 * one.maps.nbytes / 2


def add_on_every_rank(comm, folder):
    warnings.simplefilter("ignore")
    folders = [Path(folder, name) for name in "ab"]
    for path, number in zip(folders, (0, 1)):
        mapped(SCANS[number : number + 1] * (comm.rank == 1), rcond=0.3, comm=comm, out=path)
    total = mpmap.coadd(folders, comm=comm, bundles=2)
    assert_same(total, mapped(SCANS[:2], rcond=0.3))
    total.write(Path(folder, "sum"))
    assert_same(mpmap.coadd([Path(folder, "sum")]), total)
    parts = [mapped([one], method="destripe", baseline=30.0, prior="none") for one in SCANS]
    assert_same(mpmap.coadd(parts, comm=comm), mpmap.coadd(parts), 1e-7)
    with pytest.raises(mpmap.InputError, match="absent is missing"):
        mpmap.coadd([*folders, Path(folder, "absent")], comm=comm)
    share = mapped(SCANS[:1] * (comm.rank == 0), comm=comm, gather=False)
    with pytest.raises(mpmap.InputError, match="only one rank's pixels"):
        mpmap.coadd([share], comm=comm)


@pytest.mark.slow
def test_more_ranks_than_parts(tmp_path):
    on_ranks(add_on_every_rank, 3, tmp_path)
