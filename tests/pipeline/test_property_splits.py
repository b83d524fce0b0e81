"""Splits by direction and by property, against runs on just those samples."""

import json
from dataclasses import replace

import numpy as np
import pytest
from astropy.io import fits
from dense import NSIDE, tiny
from hypothesis import given
from hypothesis import strategies as st
from launching import on_ranks
from numpy.testing import assert_allclose, assert_array_equal

import mpmap
from mpmap._core.names import file_stem
from mpmap.tod import streams

pytestmark = pytest.mark.filterwarnings("ignore::mpmap.MapWarning")
PROBLEM = tiny(shapes=((3, 120), (3, 120), (3, 120), (3, 120)))
PWV, ODD_NAMES = (2.0, 0.5, 1.0, 3.0), ["../a b", "é'*", "x" * 300]
STEP = np.arange(120) % 40
AZIMUTH = 0.01 * (np.minimum(STEP, 40 - STEP) - 10) % (2 * np.pi)  # it crosses north
RISING = STEP < 20
OPTIONS = {"nside": NSIDE, "stokes": "I", "clean": False, "tol": 1e-12}
DATA = [
    replace(one, azimuth=AZIMUTH, properties={"pwv": pwv, "wafer": ["w1", "w2", "w1"]})
    for one, pwv in zip(PROBLEM.observations(), PWV)
]
PARTS = {
    "direction-1": ([replace(one, flags=one.flags | ~RISING) for one in DATA], {}),
    "direction-2": ([replace(one, flags=one.flags | RISING) for one in DATA], {}),
    "by:pwv-1": (DATA[1:3], {}),
    "by:pwv-2": (DATA[::3], {}),
    "by:wafer-w1": (DATA, {"detectors": ["d0", "d2"]}),
    "by:wafer-w2": (DATA, {"detectors": ["d1"]}),
}
SPLITS = ["Direction", "by: pwv", "by:wafer"]
WAYS = [{"method": "bin"}, {"method": "destripe", "baseline": 1.0, "split_solve": "independent"}]


def check(result, way, **keys):
    for name, (data, selection) in PARTS.items():
        alone = mpmap.make_map(data, method=way["method"], **OPTIONS, **selection, **keys,
                               baseline=way.get("baseline", "auto"))  # fmt: skip
        assert_array_equal(result.splits[name].hits, alone.hits)
        assert_allclose(result.splits[name].maps, alone.maps, atol=1e-8)
    assert {"direction-null", "by:pwv-null", "by:wafer-null", *PARTS} == set(result.splits)
    assert result.splits["by:pwv-2"].labels == {"split": "pwv > 1"}


@pytest.mark.parametrize("way", WAYS)
def test_parts_are_the_maps_of_their_samples(way, monkeypatch):
    monkeypatch.setattr(streams, "BLOCK", 50)
    check(mpmap.make_map(DATA, split=SPLITS, **OPTIONS, **way), way)


def on_any_ranks(world):
    held = [DATA[:1], [], DATA[1:]][world.rank]
    for way in WAYS:
        result = mpmap.make_map(held, split=SPLITS, comm=world, **OPTIONS, **way)
        check(result, way, comm=world.Split(world.rank))
    with pytest.raises(mpmap.InputError, match="has no pwv to split by"):
        lacking = [replace(one, properties=None) for one in held] if world.rank else held
        mpmap.make_map(lacking, split="by:pwv", comm=world, **OPTIONS)


@pytest.mark.slow
def test_so_they_are_on_uneven_and_empty_ranks():
    on_ranks(on_any_ranks, 3)


def test_the_null_map_by_direction_shows_what_differs_between_them():
    data = [replace(one, signal=np.tile(5 + 2.0 * RISING, (3, 1))) for one in DATA]
    result = mpmap.make_map(data, split="direction", method="bin", **OPTIONS)
    assert_allclose(result.splits["direction-null"].maps, 1.0)


def test_maps_of_single_detectors_carry_their_names(tmp_path):
    data = [replace(one, detectors=ODD_NAMES) for one in DATA]
    sets = {"detector_sets": ["wafer=w2", "wafer=w1"], "split": ["by:detector", "detectors"]}
    for overwrite in (False, True):
        result = mpmap.make_map(data, out=tmp_path, overwrite=overwrite, **OPTIONS, **sets)
    assert result.splits["detectors-1"].labels == {"detector": ODD_NAMES[1]}
    assert not result.splits["detectors-2"].labels and "by:detector-null" not in result.splits
    cards = [fits.getheader(path, 1) for path in tmp_path.glob("map_by-detector-*.fits")]
    stored = {header["DETECTOR"].encode().decode("unicode_escape") for header in cards}
    assert stored == set(ODD_NAMES) and (tmp_path / "map_by-detector-..%2Fa%20b.fits").exists()
    record = json.loads((tmp_path / "run.json").read_text())
    assert record["splits"]["detectors-1"]["detector"] == ODD_NAMES[1]
    mpmap.make_map(data, out=tmp_path, overwrite=True, **OPTIONS)
    assert not list(tmp_path.glob("*detector*"))


@given(st.text(max_size=80), st.text(max_size=80))
def test_any_text_has_its_own_plain_stem(one, other):
    stem = file_stem(one)
    assert len(stem) <= 180 and stem.isascii() and not set(stem) & set("/\\ *?[\0\n")
    assert (stem == file_stem(other)) == (one == other)


@pytest.mark.parametrize(
    ("changes", "split", "message"),
    [
        ({"azimuth": None}, "direction", "holds no azimuth, which split 'direction' needs"),
        ({"azimuth": np.ones(120)}, "direction", "runs both ways"),
        ({}, "directions", "did you mean 'direction'"),
        ({}, "by=pwv", "by:COLUMN"),
        ({}, "by:PWV", "no property 'PWV'"),
        ({"properties": {"pwv": 1}}, "by:pwv", "needs two values, and all data have 1"),
        ({"properties": {"x": ["a", "null", "a"]}}, "by:x", "both be named by-x-null"),
    ],
)
def test_refusals(changes, split, message):
    with pytest.raises(mpmap.InputError, match=message):
        mpmap.make_map([replace(one, **changes) for one in DATA], split=split, **OPTIONS)
