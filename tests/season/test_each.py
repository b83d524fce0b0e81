"""Maps of each observation, their index, and coadds that use it."""

import os
import shutil
import sqlite3
import warnings
from contextlib import closing
from dataclasses import replace
from pathlib import Path
from unittest import mock

import healpy
import numpy as np
import pytest
from audit.rasters import PLAIN, only, rasters
from launching import in_process, on_ranks
from seasons import NSIDE, assert_same, mapped, scan

import mpmap
from mpmap.io.runs.results import record_of
from mpmap.pipeline.season import each, units

PWV = [0.5, 3.0, 1.0, 2.0]
ODD = 'x"); DROP TABLE parts; --'
SCANS = [
    scan(
        number,
        detectors=list("abcd"),
        azimuth=np.full(300, 0.5 + number),
        properties={
            "wafer": ["w1", "w1", "../w'2", "../w'2"],
            "pwv": pwv,
            ODD: 1,
            "Weight": 2 + number,
        },
    )
    for number, pwv in enumerate(PWV)
]
FLAGS = ["--nside", NSIDE, "--method", "bin", "--no-clean", "--rcond", 0.3]


def write(folder, scans):
    folder.mkdir(exist_ok=True)
    for one in scans:
        mpmap.write_observation(folder / f"{one.name}.h5", one, overwrite=True)
    return folder


def table(folder, query="SELECT * FROM parts ORDER BY start, name", name="index.sqlite"):
    with closing(sqlite3.connect(folder / name)) as database:
        database.row_factory = sqlite3.Row
        return [dict(row) for row in database.execute(query)]


def make(tod, out, *more):
    """The exit status, the parts that were made, and the messages."""
    with mock.patch.object(each, "_make", wraps=each._make) as made:
        done = in_process("map", tod, "--out", out, *FLAGS, "--each", "observation", *more)
    return done.returncode, [call.args[2]["name"] for call in made.call_args_list], done.stderr


@pytest.fixture(scope="module")
def season(tmp_path_factory):
    folder = tmp_path_factory.mktemp("each")
    assert make(write(folder / "tod", SCANS), folder / "season", "Wafer", "--atomic")[0] == 0
    return folder / "season"


def test_the_index_describes_each_part(season):
    rows = table(season)
    assert [row["name"] for row in rows[:2]] == ["scan0_../w'2", "scan0_w1"]
    assert sorted(row["folder"] for row in rows) == sorted(os.listdir(season / "parts"))
    row = rows[3]
    assert (row["observation"], row["wafer"], row["pwv"], row[ODD]) == ("scan1", "w1", 3.0, 1)
    assert (row["start"], row["stop"], row["detectors"]) == (1.7e9 + 1e4, 1.7e9 + 1e4 + 30, 2)
    assert (row["hits"], row["data_Weight"], row["audit"], row["error"]) == (600, 3, "", None)
    assert (row["weight"], row["weight_qu"]) == pytest.approx((600 / 4, 600 / 8))
    assert row["azimuth"] == pytest.approx(np.degrees(1.5))


@pytest.mark.parametrize(
    ("where", "numbers", "detectors"),
    [
        ((), [0, 1, 2, 3], "abcd"),
        ("PWV<=1", [0, 2], "abcd"),
        (" pwv > 0.5  AND wafer == 'w1' ", [1, 2, 3], "ab"),
        (['wafer = "../w\'2"', "observation != scan[01] & audit=''"], [2, 3], "cd"),
    ],
)
def test_selected_parts_add_up_to_the_map_of_their_data(season, where, numbers, detectors):
    whole = mapped([SCANS[k] for k in numbers], rcond=0.3, detectors=list(detectors))
    assert_same(mpmap.coadd(season, where=where), whole)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"where": "wafer = \"w1' OR '1'='1\""}, "none of 8 parts"),
        ({"where": "1=1; DROP TABLE parts"}, "has no column '1'"),
        ({"where": "pwv < 1 or pwv > 2"}, "write COLUMN"),
        ({"where": ""}, "write COLUMN"),
        ({"where": "pwv < 1,5"}, "pwv holds numbers, and '1,5' is not one"),
        ({"null": "pvw"}, "did you mean 'pwv'"),
        ({"null": "hits"}, "every part has hits = 600"),
        ({"weight": "wafer"}, "must be positive"),
    ],
)
def test_users_text_stays_text(season, options, words):
    with pytest.raises(mpmap.InputError, match=words):
        mpmap.coadd(season, **options)
    assert len(table(season)) == 8


