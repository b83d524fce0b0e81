"""Files that litebird_sim wrote give its maps, however they are laid out or split."""

import json
import pickle

import h5py
import numpy as np
import pytest
from astropy.time import TIME_FORMATS, Time
from astropy.utils import iers
from reading import (
    assert_same,
    bin_sources,
    contents,
    edited,
    map_error,
    peer_map,
    source_of,
    sources_in,
)
from scipy.spatial.transform import Rotation, Slerp

from mpmap.errors import InputError
from mpmap.io import hdf5

BORESIGHT, PLATE = "pointing_provider_rot_quaternion", "pointing_provider_hwp"


@pytest.fixture(scope="module")
def root(shared):
    return shared / "peer-data/litebird"


@pytest.fixture(scope="module")
def second(root):
    return root / "tod/litebird_tod0001.h5"


@pytest.fixture(scope="module")
def full(root):
    return root / "tod_full_pointings/litebird_tod0001.h5"


@pytest.fixture(scope="module")
def clean(second):
    return contents(source_of(second))


def change_detectors(file, change):
    entries = json.loads(file["tod"].attrs["detectors"])
    file["tod"].attrs["detectors"] = json.dumps(change(entries))
    return entries


@pytest.mark.parametrize("folder", ["tod", "tod_full_pointings", "tod_flagged"])
def test_hits_and_binned_maps_are_litebird_sims(root, folder):
    masks = {"shared_flag_mask": 0, "detector_flag_mask": 0} if folder == "tod_flagged" else {}
    sources = pickle.loads(pickle.dumps(sources_in(root / folder, **masks)))
    hits, maps = bin_sources(sources, 16, 1e-10, "E")
    np.testing.assert_array_equal(hits, peer_map(root / "hits.fits"))
    assert map_error(maps, peer_map(root / "binned.fits")) < 1e-5
    header = sources[1].header
    weights = json.loads((root / "case.json").read_text())["detector_weights"]
    assert [row.sigma**-2 for row in header.noise] == pytest.approx(list(weights.values()))
    assert header.noise[0].own.f_knee == pytest.approx(0.0346603)
    assert (header.start_time, header.unit, header.frame) == (1800, "K_CMB", "E")
    assert header.name != sources[0].header.name


def test_quaternions_and_full_pointings_agree_in_another_frame(second, full):
    assert_same(contents(source_of(second), "G", 512), contents(source_of(full), "G", 512), 1e-8)


@pytest.mark.parametrize("mask", [None, 2])
def test_run_length_flags(root, mask):
    ranges = json.loads((root / "case.json").read_text())["flag_ranges"]["litebird_tod0000.h5"]
    source = source_of(root / "tod_flagged/litebird_tod0000.h5", detector_flag_mask=mask)
    for name, stream in contents(source, block=1410).items():
        wanted = set(range(*ranges["global"][:2]))
        if mask in (None, ranges[name][2]):
            wanted |= set(range(*ranges[name][:2]))
        assert set(np.flatnonzero(stream["flags"])) == wanted


def test_the_file_with_dates_follows_the_formulas(shared):
    path = shared / "public-data/furax/litebird_test_obs.h5"
    source, seconds = source_of(path), np.arange(7200) / 2
    assert source.header.start_time == 1735689600
    with h5py.File(path) as file:
        attitude = Slerp(60 * np.arange(61), Rotation.from_quat(file[BORESIGHT][()]))(seconds)
    alpha = attitude.as_euler("ZYZ")[:, 2]
    chi = alpha - np.pi / 2 + 2 * 4.817108735504349 * seconds - 3.1964364188707495
    weights = contents(source)["000_001_017_QB_140_T"]["weights"]
    np.testing.assert_allclose(weights @ [0, 1, 1j], np.exp(2j * chi), atol=1e-8)


def test_dates_are_subtracted_exactly(second, clean, tmp_path):
    with edited(second, tmp_path) as file:
        # 1800 s after the date below; double precision would round it.
        file["tod"].attrs.update(mjd_time=True, start_time=np.bytes_("60676.52083622685185185185"))
        file[BORESIGHT].attrs["start_time"] = "2025-01-01T12:00:00.250"
    assert_same(contents(source_of(file.path)), clean)


def test_components_are_summed_in_kelvin(second, clean, tmp_path):
    with edited(second, tmp_path) as file:
        total = file["tod"][()].astype(float)
        file.put("tod", (0.25e3 * total).astype(">f8"), compression="gzip")
        file["tod"].attrs["units"] = "mK_CMB"
        file["dust"] = 0.75 * total
    assert_same(contents(source_of(file.path, signal_field="tod+dust")), clean, 1e-7)


def test_without_a_plate_the_detector_angle_is_added(second, full, tmp_path):
    with edited(second, tmp_path) as file, h5py.File(full) as angles:
        del file[PLATE]
        entry = json.loads(file["tod"].attrs["detectors"])[0]
        chi = angles["pointings"][0, :, 2] + entry["pol_angle_rad"]
    found = contents(source_of(file.path))["d0T"]["weights"] @ [0, 1, 1j]
    np.testing.assert_allclose(found, entry["pol_efficiency"] * np.exp(2j * chi), atol=1e-8)


