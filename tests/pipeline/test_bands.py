"""A sky for each band, against dense algebra in which each band has its own pixels."""

import json
import warnings
from dataclasses import replace

import h5py
import numpy as np
import pytest
from astropy.io import fits
from dense import NSIDE, Dense, Problem, error, tiny
from launching import in_process, on_ranks, slow
from numpy.testing import assert_allclose, assert_array_equal

import mpmap

pytestmark = pytest.mark.filterwarnings("ignore::mpmap.MapWarning")
NAMES = "f090", "f150/é"
OPTIONS = {"tol": 1e-12, "baseline": 1.0, "basis": "constant", "bands": "separate", "clean": False}
PLAIN = tiny(shapes=((4, 137), (5, 84)))


def layer(rows):
    return np.asarray(rows) % 2


def with_layers(scan):
    """The pixels of the second band follow the 48 of the first."""
    shift = 48 * layer(range(len(scan.signal)))[:, None]
    return replace(scan, pixels=np.where(scan.pixels < 0, -1, scan.pixels + shift))


LAYERED = Problem([with_layers(scan) for scan in PLAIN.scans], PLAIN.sky)
DENSE = Dense(LAYERED)


def named(observations):
    return [
        replace(one, bands=[NAMES[layer(int(name[1]))] for name in one.detectors])
        for one in observations
    ]


def solve(correlated=True, **options):
    data = named(PLAIN.observations(correlated=correlated))
    return mpmap.make_map(data, NSIDE, **OPTIONS | options)


