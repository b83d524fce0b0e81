"""sotodlib's files give sotodlib's maps, and files made here give the sky that went in."""

import json
import pickle

import h5py
import numpy as np
import pytest
from astropy.io import fits
from numpy.testing import assert_allclose, assert_array_equal
from reading import assert_same, contents, source_of

import mpmap
from mpmap.errors import InputError
from tests.io.axis_managers import RATE, SKY, observation, save


@pytest.fixture(scope="module")
def white(tmp_path_factory):
    path = tmp_path_factory.mktemp("noise") / "white.txt"
    path.write_text("0.1 1\n100 1\n")
    return str(path)


@pytest.mark.parametrize(
    ("name", "theirs"), [("plain", "healpix_binned"), ("hwp", "healpix_demod_weighted")]
)
@pytest.mark.filterwarnings("ignore:the data scatter")
def test_hits_and_binned_maps_are_sotodlibs(shared, white, name, theirs):
    root = shared / "sotodlib" / name
    nside = json.loads((root / "case.json").read_text())["healpix"]["nside"]
    data, noise = mpmap.read(root / "tod"), white if name == "plain" else "auto"
    result = mpmap.make_map(data, nside, method="bin", noise=noise)
    table = fits.getdata(root / f"{theirs}.fits")
    pixels, *maps, hits = (table[column] for column in table.names)
    assert_array_equal([result.observed, result.hits], [pixels, hits])
    wanted = np.array(maps)[:, np.searchsorted(pixels, result.pixels)]
    assert (np.abs(result.maps - wanted).max(axis=1) < 1e-3 * wanted.std(axis=1)).all()


@pytest.mark.parametrize("field", [None, "signal"])
def test_compressed_fields_equal_plain_ones(shared, field):
    path = shared / "sotodlib/encodings/example.h5"
    packed, plain = (source_of(path, group=g, signal_field=field) for g in ("compressed", "/plain"))
    packed = pickle.loads(pickle.dumps(packed))
    assert_same(contents(packed, block=77), contents(plain), 2e-3)
    assert packed.header.start_time == pytest.approx(plain.header.start_time, abs=1e-4)
    with pytest.raises(InputError, match=r"'compressed' and 'plain' both hold.*'group'"):
        source_of(path)


@pytest.mark.parametrize("kind", [{}, {"hwp": True}, {"demodulated": True}])
def test_the_sky_comes_back(tmp_path, kind):
    path = save(tmp_path / "a.h5", observation(sigma=1e-6, **kind))
    result = mpmap.make_map(mpmap.read(path, input_unit="mK"), 16, method="bin")
    assert (result.unit, result.coord, result.hits.sum()) == ("K", "C", 4 * 2000)
    assert_allclose(result.maps.T, np.tile(SKY, (len(result.pixels), 1)) / 1000, atol=1e-8)


@pytest.mark.parametrize("method", ["bin", "destripe", "ml"])
def test_low_passed_streams_converge_with_an_honest_covariance(tmp_path, method):
    fields = observation(16000, demodulated=True, sigma=0.01)
    fields["focal_plane"]["T"][:] = fields["dsT"].mean(axis=1)
    data = mpmap.read(save(tmp_path / "a.h5", fields))
    result = mpmap.make_map(data, 64, method=method, max_iterations=200)
    errors = result.maps - np.median(result.maps, axis=1, keepdims=True)
    scatter = np.std(errors / np.sqrt(result.covariance[[0, 3, 5]]), axis=1)
    assert result.converged and len(result.pixels) > 25
    assert ((scatter > 0.6) & (scatter < 1.4)).all()
    assert_allclose(np.median(result.maps[1:], axis=1), SKY[1:], atol=2e-3)


def test_stored_weights_and_a_detectors_name_serve_its_three_streams(tmp_path):
    level = np.array([1.0, 2.0, 3.0, 4.0])
    extra = {"preprocess": {"noiseQ_mapmaking": {"psd": level}}}
    path = save(tmp_path / "a.h5", observation(demodulated=True) | extra)
    header = source_of(path).header
    assert header.detectors[3:6] == ("d1:dsT", "d1:demodQ", "d1:demodU")
    assert_allclose([m.sigma**2 for m in header.noise[3:6]], np.array([1, 2, 2]) * RATE)
    assert header.bandwidth == pytest.approx(1.9)
    assert mpmap.make_map(mpmap.read(path), 16, method="bin", exclude="d1").hits.sum() == 3 * 2000


def test_only_the_cuts_drop_samples(tmp_path):
    cuts = ((4, 2000), [[3, 5, 1770, 1780], [], [0, 2000], []])
    flags = {"flags": {"glitch_flags": cuts, "left_scan": ((2000,), [[10, 20]])}}
    path = save(tmp_path / "a.h5", observation() | flags)

    def dropped(**options):
        found = contents(source_of(path, **options))
        return [np.flatnonzero(found[name]["flags"]).tolist() for name in ("d0", "d1")]

    assert dropped() == [[3, 4, *range(1770, 1780)], []]
    assert dropped(cuts_field="flags.left_scan") == [list(range(10, 20))] * 2
    assert dropped(cuts_field="none") == [[], []]


def test_several_observations_in_one_file_on_three_ranks(tmp_path, mpmap_command):
    for seed, group in enumerate(["first", "night/second"]):
        fields = observation(sigma=0.1, seed=seed)
        fields["focal_plane"]["xi"][3] = np.nan
        save(tmp_path / "a.h5", fields, group)
    words = ["map", tmp_path / "a.h5", "--nside", 16, "--method", "bin", "--out", tmp_path / "maps"]
    done = mpmap_command(*words, ranks=3)
    assert done.returncode == 0 and "no valid entry in the focal plane" in done.stderr
    counts = json.loads((tmp_path / "maps/run.json").read_text())["data"]
    assert (counts["files"], counts["chunks"], counts["hits"]) == (1, 2, 2 * 3 * 2000)


def test_quantities_have_their_units(tmp_path):
    fields = observation()
    plain = contents(source_of(save(tmp_path / "a.h5", fields)))
    fields["signal"] *= 1e6
    fields["focal_plane"]["gamma"] = np.degrees(fields["focal_plane"]["gamma"])
    with h5py.File(save(tmp_path / "b.h5", fields), "r+") as file:
        file.attrs["_units"] = '{"signal": "uK"}'
        file["focal_plane"].attrs["_units"] = '{"gamma": "deg"}'
    assert_same(contents(source_of(tmp_path / "b.h5", input_unit="mK")), plain)


HORIZON = {"boresight_equ": None, "boresight": {"az": np.ones(2000), "el": np.ones(2000)}}


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"signal": None}, "'signal' is missing"),
        ({"signal": np.zeros((4, 5))}, r"'signal' has shape \(4, 5\)"),
        ({"boresight_equ": None}, "'boresight/az' is missing"),
        (HORIZON | {"site": np.array([b"pole"])}, "site must be"),
        (HORIZON | {"timestamps": np.arange(2000.0)}, "Unix seconds"),
        ({"timestamps": np.zeros(2000)}, "rising times"),
        ({"glitch_flags": ((4, 2000), [[1], [], [], []])}, "'glitch_flags' is damaged"),
        ({"glitch_flags": ((4, 2000), [[], []])}, "'glitch_flags' is damaged"),
        ({"glitch_flags": ((3, 2000), [[], [], []])}, "the cuts 'glitch_flags'"),
    ],
)
def test_faults_are_named_with_the_file(tmp_path, changes, cause):
    with pytest.raises(InputError, match=rf"a\.h5: .*{cause}"):
        source_of(save(tmp_path / "a.h5", observation() | changes))