def test_a_detector_quaternion_may_vary_in_time(second, clean, tmp_path):
    with edited(second, tmp_path) as file:
        spin = Rotation.from_rotvec([[0, 0, 0], [0, 0, 1]])
        turning = Rotation.from_quat(file["rot_quaternion_0000"][0]) * spin
        file.put("rot_quaternion_0000", turning.as_quat() * [[1], [-1]])
        file["rot_quaternion_0000"].attrs.update(start_time=1800.0, sampling_rate_hz=1 / 1800)
    found = contents(source_of(file.path))["d0T"]["weights"] @ [0, 1, 1j]
    wanted = clean["d0T"]["weights"] @ [0, 1, 1j] * np.exp(2j * np.arange(9000) / 9000)
    np.testing.assert_allclose(found, wanted, atol=1e-9)


@pytest.mark.parametrize("layout", ["0.12", "0.13", "0.13 with angles"])
def test_older_layouts(full, clean, tmp_path, layout):
    def older(entries):
        return [{key: entry[key] for key in entry.keys() - {"pol_angle_rad"}} for entry in entries]

    with edited(full, tmp_path) as file:
        angle = change_detectors(file, older)[0]["pol_angle_rad"]
        del file["tod"].attrs["units"], file.attrs["det_idx"]
        doubled, pointings = 2 * file.pop("hwp_angle")[()] - angle, file.pop("pointings")[()]
        if layout == "0.12":
            file.update(psi=pointings[..., 2] + doubled, pointings=pointings[..., :2])
            del file[BORESIGHT], file[PLATE]
        elif layout == "0.13":
            file[PLATE].attrs["start_angle_rad"] = doubled[0]
        else:
            file.update(pointings=pointings, hwp_angle=doubled)
    source = source_of(file.path)
    assert source.header.unit == "K_CMB"
    assert_same({"d0T": contents(source)["d0T"]}, {"d0T": clean["d0T"]}, 1e-8)


def piece(original, folder, rank, rows, start, stop, **attributes):
    """The file that one rank would write of an observation that MPI split."""
    with edited(original, folder, f"litebird_tod{rank:04d}.h5") as file:
        change_detectors(file, lambda entries: [entries[row] for row in rows])
        file.put("tod", file["tod"][rows, start:stop])
        file["tod"].attrs.update(start_time=1800 + start / 5, **attributes)
        offsets = [file.pop(f"rot_quaternion_{row:04d}")[()] for row in range(4)]
        file.update({f"rot_quaternion_{new:04d}": offsets[old] for new, old in enumerate(rows)})
        file.attrs.update(mpi_rank=rank, mpi_size=4, det_idx=json.dumps(rows))
    return file.path


def assert_part_of(clean, source, start):
    found, span = contents(source), slice(start, start + source.header.samples)
    wanted = {name: {key: array[span] for key, array in clean[name].items()} for name in found}
    assert_same(found, wanted, 1e-9)


def test_an_observation_split_by_detector_and_in_time(second, clean, tmp_path):
    blocks = [(rows, *span) for rows in ([0, 1], [2, 3]) for span in ((0, 4499), (4499, 8997))]
    paths = [piece(second, tmp_path, rank, *block) for rank, block in enumerate(blocks)]
    sources = sources_in(tmp_path, hwp_start="first-piece")
    for source, (_, start, _) in zip(sources, blocks, strict=True):
        assert_part_of(clean, source, start)
    keys = [(source.header.name, source.header.start_time) for source in sources]
    assert keys[0] == keys[2] != keys[1] == keys[3]
    assert_part_of(clean, source_of(paths[3]), 4499)
    with pytest.raises(InputError, match=r"tod0001.h5: .*set hwp_start to first-piece"):
        source_of(paths[1])
    paths[0].unlink()
    with pytest.raises(InputError, match="rank 0's file, which is not in this folder"):
        source_of(paths[3])
    (samples,) = source_of(paths[3], hwp_start="file").read([0], [(0, 1)])
    assert samples.hwp_angle[0] == 0.3


