"""Whole runs whose arrays lie on disk."""

import json
import resource
import sys
from pathlib import Path

import numpy as np
import pytest
from launching import on_ranks, slow

import mpmap
from mpmap._core.storage import budget

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="scratch files need Linux")


def scans(seed=0):
    random, shape = np.random.default_rng(seed), (2, 20_000)
    return [
        mpmap.Observation(
            signal=random.normal(size=shape),
            pixels=random.integers(0, 48, shape),
            psi=random.uniform(0, np.pi, shape),
            sample_rate=2.0,
            start_time=1e5 * seed,
            noise=mpmap.OneOverF(1.0, 0.05, 1.0),
            aux={"heat": random.normal(size=shape[1])},
        )
    ]


@pytest.mark.parametrize(
    "options",
    [
        {"method": "destripe", "threads": 2},
        slow({"method": "ml"}),
        slow({"method": "destripe", "templates": ["heat"], "noise": "estimate"}),
    ],
)
def test_the_map_is_the_same_to_the_bit(tmp_path, monkeypatch, options):
    options = options | {"nside": 2, "subpixel": "none"}
    expected = mpmap.make_map(scans(), **options)
    monkeypatch.setattr(budget, "ARRAYS", 0.0)
    found = mpmap.make_map(scans(), scratch=str(tmp_path), out=tmp_path / "maps", **options)
    assert json.loads((tmp_path / "maps/run.json").read_text())["scratch_bytes"] > 1e6
    assert np.array_equal(found.maps, expected.maps)


def test_a_maker_that_has_filled_its_memory_still_solves(tmp_path):
    limit = budget.usage().resident / 1e9 + 0.5
    maker = mpmap.MapMaker(scans(), 2, subpixel="none", memory=limit, scratch=tmp_path)
    expected, held = maker.solve(), b"x" * int(1e9 * limit - budget.usage().resident - 1e8)
    assert np.array_equal(maker.solve().maps, expected.maps)
    del held


def fill_the_disk_of_the_last(comm, out):
    data = scans(comm.rank) * (comm.rank != 1)
    options = {"nside": 2, "comm": comm, "out": out, "subpixel": "none", "resume": True}
    mpmap.make_map(data, max_iterations=1, **options)

    def contents():
        return {path: path.read_bytes() for path in Path(out).rglob("*") if path.is_file()}

    before, (_, most) = contents(), resource.getrlimit(resource.RLIMIT_FSIZE)
    assert any(path.suffix == ".zip" for path in before)
    with pytest.MonkeyPatch.context() as patch:
        if comm.rank == comm.size - 1:
            patch.setattr(budget, "_RESERVE", 1e15)
            resource.setrlimit(resource.RLIMIT_FSIZE, (10**6, most))
        with pytest.raises(mpmap.InputError, match="has failed or is full"):
            mpmap.make_map(data, **options)
    resource.setrlimit(resource.RLIMIT_FSIZE, (most, most))
    assert contents() == before
    comm.Barrier()
    assert mpmap.make_map(data, memory=5, scratch=out, **options).converged
    assert json.loads(Path(out, "run.json").read_text())["resumed_from"] == {"map": 1}


@pytest.mark.slow
def test_a_full_disk_stops_all_ranks_and_the_run_resumes_with_other_memory(tmp_path):
    on_ranks(fill_the_disk_of_the_last, 3, tmp_path / "maps")
