"""Files that TOAST wrote give TOAST's maps, and altered copies give the same or a message."""

import gzip
import json
import pickle

import h5py
import numpy as np
import pytest
from reading import (
    assert_same,
    bin_sources,
    contents,
    edited,
    flac_bytes,
    map_error,
    peer_map,
    source_of,
    sources_in,
)
from scipy.spatial.transform import Rotation

from mpmap.errors import InputError
from mpmap.noise.models import TabulatedSpectrum

MODEL = "metadata/noise_model"
PLANE = "instrument/focalplane"
META = PLANE + ".__table_column_meta__"


@pytest.fixture(scope="module")
def rising(shared):
    return shared / "peer-data/toast_ground/tod/rising-0-0.h5"


@pytest.fixture(scope="module")
def clean(rising):
    return contents(source_of(rising))


@pytest.mark.parametrize(
    ("name", "folder", "binned"),
    [
        ("toast_ground", "tod", "binned.fits"),
        ("toast_ground", "tod_flac", "binned_flac.fits"),
        ("toast_satellite", "tod", "binned.fits"),
    ],
)
def test_hits_and_binned_maps_are_toasts(shared, name, folder, binned):
    root = shared / "peer-data" / name
    case = json.loads((root / "case.json").read_text())
    sources = pickle.loads(pickle.dumps(sources_in(root / folder)))
    hits, maps = bin_sources(sources, case["nside"], case["rcond"], "C")
    np.testing.assert_array_equal(hits, peer_map(root / "hits.fits"))
    assert map_error(maps, peer_map(root / binned)) < 1e-5
    for header in (source.header for source in sources):
        assert [name for name, _ in header.left_out] == case["cut_detectors"][header.name]
        assert (header.sample_rate, header.has_hwp) == (case["sample_rate_hz"], case["hwp"])
        assert (header.unit, header.jumps) == ("K", ())


def test_the_older_file_follows_the_formulas(shared):
    path = shared / "public-data/furax/toast_test_obs.h5"
    source = source_of(path)
    found = contents(source)
    with h5py.File(path) as file:
        boresight = Rotation.from_quat(file["shared/boresight_radec"][()])
        for row, detector in enumerate(file[PLANE][()]):
            attitude = boresight * Rotation.from_quat(detector["quat"])
            look, axis = attitude.apply([0, 0, 1]), attitude.apply([1, 0, 0])
            east = np.cross([0, 0, 1], look)
            alpha = np.arctan2((axis * east).sum(1), (axis * np.cross(east, look)).sum(1))
            chi = alpha + 2 * (file["shared/hwp_angle"][()] - np.radians(detector["gamma"]))
            stream = found[detector["name"].decode()]
            np.testing.assert_allclose(stream["weights"] @ [0, 1, 1j], np.exp(2j * chi), atol=1e-9)
            np.testing.assert_array_equal(stream["signal"], file["detdata/signal"][row])
            np.testing.assert_array_equal(stream["flags"], file["shared/flags"][()] == 4)
            np.testing.assert_array_equal(stream["azimuth"], file["shared/azimuth"])
        frequency, psd, _ = file[f"{MODEL}/46dd6aeccd00d12d"][()]
    noise = source.header.noise[0]
    assert isinstance(noise.own, TabulatedSpectrum)
    assert noise.sigma**-2 == pytest.approx(1.6236839e6)
    np.testing.assert_allclose(noise.excess(frequency) + noise.sigma**2, 10 * psd, rtol=1e-5)


def test_the_analytic_model_agrees_with_the_stored_table(rising):
    with h5py.File(rising) as file:
        frequency, *table = file[f"{MODEL}/193290ea8c8b0b10"][()].astype(float)
    for noise, psd in zip(source_of(rising).header.noise, table, strict=True):
        np.testing.assert_allclose(noise.excess(frequency) + noise.sigma**2, 10 * psd, rtol=1e-5)


def mix(file, entries):
    """Replace the model by private spectra a and b and a common one, 1 + height / f each."""
    model = file[MODEL]
    for name in set(model) - {"detector_weights"}:
        del model[name]
    frequency = np.geomspace(1e-6, 5, 200)
    model["grid"] = [frequency, *(1 + height / frequency**2 for height in (1e-4, 2e-4, 3e-4))]
    model["grid_keys"] = [b"a", b"b", b"common"]
    model["mixing_matrix"] = np.array(entries, "S8,S8,f4")
    model.attrs["psd_units"] = "uK2 s"