def test_the_plate_needs_no_option_where_the_files_settle_it(second, clean, tmp_path):
    recorded = piece(second, tmp_path, 1, [0], 1001, 2002, start_time_global=1800.0)
    assert_part_of(clean, source_of(recorded), 1001)
    piece(second, tmp_path, 0, [0], 0, 1001)
    separate = piece(second, tmp_path, 1, [0], 2002, 3003)
    (samples,) = source_of(separate).read([0], [(0, 1)])
    assert samples.hwp_angle[0] == 0.3


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (
            lambda f: f.put("flags_0002", np.uint8([[255, 9], [0, 1]])),
            "cover 264 samples, not 9000",
        ),
        (lambda f: f.put("global_flags", [[9001, -1], [0, 1]]), "'global_flags' is damaged"),
        (lambda f: f.pop("tod"), "'tod' is missing"),
        (lambda f: f.pop(BORESIGHT), "holds no pointing"),
        (lambda f: f.pop("rot_quaternion_0003"), "'rot_quaternion_0003' is missing"),
        (lambda f: f.put(BORESIGHT, f[BORESIGHT][:1000]), "covers 1998 s, but the samples run"),
        (lambda f: f["tod"].attrs.update(start_time="soon"), "is not a time: 'soon'"),
        (lambda f: f["tod"].attrs.update(detectors="[]"), "must describe its 4 rows"),
        (lambda f: f[PLATE].attrs.pop("ang_speed_radpsec"), "'ang_speed_radpsec' of .* missing"),
    ],
)
def test_faults_are_named_with_the_file(second, tmp_path, change, message):
    with edited(second, tmp_path) as file:
        change(file)
    with pytest.raises(InputError, match=f"altered copy.h5: .*{message}"):
        source_of(file.path)


def test_the_frame_is_ecliptic(second):
    with pytest.raises(InputError, match="in frame E, but input_coord is C"):
        source_of(second, input_coord="C")


def test_a_start_that_is_a_julian_date(shared):
    folder = shared / "peer-data/awkward/litebird_time_jd"
    theirs = np.load(folder / "litebird.npz")
    nside = round((theirs["map"].shape[1] / 12) ** 0.5)
    maps = bin_sources(sources_in(folder / "tod"), nside, 1e-3, "E")[1]
    solved = np.isfinite(maps[0])
    assert solved.sum() > 50
    np.testing.assert_allclose(maps[:, solved], theirs["map"][:, solved], 0, 1e-5 * np.nanstd(maps))


def write_piece(path, index, start, spelt="2030-03-04T05:06:07.890", rank=0, detector="a"):
    """Ten seconds of a simulation whose boresight has turned about z since the time `spelt`."""
    with h5py.File(path, "w") as file:
        file.attrs.update(mpi_rank=rank, mpi_size=2, local_index=index, global_index=index)
        file["tod"] = np.zeros((1, 10))
        entries = json.dumps([{"name": detector, "pol_angle_rad": 0}])
        file["tod"].attrs.update(start_time=start, mjd_time=True, sampling_rate_hz=1.0)
        file["tod"].attrs["detectors"] = entries
        file[BORESIGHT] = Rotation.from_rotvec(np.outer(np.arange(200), [0, 0, 0.5])).as_quat()
        file[BORESIGHT].attrs.update(start_time=spelt, sampling_rate_hz=1e-3)
        file["rot_quaternion_0000"] = Rotation.from_rotvec([[0, np.pi / 2, 0]]).as_quat()
        file.create_group(PLATE).attrs.update(ang_speed_radpsec=0.1, start_angle_rad=0.0)
    return path


def seconds_since_the_start(path):
    x, y, _ = next(source_of(path).read([0], [(0, 1)])).pointing.directions(None)[:, 0]
    return np.arctan2(y, x) / 5e-4


def two_pieces(folder, form, scale="tai"):
    start = Time("2030-03-04T05:06:07.890", scale=scale)
    later = Time(start.jd1, start.jd2 + 1000 / 86400, format="jd", scale=scale)
    start.format = form
    times = (time.to_value("mjd", "str") for time in (start, later))
    return [write_piece(folder / f"tod{i}.h5", i, t, str(start)) for i, t in enumerate(times)]


@pytest.mark.filterwarnings("ignore:ERFA")
@pytest.mark.parametrize("form", [name for name in TIME_FORMATS if name != "astropy_time"])
def test_a_start_in_any_format_of_astropy(tmp_path, form):
    with iers.conf.set_temp("auto_download", False):
        paths = two_pieces(tmp_path, form)
    np.testing.assert_allclose([seconds_since_the_start(p) for p in paths], [0, 1000], atol=1e-4)


def test_without_the_first_file_only_an_unmistakable_start_is_taken(tmp_path):
    first, second = two_pieces(tmp_path, "jd")
    first.unlink()
    assert seconds_since_the_start(second) == pytest.approx(1000, abs=1e-4)
    first, second = two_pieces(tmp_path, "jyear_str")
    first.unlink()
    with pytest.raises(InputError, match="put the simulation's first file in this folder"):
        source_of(second)


@pytest.mark.parametrize(("names", "most"), [("tod{:04d}.h5", 1.5), ("{:x}-renamed-7.h5", 2.6)])
def test_the_files_opened_grow_with_their_number(tmp_path, monkeypatch, names, most):
    for number in range(40):
        rank, index = divmod(number, 20)
        start = str(62564.25 + index / 100)
        write_piece(tmp_path / names.format(number), index, start, rank=rank, detector="ab"[rank])
    opened, original = [], hdf5._open
    monkeypatch.setattr(hdf5, "_open", lambda name: opened.append(name) or original(name))
    assert len(sources_in(tmp_path)) == 40
    assert len(opened) <= most * 40