def test_null_maps_bundles_and_weights_by_the_index(season, tmp_path):
    total = mpmap.coadd(season, null=["pwv", "wafer"], bundles=4)
    dry, wet = (mapped([SCANS[k] for k in some], rcond=0.3) for some in ([0, 2], [1, 3]))
    assert_same(total.splits["median-pwv-1"], dry)
    null = total.splits["median-pwv-null"]
    assert np.array_equal(null.pixels, np.intersect1d(dry.pixels, wet.pixels))
    np.testing.assert_allclose(null.maps, (dry.full_sky() - wet.full_sky())[:, null.pixels] / 2)
    assert_same(total.splits["median-wafer-2"], mapped(SCANS, rcond=0.3, detectors=["a", "b"]))
    alone = {mapped([one], rcond=0.3).hits.tobytes() for one in SCANS}
    assert {total.splits[f"bundle-{k}"].hits.tobytes() for k in (1, 2, 3, 4)} == alone
    louder = [replace(s, noise=mpmap.OneOverF(s.noise.sigma / p**0.5)) for s, p in zip(SCANS, PWV)]
    np.testing.assert_allclose(
        mpmap.coadd(season, weight="pwv").maps, mapped(louder, rcond=0.3).maps
    )
    for more in (["--null", "pwv"], ["--bundles", 2, "--overwrite"]):
        assert in_process("coadd", season, "--out", tmp_path, *more).returncode == 0
    assert {path.name for path in tmp_path.glob("map_*")} == {
        f"map_bundle-{k}.fits" for k in (1, 2)
    }


def test_atomic_maps_are_summed_as_the_simons_observatory_does(season):
    rows = table(season / "atomic", "SELECT * FROM atomic WHERE wafer = 'w1'", "atomic_maps.db")
    assert rows[1]["prefix_path"].endswith("atomic/17000/atomic_1700010000_w1_all_full")
    assert (rows[1]["obs_id"], rows[1]["pwv"], rows[1]["ctime"]) == ("scan1", 3.0, 1700010000)
    wmap, weights = (
        healpy.read_map(f"{rows[1]['prefix_path']}_{name}.fits", None, nest=True)
        for name in ("wmap", "weights")
    )
    part = mapped(SCANS[1:2], rcond=0.3, detectors=["a", "b"])
    assert np.array_equal(np.flatnonzero(weights[0]), part.pixels) and weights.min() == 0
    np.testing.assert_allclose(wmap[:, part.pixels] / weights[:, part.pixels], part.maps)
    np.testing.assert_allclose(weights[0], part.full_sky("hits") / 4 * (weights[0] > 0))
    assert rows[1]["total_weight_qu"] == pytest.approx(weights[1:].sum() / 2)


def test_a_rerun_makes_only_what_is_missing_or_changed(tmp_path):
    tod, out = write(tmp_path / "tod", SCANS[:3]), tmp_path / "season"
    assert make(tod, out)[:2] == (0, ["scan0", "scan1", "scan2"])
    with mock.patch.object(units, "open_sources", side_effect=AssertionError):
        assert make(tod, out)[:2] == (0, [])
    changed = replace(SCANS[1], signal=-SCANS[1].signal)
    shutil.rmtree(out / "parts" / table(out)[0]["folder"])
    assert make(write(tod, [changed, SCANS[3]]), out)[:2] == (0, ["scan0", "scan1", "scan3"])
    assert_same(mpmap.coadd(out), mapped([SCANS[0], changed, *SCANS[2:]], rcond=0.3))
    status, made, said = make(tod, out, "--polconv", "IAU")
    assert (status, made) == (2, []) and "made with another polconv" in said
    assert make(tod / "scan0.h5", out, "--polconv", "IAU", "--overwrite")[:2] == (0, ["scan0"])
    assert len(table(out)) == len(os.listdir(out / "parts")) == 1


def test_a_part_is_made_again_if_the_gains_in_a_folder_change(tmp_path):
    tod, out, gains = write(tmp_path / "tod", SCANS[:1]), tmp_path / "season", tmp_path / "gains"
    gains.mkdir()
    for gain in ("2", "2.5"):
        rows = "".join(f"{detector},{gain}\n" for detector in "abcd")
        (gains / "gains.csv").write_text("detector,gain\n" + rows)
        assert make(tod, out, "--gains", gains)[:2] == (0, ["scan0"])
    assert make(tod, out, "--gains", gains)[:2] == (0, [])


def test_a_file_that_changes_its_times_or_is_left_out_is_noticed(tmp_path):
    tod, out = write(tmp_path / "tod", SCANS[:1]), tmp_path / "season"
    make(tod, out)
    make(write(tod, [replace(SCANS[0], start_time=5.0)]), out)
    assert_same(mpmap.coadd(out), mapped(SCANS[:1], rcond=0.3))
    other = replace(SCANS[1], name="scan0", start_time=5.0, detectors=list("efgh"))
    assert "made anew without" in make(write(tmp_path / "more", [other]), out)[2]


def test_a_run_that_is_killed_before_it_writes_the_index_loses_nothing(tmp_path):
    tod, out = write(tmp_path / "tod", SCANS[:2]), tmp_path / "season"
    with mock.patch.object(each, "_enter", side_effect=KeyboardInterrupt):
        assert make(tod, out)[:2] == (130, ["scan0"])
    assert not table(out)
    assert_same(mpmap.coadd(out), mapped(SCANS[:1], rcond=0.3))
    assert make(tod, out)[:2] == (0, ["scan1"]) and len(table(out)) == 2