def test_shared_spectra_become_modes(rising, tmp_path):
    entries = [("D1A-150", "a", 1), ("D1A-150", "b", 2), ("D1A-150", "common", 0.5)]
    with edited(rising, tmp_path) as file:
        mix(file, [*entries, ("D1B-150", "common", -3)])
    first, second, third, *_ = rows = source_of(file.path).header.noise
    assert [row.couplings for row in (first, second, third)] == [(0.5,), (-3,), (0,)]
    assert first.modes is third.modes
    variances = [row.sigma**2 for row in rows[:2]]
    np.testing.assert_allclose(variances, [1e-11 * (1 + 4 + 0.25), 1e-11 * 9], rtol=1e-3)
    assert third.sigma == source_of(rising).header.noise[2].sigma
    low = np.array([1e-4, 1e-3])
    np.testing.assert_allclose(first.own.excess(low), 1e-11 * 9e-4 / low**2, rtol=1e-3)
    np.testing.assert_allclose(second.excess(low), 1e-11 * 9 * 3e-4 / low**2, rtol=1e-3)


def compress_as_format_1(file, name, method):
    values, unit = file[name][()], file[name].attrs["units"]
    del file[name]
    group = file.create_group(name)
    if method == "flac":
        group["offsets"] = offsets = values.mean(axis=1)
        group["gains"] = gains = 1e9 / np.ptp(values, axis=1)
        integers = np.round((values - offsets[:, None]) * gains[:, None]).astype("i4")
        streams = [flac_bytes(row).tobytes() for row in integers]
    else:
        streams = [(gzip.compress if method == "gzip" else bytes)(row.tobytes()) for row in values]
    ends = np.cumsum([0, *map(len, streams)])
    group["ranges"] = np.stack([ends[:-1], ends[1:]], axis=1)
    group["compressed"] = np.frombuffer(b"".join(streams), "u1")
    group["compressed"].attrs.update(units=unit, dtype=str(values.dtype), comp_type=method)
    file.attrs["toast_format_version"] = 1


@pytest.mark.parametrize("method", ["flac", "gzip", "none"])
def test_the_compression_of_format_1(rising, clean, tmp_path, method):
    with edited(rising, tmp_path) as file:
        compress_as_format_1(file, "detdata/signal", method)
        compress_as_format_1(file, "detdata/flags", "gzip")
    source = source_of(file.path)
    assert_same(contents(source), clean, 1e-8)
    spans = [(4500, 4600), (4590, 4700), (6999, 7000)]
    for (start, stop), samples in zip(spans, source.read([3], spans), strict=True):
        np.testing.assert_allclose(
            samples.signal, clean["D2B-150"]["signal"][start:stop], atol=1e-10
        )


@pytest.mark.parametrize("method", ["flac", "gzip"])
def test_a_damaged_stream_is_an_error_when_it_is_read(rising, tmp_path, method):
    with edited(rising, tmp_path) as file:
        compress_as_format_1(file, "detdata/signal", method)
        file["detdata/signal/compressed"][file["detdata/signal/ranges"][2, 0] + 9000] ^= 1
    with pytest.raises(InputError, match=r"altered copy.h5: row 2 of 'detdata/signal'"):
        contents(source_of(file.path))


def test_an_ordinary_file_gives_the_clean_result(rising, clean, tmp_path):
    order = [4, 2, 0, 5, 1, 3]
    with edited(rising, tmp_path) as file:
        names = np.array(json.loads(file.attrs["observation_detectors"]))[order]
        file.attrs["observation_detectors"] = np.bytes_(json.dumps(names.tolist()))
        signal = (1e6 * file["detdata/signal"][()][order]).astype(">f4")
        file.put("detdata/signal", signal, compression="gzip", chunks=(4, 999))
        file["detdata/signal"].attrs["units"] = np.bytes_("uK")
        file.put("detdata/flags", file["detdata/flags"][()][order].astype(">i2"))
        file.put("shared/boresight_radec", file["shared/boresight_radec"][()].astype(">f8"))
        plane = file[PLANE][()][::-1]
        plane["gamma"] = np.degrees(plane["gamma"])
        file.put(PLANE, plane.astype(plane.dtype.newbyteorder(">")))
        lines = [line.replace(b"gamma, unit: rad", b"gamma, unit: deg") for line in file[META]]
        file.put(META, [line.decode() for line in lines])
    source = source_of(file.path)
    assert_same(contents(source), clean, 1e-7)
    assert source.header.noise == tuple(source_of(rising).header.noise[row] for row in order)


def test_fields_can_have_other_names(rising, clean, tmp_path):
    with edited(rising, tmp_path) as file:
        for name in ("detdata/signal", MODEL, "shared/boresight_radec", "shared/hwp_angle"):
            file.move(name, name + "2")
    names = {"signal_field": "signal2", "boresight_field": "boresight_radec2"}
    header = source_of(file.path, **names).header
    assert (header.noise, header.has_hwp) == ((None,) * 6, False)
    source = source_of(file.path, **names, noise_field="noise_model2", hwp_field="hwp_angle2")
    assert source.header.noise == source_of(rising).header.noise
    assert_same(contents(source), clean)
    with pytest.raises(
        InputError, match="'metadata/noise' is missing; did you mean 'noise_model2'"
    ):
        source_of(file.path, **names, noise_field="noise")


