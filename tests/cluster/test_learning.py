"""Stopping and resuming a run while it learns the noise, and in the stages around that."""

import json
import sys
from dataclasses import replace
from functools import partialmethod
from pathlib import Path
from unittest import mock

import h5py
import numpy as np
import pytest
from cluster.runs import MPMAP, OPTIONS, started_with
from gains.scenes import NSIDE, scene
from launching import on_ranks, run

import mpmap
from mpmap.io.runs import checkpoints
from mpmap.io.runs.checkpoints import LEARNED_NOISE
from mpmap.io.runs.noise_file import read_checkpoint, read_fits
from mpmap.pipeline import noise
from mpmap.pipeline.job import Job

pytestmark = pytest.mark.filterwarnings("ignore::mpmap.MapWarning")
FLAT = {"subpixel": "none", "baseline": 1.0, "basis": "constant"}


def scans(model=None):
    """Under an atmosphere, with one dead detector."""
    data = [replace(scan, noise=model) for scan in scene(sky=3.0, shape=(3, 4, 3000)).perfect]
    data[2].signal[1] = 0.0
    return data


def stop_after(data, folder, is_reached, **options):
    """Interrupt a run once the description of its noise checkpoint `is_reached`."""
    path = Path(folder, "checkpoints", LEARNED_NOISE)

    def interrupt():
        return path.exists() and is_reached(read_checkpoint(path)[0])

    with pytest.raises(mpmap.Interrupted):
        mpmap.make_map(data, NSIDE, out=folder, interrupt=interrupt, **FLAT | options)


def counted(data, **options):
    """The map, and the number of fits that it took."""
    with mock.patch.object(noise, "_fit", wraps=noise._fit) as fit:
        return mpmap.make_map(data, NSIDE, **FLAT | options), fit.call_count


def assert_same(found, straight):
    np.testing.assert_array_equal(found.pixels, straight.pixels)
    white = np.sqrt(straight.covariance[[0, 3, 5]])
    assert np.std((found.maps - straight.maps) / white) < 0.05


@pytest.mark.parametrize("final", [False, True])
@pytest.mark.parametrize("model", [None, mpmap.OneOverF(1.0)], ids=["none", "nominal"])
def test_no_fit_is_made_twice(tmp_path, model, final):
    straight, fits = counted(scans(model), clean=False)
    stop_after(scans(model), tmp_path, lambda about: about["final"] or not final, clean=False)
    done = read_checkpoint(tmp_path / "checkpoints" / LEARNED_NOISE)[0]["round"] + 1
    found, more = counted(scans(model), out=tmp_path, resume=True, clean=False)
    assert done + more == fits and bool(more) != final and not (tmp_path / "checkpoints").exists()
    assert_same(found, straight)
    assert found.left_out == straight.left_out != () and found.warnings == straight.warnings
    assert_same(mpmap.make_map(scans(), NSIDE, noise=tmp_path, clean=False, **FLAT), straight)


def on_other_ranks(comm, folder):
    data = scans()
    mine = [data[:1], [], data[1:]][comm.rank]
    stop_after(mine, folder, lambda about: comm.rank == 1, comm=comm)
    mine = [[], data[:2], data[2:]][comm.rank]
    found = mpmap.make_map(mine, NSIDE, out=folder, resume=True, comm=comm, **FLAT)
    assert_same(found, mpmap.make_map(data, NSIDE, comm=None, **FLAT))
    assert "noise" in json.loads(Path(folder, "run.json").read_text())["resumed_from"]
    saved = read_fits(Path(folder, "estimated_noise.h5"), 9)
    assert [len(fit.rows) for fit in saved] == [4, 4, 3]


def test_uneven_and_empty_ranks_stop_and_resume(tmp_path):
    on_ranks(on_other_ranks, 3, tmp_path)


def test_a_foreign_newer_or_damaged_noise_checkpoint_is_not_used(tmp_path):
    stop_after(scans(), tmp_path, lambda about: True)
    path, options = tmp_path / "checkpoints" / LEARNED_NOISE, {"out": tmp_path, **FLAT}
    with pytest.raises(mpmap.InputError, match="give --resume"):
        mpmap.make_map(scans(), NSIDE, **options)
    with pytest.raises(mpmap.InputError, match="other inputs"):
        mpmap.make_map(scans()[:2], NSIDE, resume=True, **options)
    with h5py.File(path, "r+") as file:
        file.attrs["mpmap_checkpoint"] = json.dumps({"version": 2})
    with pytest.raises(mpmap.InputError, match="its version is 2"):
        mpmap.make_map(scans(), NSIDE, resume=True, **options)
    path.write_bytes(path.read_bytes()[:1000])
    assert "is damaged" in str(mpmap.make_map(scans(), NSIDE, resume=True, **options).warnings)


def stop_in_each_stage(comm, folder):
    """Only the last rank is asked, and only while that function runs."""
    data = scans()
    mine = [data[:2], data[2:]][comm.rank]
    for name in ("fit_gains", "inspect_streams", "_read", "_fit"):

        def interrupt(name=name):
            frame = sys._getframe()
            while frame and frame.f_code.co_name != name:
                frame = frame.f_back
            return comm.rank == 1 and frame is not None

        options = {"out": Path(folder, name), "gains": "fit", "interrupt": interrupt, **FLAT}
        with (
            mock.patch.object(checkpoints, "_ASKING_SECONDS", 0),
            mock.patch.object(Job, "run", partialmethod(Job.run, anytime=True)),  # as the command
            pytest.raises(mpmap.Interrupted),
        ):
            mpmap.make_map(mine, NSIDE, comm=comm, **options)
        assert not Path(folder, name, "checkpoints").exists()


def test_a_request_to_stop_ends_every_stage_on_all_ranks(tmp_path):
    on_ranks(stop_in_each_stage, 2, tmp_path)


ENDLESS_FIT = """\
import os, signal, sys, time

if "mpmap" in sys.orig_argv:
    from mpmap.noise.fit import estimate

    estimate.fit_chunk = lambda *_: (os.kill(os.getpid(), signal.SIGTERM), time.sleep(1000))
"""


def test_a_signal_ends_a_stage_that_never_looks_up(scan, tmp_path):
    words = [*MPMAP, "map", scan, *OPTIONS, "--noise", "estimate", "--out", tmp_path / "maps"]
    done = run(words, env=started_with(tmp_path, ENDLESS_FIT))
    assert done.returncode == 75 and done.stderr.count("stopped by a signal") == 1, done.stderr
