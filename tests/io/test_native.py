"""mpmap's own format gives back what the arrays give."""

import pickle
import re
from dataclasses import replace
from pathlib import Path

import h5py
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from reading import assert_same, contents, edited, source_of

from mpmap.errors import InputError
from mpmap.io.readers.native.writer import write_observation
from mpmap.noise.models import CorrelatedNoise, OneOverF, TabulatedSpectrum
from mpmap.tod.array_source import ArraySource
from mpmap.tod.observation import Observation

D, N = 3, 200
FORMS = ("quaternions", "angles", "pixels", "intensity")
TABLE = TabulatedSpectrum(np.array([0.01, 0.1, 1, 5]), np.array([90, 9, 1.2, 1]), 10.0)


def observation(form="quaternions", **changes):
    rng = np.random.default_rng(1)
    angles = {"theta": rng.uniform(0, 3, (D, N)), "phi": rng.uniform(0, 6, (D, N))}
    pointing = {
        "quaternions": {
            "boresight": rng.normal(size=(N, 4)),
            "focal_plane": rng.normal(size=(D, 4)),
            "efficiency": [0.9, 1.0, 0.8],
        },
        "angles": {**angles, "psi": rng.uniform(0, 3, (D, N)), "efficiency": 0.9},
        "pixels": {"pixels": rng.integers(-1, 3072, (D, N)), "weights": rng.random((D, N, 3))},
        "intensity": angles,
    }[form]
    fields = {
        "signal": rng.integers(-99, 99, (D, N)).astype(float),
        "sample_rate": 10.0,
        "flags": rng.random((D, N)) < 0.1,
        "hwp_angle": rng.uniform(0, 6, N),
        "azimuth": rng.uniform(0, 6, N),
        "detectors": ["a", "b\N{DEGREE SIGN}", "c"],
        "name": "scan",
        "start_time": 1.7e9,
        "unit": "mK",
        "coord": "E",
        "noise": OneOverF(2.0, 0.1, 1.5, 1e-3),
    }
    return Observation(**(fields | pointing | changes))


@pytest.fixture
def path(tmp_path):
    write_observation(tmp_path / "a scan.h5", observation())
    return tmp_path / "a scan.h5"


@pytest.mark.parametrize("form", FORMS)
def test_every_form_of_pointing_comes_back(tmp_path, form):
    write_observation(tmp_path / "x.h5", observation(form), nside=16, nest=False)
    source = pickle.loads(pickle.dumps(source_of(tmp_path / "x.h5")))
    arrays = ArraySource(observation(form), str(tmp_path / "x.h5"), 16, nest=False)
    assert source.header == replace(arrays.header, format="mpmap")
    assert_same(contents(source), contents(arrays))
    assert not h5py.h5f.get_obj_ids(types=h5py.h5f.OBJ_FILE)


def test_correlated_and_tabulated_noise_come_back_in_kelvin(tmp_path):
    couplings = [[1, 0], [0.5, 2], [-1, 3]]
    noise = CorrelatedNoise([TABLE, OneOverF(2, 0.3), TABLE], couplings, [OneOverF(1, 1, 2), TABLE])
    write_observation(tmp_path / "x.h5", observation(noise=noise))
    rows = source_of(tmp_path / "x.h5").header.noise
    frequency = np.geomspace(1e-3, 5, 20)
    for row, wanted in zip(
        rows, ArraySource(observation(noise=noise), "").header.noise, strict=True
    ):
        assert (row.sigma, row.couplings) == (wanted.sigma, wanted.couplings)
        assert row.modes is rows[0].modes
        np.testing.assert_allclose(row.excess(frequency), wanted.excess(frequency), rtol=1e-12)
    assert rows[1].sigma == 2e-3
    assert source_of(tmp_path / "x.h5", noise_field="none").header.noise == (None,) * D


def test_the_examples_in_the_docs_run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    page = (Path(__file__).parents[2] / "docs" / "formats.md").read_text()
    names, results = {}, []
    examples = re.findall(r"```python\n(.*?)```", page, re.DOTALL)
    for example in (example for example in examples if "scan.h5" in example):
        exec(example, names)
        source = source_of("scan.h5")
        assert source.header.noise[1].own == OneOverF(50 * 1e-6, 0.2, 1.9)
        results.append(contents(source))
        Path("scan.h5").unlink()
    assert_same(*results)
    np.testing.assert_allclose(results[0]["1"]["signal"], 1e-6 * names["signal"][1])


@pytest.mark.parametrize(
    ("dtype", "storage"),
    [("f4", {}), ("i2", {}), (">f8", {}), (">i4", {"chunks": (2, 3), "compression": "gzip"})],
)
def test_types_and_storage_do_not_matter(path, tmp_path, dtype, storage):
    with edited(path, tmp_path) as file:
        file.put("signal", file["signal"][()].astype(dtype), **storage)
        file.put("boresight", file["boresight"][()].astype(">f8"), **storage)
        file.put("flags", file["flags"][()].astype(bool))
        file.put("detectors", file["detectors"][()].astype("S9"))
        file.attrs.update(unit=np.bytes_("mK"), coord=[b"e"], sample_rate=np.int16(10))
    assert_same(contents(source_of(file.path)), contents(source_of(path)))