def test_masks_and_views_choose_the_samples(rising, tmp_path):
    with edited(rising, tmp_path) as file:
        file["shared/flags"][:4] = [16, 8, 0, 0]
        file["detdata/flags"][0, :4] = [0, 0, 8, 4]
        file["intervals/mine"] = file["shared/times"][()][[[1, 6998], [3, 6999]]]

    def flags(**options):
        return contents(source_of(file.path, **options))["D1A-150"]["flags"]

    assert flags()[:4].tolist() == [0, 1, 0, 1]
    assert flags(shared_flag_mask=16, detector_flag_mask=8)[:4].tolist() == [1, 0, 1, 0]
    kept = ~flags(shared_flag_mask=0, detector_flag_mask=0, view="mine")
    assert np.flatnonzero(kept).tolist() == [1, 2, 6998, 6999]


def test_unusable_detectors_are_left_out_with_the_reason(rising, clean, tmp_path):
    with edited(rising, tmp_path) as file:
        file.attrs["observation_detector_flags"] = '{"D1A-150": 2, "D1B-150": 8}'
        file.put(PLANE, np.delete(file[PLANE][()], 2))
        file[f"{MODEL}/detector_weights"][4] = (b"D5A-150", 0)
    source = source_of(file.path)
    assert source.header.left_out == (
        ("D1A-150", "flagged as a whole"),
        ("D2A-150", "no valid entry in the focal plane"),
        ("D5A-150", "no weight in the noise model"),
    )
    assert_same(contents(source), {name: clean[name] for name in ("D1B-150", "D2B-150", "D5B-150")})


def test_the_times_give_the_jumps_and_the_rate_of_resampled_data(rising, tmp_path):
    index = np.arange(7000)
    with edited(rising, tmp_path) as file:
        file["shared/times"][:] = times = 1.7e9 + index / 2.5 + 60 * (index >= 1234)
    header = source_of(file.path).header
    assert (header.sample_rate, header.start_time) == (2.5, 1.7e9)
    assert [jump[:2] for jump in header.jumps] == [(1234, times[1234])]


def test_iau_negates_u_in_the_frame_of_the_file(rising, clean):
    def polarised(frame, **options):
        return contents(source_of(rising, **options), frame)["D1A-150"]["weights"] @ [0, 1, 1j]

    own = clean["D1A-150"]["weights"] @ [0, 1, 1j]
    turn = polarised("G") / own
    np.testing.assert_allclose(polarised("C", input_polconv="IAU"), own.conj(), atol=1e-12)
    np.testing.assert_allclose(polarised("G", input_polconv="IAU"), own.conj() * turn, atol=1e-12)
    np.testing.assert_array_equal(polarised("G", input_coord="G"), own)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda f: f.attrs.update(toast_format_version=3), "format 3.*upgrade"),
        (lambda f: f.attrs.update(observation_detectors="[a"), "must be a JSON list"),
        (lambda f: f.attrs.update(observation_detectors='["a"]'), r"should have \(1, 7000\)"),
        (lambda f: f.pop("detdata/signal"), "'detdata/signal' is missing"),
        (lambda f: f.pop("shared/boresight_radec"), "'shared/boresight_radec' is missing"),
        (lambda f: f.put("shared/hwp_angle", [1.0]), r"'shared/hwp_angle' has shape \(1,\)"),
        (lambda f: f.put("shared/times", f["shared/times"][()].astype("f4")), "too coarse"),
        (lambda f: f.put("shared/times", None, shape=(10**9,), dtype="f8"), "stores only 0 bytes"),
        (lambda f: f.pop(META), "gamma has no unit"),
        (lambda f: f.put(META, [b"{"]), "not the YAML"),
        (lambda f: f.put(PLANE, np.zeros(6, [("name", "S7")])), "no column 'quat'"),
        (lambda f: f["detdata/signal"].attrs.update(units="pW"), "'1 / K2' does not go with"),
        (lambda f: f.pop(f"{MODEL}/detector_weights"), "missing.*set noise_field to none"),
        (lambda f: mix(f, [("D1A-150", "lost", 1)]), "spectrum 'lost', which is missing"),
    ],
)
def test_faults_are_named_with_the_file(rising, tmp_path, change, message):
    with edited(rising, tmp_path) as file:
        change(file)
    with pytest.raises(InputError, match=f"altered copy.h5: .*{message}"):
        source_of(file.path)
