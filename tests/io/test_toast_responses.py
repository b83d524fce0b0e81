"""TOAST's gains, stored weights, demodulated streams and mixed noise models."""

import json

import h5py
import healpy
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from reading import source_of
from scipy.spatial.transform import Rotation

import mpmap
from mpmap.errors import InputError
from mpmap.io.readers.toast.noise import StoredNoise

N, SKY = 3000, np.array([1.0, 0.3, -0.2])
TIME = np.arange(N) / 10
SKYWARDS = Rotation.from_euler("ZYZ", np.transpose([np.sin(TIME), 1 + 0 * TIME, TIME / 7]))
GROUND = Rotation.from_rotvec([0.4, 0.5, 0.1]) * SKYWARDS
OFFSETS = Rotation.from_rotvec([[0.01, 0, 0], [0, 0.01, 0.8]])


def phases(boresight):
    return np.array([np.exp(2j * (boresight * one).as_euler("ZYZ")[:, 2]) for one in OFFSETS])


def weights_of(polarised, gains):
    return np.stack([polarised.real**0, polarised.real, polarised.imag], -1) * gains[..., None]


def written(path, signal, names="ab", **datasets):
    quaternions = OFFSETS.as_quat()[["ab".index(name[-1]) for name in names]]
    with h5py.File(path, "w") as file:
        file.attrs.update(toast_format_version=2, observation_name="o")
        file.attrs["observation_detectors"] = json.dumps(list(names))
        plane = np.array(list(zip(names, quaternions)), [("name", "S12"), ("quat", "f8", 4)])
        file.update({"shared/times": TIME, "shared/boresight_radec": SKYWARDS.as_quat()})
        noise = np.random.default_rng(0).normal(0, 1e-7, np.shape(signal))
        file.update({"instrument/focalplane": plane, "detdata/signal": signal + noise})
        file.update({name.replace("__", "/"): values for name, values in datasets.items()})
    return path


def binned(path, **options):
    maps = mpmap.make_map(mpmap.read(path, **options), 2, method="bin").maps
    assert maps.shape[1] > 1
    return maps.T


GAINS = np.array([[1.1], [0.8]]) + 0 * TIME
GALACTIC = Rotation.from_matrix(healpy.Rotator(coord="CG").mat) * SKYWARDS


@pytest.mark.parametrize(
    ("true", "stored"),
    [
        (phases(SKYWARDS), phases(SKYWARDS)),
        (0.7 * phases(SKYWARDS), 0.7 * phases(SKYWARDS).conj()),
        (phases(SKYWARDS), phases(GALACTIC)),
        (phases(SKYWARDS), phases(GROUND)),
        (phases(SKYWARDS) * np.exp(0.3j), phases(SKYWARDS) * np.exp(0.3j)),
    ],
    ids=["own frame", "IAU", "Galactic", "horizon", "other angles"],
)
def test_stored_weights_are_followed_whatever_their_frame(tmp_path, true, stored):
    gains = GAINS * (1 + TIME / 1000)
    extra = {
        "detdata__weights": weights_of(stored, gains),
        "shared__boresight_azel": GROUND.as_quat(),
    }
    path = written(tmp_path / "a.h5", weights_of(true, gains) @ SKY, **extra)
    assert np.abs(binned(path) - SKY).max() < 1e-5
    assert np.abs(binned(path, weights_field="none") - SKY).max() > 0.01


def test_gains_without_stored_weights(tmp_path):
    path = written(tmp_path / "a.h5", weights_of(phases(SKYWARDS), GAINS) @ SKY)
    with h5py.File(path, "r+") as file:
        file.create_group("metadata/other/cal").attrs.update(a=1.1, b=0.8, python_data_type="dict")
        file.create_group("metadata/other/half").attrs.update(a=1.1)
    assert np.abs(binned(path) - SKY).max() < 1e-5
    assert np.abs(binned(path, gain_field="none") - SKY).max() > 0.01
    assert source_of(path, gain_field="half").header.left_out == (("b", "no valid gain"),)
    with pytest.raises(InputError, match="no dictionary of gains named 'gains'"):
        source_of(path, gain_field="gains")


@pytest.mark.parametrize(("frame", "boresight"), [("sky", SKYWARDS), ("horizon", GROUND)])
def test_demodulated_streams_in_either_frame(tmp_path, frame, boresight):
    local = (SKY[1] + 1j * SKY[2]) * phases(boresight) / phases(SKYWARDS)
    signal = np.concatenate([local.real**0, local.real, local.imag, local.real])
    names = [f"demod{kind}_{name}" for kind in ("0", "4r", "4i", "2r") for name in "ab"]
    path = written(tmp_path / "a.h5", signal, names, shared__boresight_azel=GROUND.as_quat())
    with pytest.warns(mpmap.MapWarning, match="twice the HWP's frequency"):
        assert np.abs(binned(path, demod_frame=frame) - SKY).max() < 1e-5
    with pytest.raises(InputError, match="set demod_frame"):
        source_of(path)


def test_a_mixed_detectors_white_noise_is_that_of_its_spectra():
    grid = np.geomspace(1e-3, 5, 50)
    tables = {key: (grid, level + 0 * grid) for key, level in {"a": 4, "b": 4, "c": 4}.items()}
    mixing = [("a", "a", 1), ("b", "b", 1), ("a", "c", -2), ("b", "c", -1)]
    stored = StoredNoise({"a": -0.025, "b": 0.0}, "1 / K2", None, mixing, tables, "K2 s")
    rows = stored.rows(["a", "b"], 10.0, "K")
    assert_allclose([rows[name].sigma ** 2 for name in "ab"], [40 * 5, 40 * 2])


def test_a_fitted_model_that_begins_with_a_dead_detector():
    laws = {"a": (10.0, 0, 0, 0), "b": (8.0, 0.1, 1, 0)}
    rows = StoredNoise({"a": 0.0, "b": 1 / 8}, "1 / (Hz s mK2)", laws).rows(["a", "b"], 10.0, "K")
    assert rows["a"] is None and rows["b"].sigma ** 2 == pytest.approx(1e-5)


@pytest.mark.filterwarnings("ignore:detector D0A-150")
@pytest.mark.parametrize(
    "name", ["calibrated", "common_weak", "demodulated", "fitted_first_flagged"]
)
def test_awkward_files_give_toasts_maps(shared, name):
    root = shared / f"peer-data/awkward/toast_{name}"
    theirs, result = np.load(root / "toast.npz"), mpmap.make_map(mpmap.read(root), 8, method="bin")
    assert_array_equal(result.full_sky("hits"), theirs["hits"])
    assert_allclose(
        result.maps, theirs["map"][:, result.pixels], 0, 1e-5 * np.abs(result.maps).max()
    )
    if name == "common_weak":
        scatter = np.std(result.maps[1:] / np.sqrt(result.covariance[[3, 5]]))
        assert scatter == pytest.approx(1, abs=0.2)