def assert_equal_to(result, expected, centred=True):
    """`expected` has the columns of DENSE."""
    assert tuple(result.bands) == NAMES and not len(result.pixels)
    for number, band in enumerate(result.bands.values()):
        own = DENSE.pixels // 48 == number
        wanted = expected[:, own]
        wanted[0] -= centred * wanted[0].mean()
        assert_array_equal(band.pixels, DENSE.pixels[own] % 48)
        assert_array_equal(band.hits, DENSE.hits[DENSE.observed // 48 == number])
        assert error(band.maps, wanted) < 1e-7 and band.converged


def destriped(dense=DENSE):
    return dense.destripe(dense.offsets(10), dense.prior(10, correlated=True))


@pytest.mark.parametrize("method", ["bin", "destripe", "ml", "filterbin"])
def test_each_method_equals_dense_algebra(method):
    if method == "bin":
        return assert_equal_to(solve(method="bin", baseline="auto"), DENSE.bin(), centred=False)
    if method == "filterbin":
        levels = DENSE.per_stream(lambda scan, row: np.ones((scan.signal.shape[1], 1)))
        fitted = levels * (~DENSE.flat("flags") & (DENSE.flat("pixels") >= 0))[:, None]
        means = fitted.T @ DENSE.flat("signal") / fitted.sum(axis=0)
        result = solve(False, method=method, baseline="auto")
        return assert_equal_to(result, DENSE.bin(DENSE.d - levels @ means), centred=False)
    expected = destriped() if method == "destripe" else DENSE.likelihood(correlated=True)
    return assert_equal_to(solve(method=method, prior="correlated"), expected)


def test_the_other_band_helps_with_the_shared_modes():
    alone = solve(prior="correlated", bands="together", detectors="band=f090")
    assert error(solve(prior="correlated").bands["f090"].maps, alone.maps) > 1e-3


def test_a_mask_hides_the_same_pixels_of_both():
    masked = Dense(LAYERED, hidden=[3, 48 + 3])
    offsets = masked.amplitudes(masked.offsets(10), masked.prior(10, correlated=True))
    result = solve(prior="correlated", mask=np.arange(48) != 3)
    assert_equal_to(result, DENSE.bin(DENSE.d - DENSE.offsets(10) @ offsets))


@pytest.mark.parametrize("split_solve", ["joint", "independent"])
def test_each_band_has_its_own_splits(split_solve):
    options = {"split": ["odd-even", "by:detector"], "split_solve": split_solve, "stokes": "I"}
    result = solve(False, **options)
    assert [name for name in result.bands[NAMES[1]].splits if "by:" in name] == [
        "by:detector-d1",
        "by:detector-d3",
    ]
    alone = solve(False, bands="together", detectors="band=f090", **options)
    assert set(alone.splits) == set(result.bands["f090"].splits)
    for name, part in result.bands["f090"].splits.items():
        assert_allclose(part.maps, alone.splits[name].maps, atol=1e-7)
        assert_array_equal(part.hits, alone.splits[name].hits)


def on_any_ranks(world, folder):
    held = world.Split(int(world.rank == 1))  # rank 1 holds nothing
    data = [] if world.rank == 1 else named(PLAIN.share(held, correlated=True))
    options = OPTIONS | {
        "prior": "correlated",
        "split": ["by:observation"],
        "clean": world.size > 3,
    }
    with warnings.catch_warnings(action="ignore"):
        result = mpmap.make_map(data, NSIDE, comm=world, out=folder, **options)
        serial = solve(comm=world.Split(world.rank), **options)
    assert_equal_to(result, destriped())
    for name, band in result.bands.items():
        for key, part in band.splits.items():
            assert_allclose(part.maps, serial.bands[name].splits[key].maps, atol=1e-7)
    stored = fits.getdata(f"{folder}/band=f090/map.fits")["Q_STOKES"].ravel()
    assert_allclose(stored, result.bands["f090"].full_sky()[1])


@pytest.mark.parametrize("ranks", [3, slow(4)])
def test_on_uneven_and_empty_ranks(ranks, tmp_path):
    on_ranks(on_any_ranks, ranks, tmp_path)


def test_the_command_writes_a_folder_for_each_band_and_replaces_them(tmp_path):
    for one in named(PLAIN.observations()):
        mpmap.write_observation(tmp_path / f"{one.name}.h5", one, nside=NSIDE)
    out, data = tmp_path / "out", sorted(tmp_path.glob("*.h5"))
    command = "map", *data, "--nside", NSIDE, "--out", out, "--no-nest"
    done = in_process(*command, "--bands", "separate", "--split", "halves", "--save-cleaned")
    assert done.returncode == 0 and "averaged" not in done.stderr, done.stderr
    expected = mpmap.make_map(mpmap.read(data), NSIDE, nest=False, bands="separate")
    for name, own in json.loads((out / "run.json").read_text())["bands"].items():
        table, header = fits.getdata(out / own["folder"] / "map.fits", header=True)
        assert_allclose(table["I_STOKES"].ravel(), expected.bands[name].full_sky()[0], atol=1e-4)
        assert header["BAND"] == name.encode("unicode_escape").decode()
        record = json.loads((out / own["folder"] / "run.json").read_text())
        assert (record["band"], record["data"]["hits"]) == (name, expected.bands[name].hits.sum())
    assert {path.name for path in out.iterdir()} == {
        "run.json", "cleaned.h5", "band=f090", "band=f150%2F%C3%A9",
    }  # fmt: skip
    with h5py.File(out / "cleaned.h5") as file:
        assert len(file)
    assert "each band has its own report" in in_process("report", out).stderr
    (out / "band=f090" / "notes.txt").write_text("mine")
    done = in_process(*command, "--overwrite")
    assert "the bands f090, f150/é are averaged into one map" in done.stderr
    assert [path.name for path in out.glob("band=*/*")] == ["notes.txt"]
    assert len(list(out.glob("band=*"))) == 1


@pytest.mark.parametrize("method", ["destripe", "ml"])
def test_a_checkpoint_resumes_unless_the_bands_have_changed(tmp_path, method):
    options = {"prior": "correlated", "method": method, "out": tmp_path}
    assert not solve(max_iterations=3, **options).converged
    swapped = [
        replace(one, bands=["a", *one.bands[1:]])
        for one in named(PLAIN.observations(correlated=True))
    ]
    with pytest.raises(mpmap.InputError, match="exists; give --overwrite"):
        mpmap.make_map(swapped, NSIDE, resume=True, **OPTIONS | options)
    expected = destriped() if method == "destripe" else DENSE.likelihood(correlated=True)
    assert_equal_to(solve(resume=True, **options), expected)
    assert json.loads((tmp_path / "run.json").read_text())["resumed_from"] == {"map": 3}


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"transfer": True}, "transfer needs bands 'together'"),
        ({"noise_flips": 1}, "noise_flips needs bands 'together'"),
        ({"split": "by:band"}, "split 'by:band' needs bands 'together'"),
    ],
)
def test_what_needs_one_sky_is_refused(options, message):
    with pytest.raises(mpmap.InputError, match=message):
        solve(**options)


def test_so_are_data_without_bands_or_with_an_empty_one():
    with pytest.raises(mpmap.InputError, match="detector d0 has no band"):
        mpmap.make_map(PLAIN.observations(), NSIDE, **OPTIONS)
    first = named(PLAIN.observations())[0]
    flagged = replace(first, flags=first.flags | (layer(range(4)) == 0)[:, None])
    with pytest.raises(mpmap.InputError, match="no pixel of band f090 can be solved"):
        mpmap.make_map(flagged, NSIDE, **OPTIONS)
    with pytest.raises(mpmap.InputError, match=r"such as bands\['f090'\]"):
        solve().full_sky()


