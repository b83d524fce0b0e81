"""What a run says and saves of its cleaning, on any number of ranks."""

import json
import shutil
from dataclasses import replace

import h5py
import numpy as np
import pytest
from cleaning.field import NSIDE, RATE, Cleaned, N, cut, scans
from launching import on_ranks, slow

import mpmap
from mpmap.parallel.launch import wrap
from mpmap.tod import streams
from mpmap.tod.cuts import source_veto

NAMES = ["<b>$a$", "b", "c", "d", "e", "f"]
KEPT = np.r_[0:4000, 4200:N]


@pytest.fixture(scope="module")
def tod(tmp_path_factory):
    """Three files with a gap, an overlap, a blind detector, a step, glitches and fill values."""
    folder, (first, second) = tmp_path_factory.mktemp("tod"), scans(detectors=6)
    first.signal[0, 8000:] += 900
    first.signal[:, 2000:2020] += 300 * np.exp(-np.arange(20) / 2)
    first.signal[1, 100:110], first.signal[1, 200] = -999, np.nan
    second.signal[4] = np.random.default_rng(0).normal(size=N)
    parts = {
        "0": (cut(first, KEPT), KEPT / RATE),
        "1": (cut(second, np.s_[:7000]), None),
        "2": (cut(second, np.s_[6950:], name="later", start_time=1000 + 6950 / RATE), None),
    }
    for name, (scan, times) in parts.items():
        mpmap.write_observation(folder / f"{name}.h5", replace(scan, detectors=NAMES), times=times)
    return folder


@pytest.fixture(scope="module")
def run(tod, tmp_path_factory, mpmap_command):
    out, saved = (
        tmp_path_factory.mktemp("maps"),
        ["--save-flags", "--save-cleaned", "--save-offsets"],
    )
    done = mpmap_command("map", tod, "--nside", NSIDE, "--out", out, "--quiet", *saved)
    assert done.returncode == 0, done.stderr
    return out, json.loads((out / "run.json").read_text()), done.stderr


def test_one_line_and_the_record_account_for_every_sample(run):
    _, record, said = run
    about, data = record["cleaning"], record["data"]
    (line,) = (line for line in said.splitlines() if "cleaning" in line)
    for words in (
        "10 fill values",
        "250 repeated",
        "6 glitches",
        "1 step",
        "2 whole",
        "1,200 flag",
    ):
        assert words in line
    lost = sum(count["samples"] for count in about["causes"].values()) + about["bridged_samples"]
    assert data["hits"] == about["samples"] - lost - data["invalid_samples"]
    ((sample, size),) = about["streams"][0]["steps"]
    assert (sample, size) == pytest.approx((8000, 900), abs=4) and data["chunks"] == 3


def test_saved_streams_say_where_they_lie_in_their_files(run):
    with h5py.File(run[0] / "flags.h5") as file, h5py.File(run[0] / "cleaned.h5") as cleaned:
        chunk, codes = file["chunks/000000"], np.array(file.attrs["codes"])
        assert file["runs/000000"][:].tolist() == [[0, 0, 4000, 1], [4200, 4000, N - 4200, 1]]
        causes = codes[chunk["flags"][1, [0, 105, 200, 2000, 4100]]].tolist()
        assert causes == ["used", "fill value", "not finite", "glitch", "gap"]
        flags = cleaned["chunks/000000/flags"][:]
        assert np.array_equal(flags, chunk["flags"][:] > 0)
        assert np.abs(cleaned["chunks/000000/signal"][:][flags == 0]).max() < 15
    with h5py.File(run[0] / "offsets.h5") as file:
        assert np.array_equal(file["runs/000000"][:, 1], [0, 4000])


def test_the_report_draws_the_worst_streams(run, tmp_path, mpmap_command):
    folder = shutil.copytree(run[0], tmp_path / "maps")
    assert mpmap_command("report", folder).returncode == 0
    page = (folder / "report.html").read_text()
    assert page.count(' after cleaning"') == 4 and "Fill value" in page
    assert "Detector &lt;b&gt;$a$ of scan0" in page and "<b>$a$" not in page


def test_without_cleaning_every_gap_cuts(tod):
    found = Cleaned(mpmap.read(tod), clean=False)
    assert len({stream.chunk for stream in found.streams}) == 4 and found.about is None


def test_findings_do_not_depend_on_blocks_or_threads(tod, run, monkeypatch):
    monkeypatch.setattr(streams, "BLOCK", 777)
    assert Cleaned(mpmap.read(tod), threads=3).about == run[1]["cleaning"]


def same_findings(comm, tod, out):
    with open(f"{out}/run.json") as file:
        record = json.load(file)
    data = mpmap.read(tod, comm=comm)
    found = Cleaned(data, comm=wrap(comm))
    reasons = sorted(text for some in comm.allgather(found.left_out) for text in some.values())
    assert found.about == record["cleaning"]
    assert reasons == sorted(item["reason"] for item in record["left_out"])
    source_veto._SMALL_RUN = 0  # so that the streams are looked at in rounds
    assert Cleaned(data, comm=wrap(comm)).about == record["cleaning"]
    mine = scans()[: 2 * (comm.rank == 1)]
    for scan in mine:
        scan.signal[0, 5000] += 100
    assert Cleaned(mine, comm=wrap(comm)).about["causes"]["glitch"]["events"] == 2


@pytest.mark.parametrize("ranks", [2, slow(5)])
def test_findings_do_not_depend_on_the_ranks(tod, run, ranks):
    on_ranks(same_findings, ranks, tod, run[0])