def test_bad_observations_are_recorded_and_tried_again(tmp_path):
    flagged = replace(SCANS[1], flags=np.ones(300, bool))
    tod, out = write(tmp_path / "tod", [SCANS[0], flagged, SCANS[2]]), tmp_path / "season"
    (tod / "scan2.h5").write_bytes((tod / "scan2.h5").read_bytes()[:5000])
    status, _, said = make(tod, out)
    assert status == 4 and "part scan1 could not be made" in said and "truncated" in said
    assert sorted(bool(row["error"]) for row in table(out)) == [False, True, True]
    with pytest.warns(mpmap.MapWarning, match="2 parts of .* could not be made"):
        assert_same(mpmap.coadd(out), mapped(SCANS[:1], rcond=0.3))
    assert make(write(tod, SCANS[1:3]), out)[:2] == (0, ["scan1", "scan2"])
    assert [row["error"] for row in table(out)] == [None] * 3


def test_python_returns_the_sum_with_its_parts(tmp_path):
    """One wafer has no detector that the pattern names, which is no fault of that part."""
    for out in (None, tmp_path):
        total = mapped(SCANS[:2], each="wafer", exclude="d", rcond=0.3, out=out)
        assert_same(total, mapped(SCANS[:2], exclude="d", rcond=0.3))
        assert_same(total.parts["w1"], mapped(SCANS[:2], detectors=["a", "b"], rcond=0.3))
    for options, words in (
        ({"each": "wafr"}, "did you mean 'wafer'"),
        ({"each": "wafer", "exclude": "e"}, "no detector fits 'e'"),
        ({"each": "wafer", "atomic": True}, "'atomic' needs"),
    ):
        with pytest.raises(mpmap.InputError, match=words):
            mapped(SCANS, **options)


@pytest.mark.parametrize(
    "options", [{"bands": "separate", "atomic": True}, {"each": ["observation", "band"]}]
)
def test_bands_stay_apart_and_share_their_bundles(options, tmp_path):
    """The last observation lacks a band."""
    bands = [["f090", "f090", "f150", "f150"]] * 3 + [["f150"] * 4]
    data = [replace(one, bands=own) for one, own in zip(SCANS, bands)]
    made = mapped(data, **{"each": "observation"} | options, rcond=0.3, out=tmp_path / "season")
    mpmap.coadd(tmp_path / "season", bundles=2).write(tmp_path / "sum")
    for band, whole in mapped(data, bands="separate", rcond=0.3).bands.items():
        assert_same(made.bands[band], whole)
        assert_same(mpmap.coadd(tmp_path / "sum").bands[band], whole)
        assert_same(mpmap.coadd(tmp_path / "season", where=f"band = {band}"), whole)
    low, high = (record_of(tmp_path / "sum" / f"band={band}") for band in ("f090", "f150"))
    first = [{one["observations"][k] for k in one["sets"]["bundle-1"]} for one in (low, high)]
    assert first[0] == first[1] - {"scan3"}
    assert len(list(tmp_path.glob("season/atomic/*/*_f090_full_wmap.fits"))) == 3 * (
        "atomic" in options
    )


def test_nameless_arrays_of_another_night_do_not_replace_the_last(tmp_path):
    for one in SCANS[:2]:
        mapped([replace(one, name=None, start_time=0.0)], each="observation", out=tmp_path)
    assert_same(mpmap.coadd(tmp_path), mapped(SCANS[:2]))


def each_on_every_rank(comm, folder):
    warnings.simplefilter("ignore")
    folder, whole = Path(folder), mapped(SCANS)
    # A rank for each file, then all for the one that is left, and then arrays that stay in place.
    for names in (["scan0.h5", "scan1.h5", "scan2.h5", "bad.h5"], [""]):
        data = mpmap.read([folder / "tod" / name for name in names], comm=comm)
        total = mapped(data, each="observation", out=folder / "season")
    assert_same(total, whole)
    assert len(table(folder / "season")) == 5 and "bad.h5" in total.warnings[0]
    own = [SCANS[:3], [], SCANS[3:]][comm.rank]
    for column in ("observation", "wafer"):
        assert_same(mapped(own, each=column, comm=comm), whole)


@pytest.mark.slow
def test_uneven_and_empty_ranks(tmp_path):
    (write(tmp_path / "tod", SCANS) / "bad.h5").write_text("not HDF5")
    on_ranks(each_on_every_rank, 3, tmp_path)


def test_the_index_holds_what_the_audit_has_found(tmp_path):
    data = rasters(scans=2, samples=2000, gain=only((1, 2), 1.5, 1, (2, 6)))
    with pytest.warns(mpmap.MapWarning):
        mpmap.make_map(data, 64, each=["observation"], out=tmp_path, **PLAIN)
    with closing(sqlite3.connect(tmp_path / "index.sqlite")) as index:
        (table,) = {
            name
            for (name,) in index.execute(
                "SELECT tbl_name FROM sqlite_master WHERE sql LIKE '%audit%'"
            )
        }
        found = dict(index.execute(f"SELECT observation, audit FROM {table}"))
    assert found == {"scan0": "", "scan1": "gain"}