def raster(scale=(1, 1, 1, 1), noise=1.0):
    """Two scans of a patch, by one detector for each factor of `scale` on a smooth sky."""
    random, time, found = np.random.default_rng(1), np.arange(6000) / 20, []
    shifts = random.uniform(-0.004, 0.004, (2, len(scale), 1))
    for number in range(2):
        track = 0.05 * np.sin(time / 1.7), time / 3000 - 0.05
        x, y = np.array(track[:: 1 - 2 * number])[:, None] + shifts
        sky = 30 * (np.sin(150 * x) * np.cos(110 * y) + 8 * x - 90 * y**2)
        white = np.reshape(noise, (-1, 1)) * random.normal(size=x.shape)
        signal = np.reshape(scale, (-1, 1)) * sky + white + random.normal(0, 50, (len(scale), 1))
        keys = {"start_time": 1e3 * number, "coord": "C", "sample_rate": 20.0}
        found.append(mpmap.Observation(signal=signal, theta=1.5 + y, phi=1 + x, **keys))
    return found


@pytest.mark.parametrize(("grid", "flatten"), [({"nside": 128}, False), ({"car": 30.0}, True)])
def test_each_band_is_flattened_and_has_slopes_as_if_alone(grid, flatten):
    """Flattening uses one tangent plane for all bands, which differs a little from each one's."""
    keys = {"bands": list("abab"), "noise": mpmap.OneOverF(1.0, 0.5, 3.0)}
    data = [replace(one, **keys) for one in raster(scale=(1, -3, 1, -3))]
    options = {"flatten": flatten, "subpixel": "linear", "basis": "linear", "baseline": 0.5}
    options |= {"tol": 1e-10, "clean": False, "noise": "stored"}
    result = mpmap.make_map(data, bands="separate", **grid, **options)
    grid = grid if "nside" in grid else {"geometry": result.bands["a"].geometry}
    for name, band in result.bands.items():
        alone = mpmap.make_map(data, detectors=f"band={name}", **grid, **options)
        assert_array_equal(band.pixels, alone.pixels)
        assert error(band.maps, alone.maps) < (1e-4 if flatten else 1e-6)
        assert band.flattened == flatten
        assert band.iterations < 1.5 * alone.iterations


def test_a_part_that_holds_one_band_is_solved_as_if_alone():
    keys = {"bands": list("aabb"), "properties": {"tube": list("xxyy")}}
    data = [replace(one, noise=mpmap.OneOverF(1.0, 0.5, 3.0), **keys) for one in raster()]
    options = {"nside": 64, "subpixel": "linear", "basis": "linear", "baseline": 0.5, "tol": 1e-10}
    options |= {"clean": False, "noise": "stored", "split_solve": "independent"}
    band = mpmap.make_map(data, bands="separate", split="by:tube", **options).bands["b"]
    assert list(band.splits) == ["by:tube-y"]
    assert error(band.splits["by:tube-y"].maps, band.maps) < 1e-6


@pytest.mark.slow
def test_cleaning_takes_no_band_for_blind_dead_or_noisy():
    data = raster(scale=[1] * 7 + [0, 0, -1, -1], noise=[1] * 7 + [0.003, 0.003, 40, 40])
    options = {"nside": 128, "method": "bin"}
    assert {item.detector for item in mpmap.make_map(data, **options).left_out} >= {"7", "9"}
    data = [replace(one, bands=list("aaaaaaabbcc")) for one in data]
    assert not mpmap.make_map(data, bands="separate", **options).left_out


def test_a_band_adds_to_the_same_band_of_other_runs(tmp_path):
    options = {"bands": "separate", "method": "bin", "rcond": 0.2, "clean": False}
    data = named(PLAIN.observations())
    first = mpmap.make_map(data[0], NSIDE, out=tmp_path, **options)
    second, both = (mpmap.make_map(some, NSIDE, **options) for some in (data[1], data))
    added = mpmap.coadd([tmp_path / "band=f150%2F%C3%A9", second.bands[NAMES[1]]])
    assert len(first.bands[NAMES[1]].pixels) < len(added.pixels)
    assert_allclose(added.maps, both.bands[NAMES[1]].maps, atol=1e-9)
    assert_allclose(mpmap.coadd([tmp_path, second]).bands[NAMES[1]].maps, added.maps, atol=1e-9)
    with pytest.raises(mpmap.InputError, match="band f150"):
        mpmap.coadd(list(first.bands.values()))
