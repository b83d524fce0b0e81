"""What the input itself shows to be amiss draws a warning, and is still mapped."""

from dataclasses import replace

import h5py
import numpy as np
import pytest
from launching import on_ranks
from reading import edited

import mpmap
from tests.io.axis_managers import observation, save

pytestmark = pytest.mark.filterwarnings("ignore::mpmap.MapWarning")
N = 2000
RANDOM = np.random.default_rng(0)
SCAN = mpmap.Observation(
    signal=RANDOM.normal(size=N),
    theta=np.full(N, 1.0),
    phi=RANDOM.uniform(5, 5.001, N),
    psi=RANDOM.uniform(0, 3, N),
    hwp_angle=0.3 * np.arange(N),
    flags=np.arange(N) < 9,
    efficiency=0.9,
    velocity=np.ones((N, 3)),
    aux={"heat": np.ones(N)},
    sample_rate=10.0,
    noise=mpmap.OneOverF(1.0),
)


def said(data, nside=64, **options):
    options = {"method": "bin", "clean": False, "rcond": 0} | options
    return " | ".join(mpmap.make_map(data, nside, **options).warnings)


@pytest.mark.parametrize(
    ("name", "dtype", "turns", "options", "warns"),
    [
        ("phi", "f4", 0, {"nside": 8192}, False),
        ("phi", "f2", 0, {}, True),
        ("phi", "f2", 0, {"nside": 8}, False),
        ("phi", "f4", 1e4, {}, True),
        ("hwp_angle", "f4", 1e4, {}, False),
        ("hwp_angle", "f4", 1e4, {"hwp_harmonics": [2], "method": "destripe"}, True),
        ("hwp_angle", "f4", 2e5, {}, True),
        ("hwp_angle", "f4", 2e5, {"stokes": "I"}, False),
        ("hwp_angle", "f8", 2e5, {}, False),
        ("psi", "f4", 2e5, {}, True),
    ],
)
def test_an_angle_is_too_coarse_only_if_the_map_needs_more(
    name, dtype, turns, options, warns, tmp_path
):
    values = (getattr(SCAN, name) + 2 * np.pi * turns).astype(dtype)
    values[:3] = np.nan, np.inf, 6e4  # flagged
    scan = replace(SCAN, **{name: values})
    mpmap.write_observation(tmp_path / "a.h5", scan)
    for data in (scan, mpmap.read(tmp_path)):
        assert (
            f"'{name}' is {np.dtype(dtype).name}, which has lost" in said(data, **options)
        ) == warns


def test_a_start_in_single_precision_moves_the_sky_of_a_mount():
    mount = {
        "azimuth": SCAN.phi,
        "elevation": SCAN.theta,
        "focal_plane": [0, 0, 0, 1],
        "site": "so",
    }
    scan = replace(SCAN, theta=None, phi=None, psi=None, start_time=1.75e9, **mount)
    assert not said(scan)
    assert "'start_time' is float32" in said(replace(scan, start_time=np.float32(1.75e9)))


@pytest.mark.parametrize(
    ("folder", "name"),
    [("toast_ground/tod", "shared/hwp_angle"), ("litebird/tod_full_pointings", "pointings")],
)
def test_other_programs_files_are_checked(folder, name, shared, tmp_path):
    original = min((shared / "peer-data" / folder).glob("*.h5"))
    assert "precision" not in said(mpmap.read(original))
    with edited(original, tmp_path) as file:
        values = file[name][:]
        file.put(name, (values + 2e6).astype("f4") if "hwp" in name else values.astype("f2"))
    assert f"'{name.split('/')[-1]}' is float" in said(mpmap.read(file.path))


def test_sotodlibs_are(tmp_path):
    fields = observation(hwp=True)
    assert "precision" not in said(mpmap.read(save(tmp_path / "a.h5", fields)))
    fields["hwp_angle"] = (fields["hwp_angle"] + 2e6).astype("f4")
    path = save(tmp_path / "b.h5", fields)
    assert "b.h5: 'hwp_angle' is float32" in said(mpmap.read(path))


def renamed(path, old, new):
    mpmap.write_observation(path, replace(SCAN, name=path.name))
    with h5py.File(path, "r+") as file:
        file.move(old, new)
    return path


@pytest.mark.parametrize(
    ("old", "new"),
    {"hwp_angle": "HWP", "flags": "mask", "efficiency": "pol_eff", "psi": "pol_angle"}.items(),
)
def test_an_unknown_dataset_is_named_with_the_nearest_known_one(old, new, tmp_path):
    text = said(mpmap.read(renamed(tmp_path / "a.h5", old, new)))
    assert f"a.h5: the dataset '{new}' is not part" in text and f"did you mean '{old}'?" in text


def test_what_is_known_or_asked_for_or_in_a_group_draws_no_warning(tmp_path):
    path = renamed(tmp_path / "a.h5", "aux/heat", "heat")
    with h5py.File(path, "r+") as file:
        file["mine/notes"], file["other"] = [1], SCAN.signal
    assert not said(mpmap.read(path, aux=["heat"], signal_field="other"))
    assert "'heat' is not part of mpmap's format, and is ignored; keep" in said(mpmap.read(path))


def warned_once(world, folder):
    (text,) = mpmap.make_map(mpmap.read(folder), 4, method="bin", clean=False).warnings
    assert text.startswith(f"{folder}/0.h5 and others: the dataset 'mask'")


@pytest.mark.slow
def test_many_files_give_one_warning_on_any_number_of_ranks(tmp_path):
    for number in range(2):
        renamed(tmp_path / f"{number}.h5", "flags", "mask")
    warned_once(None, tmp_path)
    on_ranks(warned_once, 2, tmp_path)
