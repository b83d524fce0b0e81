"""Properties of detectors and observations, from arrays to streams, and selection by them."""

from dataclasses import replace

import h5py
import numpy as np
import pytest

import mpmap
from mpmap.cli.main import main
from mpmap.tod.array_source import ArraySource
from mpmap.tod.properties import Columns, property_at, with_labels
from mpmap.tod.selection import Selection, SelectionSpec

TIME = np.arange(200.0)
SCAN = mpmap.Observation(
    signal=np.random.default_rng(0).normal(size=(4, 200)),
    theta=np.tile(1 + 1e-3 * TIME, (4, 1)),
    phi=np.ones((4, 200)),
    psi=np.radians([[0], [90], [90], [0]]) + 0 * TIME,
    elevation=np.full(200, np.radians(50)),
    sample_rate=1.0,
    name="night",
    detectors=list("abcd"),
    bands=["f090", "f150", "f090", "f150"],
    properties={"wafer": [1, 1, 2, 1], "fwhm": [30, 20, 32, None], "pwv": 1.5, "a/b": "é"},
)


def columns(header, *names):
    rows = range(len(header.detectors))
    return [[property_at(header, row, name) for row in rows] for name in names]


def test_a_file_keeps_them_and_info_lists_them(tmp_path, capsys):
    mpmap.write_observation(tmp_path / "scan.h5", SCAN)
    picked = mpmap.read(tmp_path).streams(detectors="wafer=1&a/b=é&elevation=50", exclude="fwhm>25")
    assert [tod.detector for tod in picked] == ["b", "d"]
    assert main(["info", str(tmp_path)]) == 0
    listed = capsys.readouterr().out
    for line in ("band = f090, f150", "wafer = 1, 2", "fwhm = 20 to 32", "pwv = 1.5"):
        assert f"{line}\n" in listed


def test_an_older_file_may_hold_anything_under_that_name(tmp_path):
    mpmap.write_observation(tmp_path / "scan.h5", replace(SCAN, bands=None, properties=None))
    with h5py.File(tmp_path / "scan.h5", "a") as file:
        assert file.attrs["mpmap_observation"] == 1
        file.update({"properties/notes/x": 1, "properties/table": np.eye(3)})
        file["properties/band"] = [90, 90, 150, 150]
    assert [tod.detector for tod in mpmap.read(tmp_path).streams(detectors="band=90")] == ["a", "b"]


def test_pairs_stay_within_a_band_and_keep_what_they_share():
    header = Selection(ArraySource(SCAN, "x"), SelectionSpec(pair_difference=True)).source.header
    assert columns(header, "detector", "band", "wafer", "fwhm", "pwv", "observation", "no") == [
        ["a-c", "b-d"], ["f090", "f150"], [None, "1"], [31, None], [1.5] * 2, ["night"] * 2,
        [None] * 2,
    ]  # fmt: skip


@pytest.mark.parametrize(
    ("patterns", "names"),
    [
        (["band=f090"], "ac"),
        ([" band == f1* "], "bd"),
        (["band=f090", "wafer=1"], "abcd"),
        (["fwhm<=30", "c"], "abc"),
        (["fwhm=3e1"], "a"),
        (["observation=night&detector=d"], "d"),
    ],
)
def test_selection(patterns, names):
    assert Selection(ArraySource(SCAN, "x"), SelectionSpec(detectors=patterns)).names == list(names)


@pytest.mark.parametrize(
    ("changes", "pattern", "message"),
    [
        ({}, "band=F090", "no detector has 'band=F090'; did you mean 'f090'"),
        ({}, "Band=f090", "'Band' is no property; did you mean 'band'"),
        ({}, "pwv<1,5", "no detector has 'pwv<1,5'"),
        ({"bands": ["f090"] * 3}, "a", r"bands has shape \(3,\)"),
        ({"properties": {"band": "x"}}, "a", "not both"),
        ({"properties": {"detector": "x"}}, "a", "other than 'detector'"),
        ({"properties": {"x": 1j}}, "a", "property 'x' must hold text or real numbers"),
        ({"properties": [1]}, "a", "must be a dictionary"),
    ],
)
def test_refusals(changes, pattern, message):
    with pytest.raises(mpmap.InputError, match=message):
        mpmap.make_map(replace(SCAN, **changes), 8, detectors=[pattern])


@pytest.mark.parametrize(
    ("centres", "bands"),
    [
        ([90, 147.5, 0], ("f090", "f147.5", "")),
        ([140, 141, 140], None),
        ([139.3, 139.3, 139.3], None),
        ([0, 0, 0], None),
    ],
)
def test_only_nominal_centres_name_bands(centres, bands):
    labelled = with_labels({"channel": [None] * 3}, ["channel"], [], centres)
    assert Columns.found_in(labelled, 3).get("band") == bands
