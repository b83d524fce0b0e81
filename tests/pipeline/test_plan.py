"""The forecast of a run, and the job that is sized from it."""

import re
from types import SimpleNamespace

import numpy as np
import pytest
from launching import in_process

import mpmap
from mpmap.cli.submit_script import Request
from mpmap.cli.submit_size import sized
from mpmap.io.readers.options import ReadOptions
from mpmap.options import DataOptions
from mpmap.pipeline import plan, rehearsal
from mpmap.pipeline.options import MapOptions

SHAPE, PIXELS = (4, 2000), 4000
OPTIONS = "--nside", 64, "--subpixel", "none", "--no-clean", "--no-audit"


@pytest.fixture(scope="module")
def tod(tmp_path_factory):
    """Each detector stays two samples in a pixel, and all of them hit nearly all of a patch."""
    folder, random = tmp_path_factory.mktemp("tod"), np.random.default_rng(0)
    for number in range(8):
        scan = mpmap.Observation(
            signal=random.normal(size=SHAPE),
            pixels=random.integers(0, PIXELS, (4, 1000)).repeat(2, axis=1),
            sample_rate=10.0,
            start_time=1e3 * number,
            noise=mpmap.OneOverF(1.0, 0.01, 1.0),
        )
        mpmap.write_observation(folder / f"{number}.h5", scan, nside=64)
    return folder


def planned(tod, **options):
    options = MapOptions(64, subpixel="none", clean=False, audit=False, **options)
    return plan.Plan(DataOptions(inputs=[str(tod)]), options, ReadOptions())


def test_info_forecasts_only_if_it_is_given_a_map(tod):
    assert "core-hours" not in in_process("info", tod).stdout
    text = in_process("info", tod, *OPTIONS, "--plan-ranks", 4).stdout
    assert re.findall(r"^ +\d +2 +8 +([\d,]+) ", text, re.M) == ["16,000"] * 4
    assert "rehearsed on 64,000 samples: method destripe" in text and "core-hours" in text
    for option in (("--plan-ranks", 4), ("--method", "ml"), ("--noise", "estimate")):
        done = in_process("info", tod, *option)
        assert done.returncode == 2 and "'nside'" in done.stderr


def test_a_rehearsal_that_fails_leaves_the_layout(tod):
    done = in_process("info", tod, *OPTIONS, "--basis", "legendre", "--order", 12)
    assert done.returncode == 0 and re.search(r"64,000 +100.0%\n.*unknown.*too short", done.stdout)


def test_a_few_streams_tell_the_area_of_all(tod, monkeypatch):
    dataset = planned(tod).dataset
    monkeypatch.setattr(plan, "_PROBED", 1)
    # Four streams miss 37% of the pixels, and 2% of the patches
    assert plan._coverage(dataset.streams, dataset.grid) == pytest.approx((PIXELS, 2), rel=0.03)


def test_a_part_of_the_data_stands_for_the_whole(tod, monkeypatch):
    monkeypatch.setattr(rehearsal, "_FIRST", 16_000)
    monkeypatch.setattr(rehearsal, "_MOST", 16_000)
    found = planned(tod, split=["odd-even"])
    tried, one, four = found.rehearsal, found.cost(1), found.cost(4)
    assert [stream.chunk.samples for stream in tried.streams] == [1000] * 16
    assert one.memory > four.memory and one.seconds - four.seconds > 2.99 * tried.seconds


def costing(gigabytes, hours):
    def cost(ranks):
        return plan.Cost(ranks, 1e9 * (0.3 + gigabytes / ranks), 3600 * hours / ranks)

    return SimpleNamespace(cost=cost, dataset=SimpleNamespace(streams=range(1000)))


@pytest.mark.parametrize(
    ("given", "size", "limit", "expected"),
    [
        ({}, (0.5, 1), None, (1, "125", "1145M")),
        ({}, (50, 1), None, (64, "7", "1547M")),  # for memory
        ({"time": "60"}, (0.5, 3), None, (8, "60", "519M")),  # for time
        ({"ntasks": 4}, (50, 1), 3, (4, "35", "2862M")),  # the rest goes to scratch
        ({"nodes": 3}, (0.5, 1), None, (3, "45", "668M")),
        ({}, (1e6, 1), None, (512, "6", "2794397M")),  # a stream is never divided
    ],
)
def test_a_job_gets_the_fewest_ranks_that_fit(given, size, limit, expected):
    request = sized(Request(**given), costing(*size), 1, limit)
    assert (request.ntasks, request.time, request.mem_per_cpu) == expected


def test_submit_writes_the_size_into_the_script(tod, tmp_path):
    done = in_process(
        "submit", "--size", "--dry-run", "--", "map", tod, *OPTIONS, "--out", tmp_path
    )
    assert "forecast for" in done.stderr and not any(tmp_path.iterdir())
    assert re.search(r"#SBATCH --time=\d+\n#SBATCH --mem-per-cpu=\d+M\n", done.stdout)
    done = in_process("submit", "--size", "--", "noise", tod, "--nside", 64, "--out", tmp_path)
    assert done.returncode == 2 and "needs map" in done.stderr