def test_one_detector_needs_no_detector_axis_and_is_not_read_on_opening(tmp_path, monkeypatch):
    with h5py.File(tmp_path / "x.h5", "w") as file:
        file.attrs.update(mpmap_observation=1, sample_rate=10)
        file.update(signal=np.arange(9.0), theta=np.ones(9), phi=np.ones(9), flags=np.arange(9) > 6)
    with monkeypatch.context() as patch:
        patch.setattr(h5py.Dataset, "__array__", None)
        patch.setattr(h5py.Dataset, "__getitem__", None)
        source = source_of(tmp_path / "x.h5")
    (samples,) = source.read([0], [(5, 8)])
    assert (samples.signal.tolist(), samples.flags.tolist()) == ([5, 6, 7], [False, False, True])


def test_masks_choose_the_flag_bits(tmp_path):
    write_observation(tmp_path / "x.h5", observation(flags=np.arange(N, dtype="u1") % 4))
    for mask, flags in [(None, [0, 1, 1, 1]), (2 + 1024, [0, 0, 1, 1]), (0, [0, 0, 0, 0])]:
        (samples,) = source_of(tmp_path / "x.h5", shared_flag_mask=mask).read([1], [(0, 4)])
        assert samples.flags.tolist() == flags


@given(st.dictionaries(st.integers(1, N - 1), st.sampled_from([-5, 0.1, 1e4]), max_size=8))
def test_jumps_in_time_are_found(tmp_path_factory, gaps):
    times = 1.6e9 + np.cumsum([0.1 + gaps.get(index, 0) for index in range(N)])
    path = tmp_path_factory.mktemp("jumps") / "x.h5"
    write_observation(path, observation(), times=times)
    header = source_of(path).header
    assert header.start_time == times[0]
    assert [jump[:2] for jump in header.jumps] == [(index, times[index]) for index in sorted(gaps)]


def test_input_coord_fills_in_the_frame_but_cannot_contradict_it(path, tmp_path):
    with edited(path, tmp_path) as file:
        del file.attrs["coord"]
    assert source_of(file.path).header.frame is None
    assert_same(
        contents(source_of(file.path, input_coord="E"), "G"), contents(source_of(path), "G")
    )
    with pytest.raises(InputError, match="in frame E, but input_coord is G"):
        source_of(path, input_coord="G")


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda f: f.attrs.update(mpmap_observation=4), "version 4 .* upgrade"),
        (lambda f: f.attrs.pop("sample_rate"), "attribute 'sample_rate' is missing"),
        (lambda f: f.attrs.update(sample_rate="fast"), "'sample_rate' must be a finite number"),
        (lambda f: f.attrs.update(units=f.attrs.pop("unit")), "did you mean 'unit'"),
        (lambda f: f.put("unit", f.attrs.pop("unit")), "'unit' must be an attribute"),
        (lambda f: f.pop("signal"), "'signal' is missing"),
        (lambda f: f.pop("focal_plane"), "boresight and focal_plane; found boresight"),
        (lambda f: f.move("flags", "Flag"), "did you mean 'flags'"),
        (lambda f: f.move("noise/f_knee", "noise/fknee"), "did you mean 'f_knee'"),
        (lambda f: f.put("signal", np.ones((D, N), complex)), "'signal' must hold real numbers"),
        (lambda f: f.put("azimuth", np.ones(N - 1)), r"azimuth has shape \(199,\)"),
        (lambda f: f.put("detectors", ["a", "a", "b"]), "detector a appears 2 times"),
        (lambda f: f.put("noise/sigma", [1, 2]), r"'noise/sigma' has shape \(2,\)"),
        (lambda f: f.put("noise/sigma", -1), "sigma must be a finite number"),
        (lambda f: f.put("noise/couplings", np.ones((D, 1))), "'noise/modes' is missing"),
        (lambda f: f.put("times", np.arange(N) * 100.0), "advances at 0.01 Hz"),
        (lambda f: f.put("times", np.float32(1.7e9 + np.arange(N) / 10)), "float32, too coarse"),
        (lambda f: f.put("times", np.zeros(N)), "not evenly spaced"),
        (lambda f: f.put("times", np.full(N, np.nan)), "not finite"),
        (lambda f: f.put("signal", None, shape=(D, 10**15), dtype="f8", chunks=(1, 9)), "limit"),
        (lambda f: f.put("signal", None, shape=(D, 10**9), dtype="f8"), "stores only 0 bytes"),
    ],
)
def test_faults_are_named_once_with_the_file(path, tmp_path, change, message):
    with edited(path, tmp_path) as file:
        change(file)
    with pytest.raises(InputError, match=message) as caught:
        source_of(file.path)
    assert str(caught.value).count(file.path.name) == 1


def test_a_file_is_replaced_only_on_request_and_never_by_a_bad_one(path):
    before = path.read_bytes()
    with pytest.raises(InputError, match="exists already"):
        write_observation(path, observation(name="other"))
    with pytest.raises(InputError, match="nside must be a power of 2"):
        write_observation(path, observation("pixels"), nside=12, overwrite=True)
    assert path.read_bytes() == before
    write_observation(path, observation(name="other"), overwrite=True)
    assert source_of(path).header.name == "other"
    assert list(path.parent.iterdir()) == [path]
