"""The files of a simulation, and the command that writes them."""

import argparse
import shutil
import sys
import tomllib
from pathlib import Path
from types import SimpleNamespace

import h5py
import numpy as np
import pytest
from launching import on_ranks, python, run, slow
from numpy.testing import assert_allclose, assert_array_equal
from scipy.spatial.transform import Rotation

from mpmap.cli import simulate
from mpmap.errors import InputError
from mpmap.io.maps.read import read_healpix
from mpmap.parallel.communicator import Communicator
from mpmap.parallel.launch import wrap
from mpmap.sim import writing
from mpmap.sim.config import configure, merge
from mpmap.sim.simulation import Simulation
from mpmap.sim.writing import write_simulation

SMALL = {
    "scan": {"passes": 2, "duration": 60, "sample_rate": 5},
    "focal_plane": {"detectors": 66, "radius": 5},
    "sky": {"nside": 32},
    "atmosphere": {"kind": "common", "coupling_scatter": 0.1},
    "flags": {"turnarounds": 0.1, "glitches": 0.05},
}
ONE_FILE = {"scan": {"join": True}, "focal_plane": {"detectors": 2}}
# Four files, which three ranks share unevenly; and one, which leaves ranks with nothing to do.
CASES = {
    "four": SMALL,
    "one": merge(SMALL, ONE_FILE | {"atmosphere": {"kind": "screen", "aperture": 30}}),
}
BAND = 500  # so that the small sky has several
TINY = ["--set", "scan.duration=10", "scan.passes=3", "sky.nside=8"]


def command(*words):
    parser = argparse.ArgumentParser()
    simulate.add_arguments(parser)
    return simulate.run(parser.parse_args(map(str, words)), Communicator())


def contents(folder):
    return {str(p.relative_to(folder)): p.read_bytes() for p in folder.rglob("*") if p.is_file()}


def write_cases(world, folder):
    comm, folder = wrap(world), Path(folder)
    writing._BAND = BAND
    for name, table in CASES.items():
        write_simulation(configure(None, table), folder / name, comm)
    with pytest.raises(InputError, match="exists already"):
        write_simulation(configure(None, SMALL), folder / "four", comm)
    if comm.rank == comm.size - 1:
        writing.write_observation = refuse
    with pytest.raises(InputError, match="the last rank failed"):
        write_simulation(configure(None, CASES["one"]), folder.with_suffix(".failed"), comm)


def refuse(*arguments):
    raise InputError("the last rank failed")


@pytest.mark.parametrize("ranks", [3, slow(2)])
def test_the_files_are_identical_on_any_number_of_ranks(tmp_path, monkeypatch, ranks):
    monkeypatch.setattr(writing, "_BAND", BAND)
    for name, table in CASES.items():
        write_simulation(configure(None, table), tmp_path / "1" / name, Communicator())
    on_ranks(write_cases, ranks, tmp_path / str(ranks), timeout=120)
    assert not (tmp_path / f"{ranks}.failed" / "sky.fits").exists()
    assert len(contents(tmp_path / "1")) == 4 + 2 + 1 + 2
    assert contents(tmp_path / "1") == contents(tmp_path / str(ranks))


def test_the_files_hold_the_simulation(tmp_path):
    import healpy

    config = configure(None, SMALL)
    written = write_simulation(config, tmp_path, Communicator())
    simulation, crossed = Simulation(config), set()
    for index in range(2):
        whole = simulation.observation(index)
        for first, rows in [(0, slice(64)), (64, slice(64, None))]:
            with h5py.File(tmp_path / "tod" / f"sabre-{index:05d}-{first:05d}.h5") as file:
                for name in ("signal", "flags", "focal_plane"):
                    assert_array_equal(file[name], getattr(whole, name)[rows])
                assert list(file["detectors"].asstr()) == whole.detectors[rows]
                assert file.attrs["name"] == whole.name and "noise" in file
        telescope = Rotation.from_quat(np.array(whole.boresight))
        for sight in Rotation.from_quat(whole.focal_plane).apply([0, 0, 1]):
            crossed.update(healpy.vec2pix(32, *telescope.apply(sight).T, nest=True))
    sky = read_healpix(tmp_path / "sky.fits")
    assert_array_equal(sky.pixels, sorted(crossed))
    assert_allclose(sky.maps, simulation.sky(sky.pixels), rtol=0, atol=1e-17)
    assert (sky.nside, sky.frame, sky.unit, sky.polconv) == (32, "C", "K", "COSMO")
    assert written == writing.Written(4, 2 * 66 * 300, len(crossed))


def test_long_observations_have_fewer_detectors_in_a_file(tmp_path, monkeypatch):
    monkeypatch.setattr(writing, "FILE_SAMPLES", 300 * 31)
    write_simulation(configure(None, SMALL), tmp_path, Communicator())
    names = sorted(path.name for path in tmp_path.glob("tod/sabre-00001-*"))
    assert names == [f"sabre-00001-{first:05d}.h5" for first in (0, 30, 60)]


def test_the_saved_settings_repeat_the_simulation_from_any_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    command("--out", "first sky", *TINY)
    command("--out", "a", *TINY, "sky.kind=file", "sky.file=first sky/sky.fits", "seed=5")
    monkeypatch.chdir("a")
    command("--out", "../b", "--config", "simulation.toml")
    assert contents(tmp_path / "a") == contents(tmp_path / "b")
    with pytest.raises(InputError, match="would be overwritten"):
        command("--out", "../first sky", "--config", "simulation.toml", "--overwrite")


def test_overwriting_removes_the_old_simulation_and_nothing_else(tmp_path):
    command("--out", tmp_path, *TINY)
    (tmp_path / "tod" / "mine.h5").write_text("keep")
    before = contents(tmp_path)
    with pytest.raises(InputError, match="--overwrite"):
        command("--out", tmp_path, *TINY, "seed=1")
    with pytest.raises(InputError, match="never crosses"):
        command("--out", tmp_path, *TINY, "scan.dec=80", "--overwrite")
    assert contents(tmp_path) == before
    command("--out", tmp_path, *TINY, "scan.passes=1", "scan.kind=fence", "--overwrite")
    assert set(contents(tmp_path / "tod")) == {"fence-00000-00000.h5", "mine.h5"}


def test_folders_that_cannot_hold_the_data_are_refused(tmp_path, monkeypatch):
    (tmp_path / "file").touch()
    with pytest.raises(InputError, match="file: cannot hold"):
        command("--out", tmp_path / "file", *TINY)
    monkeypatch.setattr(shutil, "disk_usage", lambda path: SimpleNamespace(free=10**5))
    with pytest.raises(InputError, match="GB free"):
        command("--out", tmp_path, *TINY)


def test_set_wins_over_the_file_and_the_file_over_the_preset(tmp_path, capsys):
    (tmp_path / "s.toml").write_text("[Scan]\npasses = 7\nduration = 9\n", encoding="utf-16")
    changes = [
        "--set",
        "scan.passes=8",
        "--set",
        "Noise.Periodic = TRUE",
        "sky.lmax=",
        "sky.unit='K'",
    ]
    command("--preset", "fine", "--config", tmp_path / "s.toml", *changes, "--print-settings")
    printed = tomllib.loads(capsys.readouterr().out)
    assert (printed["scan"]["passes"], printed["scan"]["duration"]) == (8, 9)
    assert (printed["sky"]["nside"], printed["sky"]["unit"]) == (2048, "K")
    assert printed["noise"]["periodic"] is True and "lmax" not in printed["sky"]


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ([], "--out DIR is required"),
        (["--set", "seed"], "KEY=VALUE"),
        (["--set", "scan.passes="], "scan.passes"),
        (["--set", "scan.passes.x=1"], "scan.passes"),
        (["--config", "none.toml"], r"none\.toml"),
    ],
)
def test_bad_arguments_are_refused(words, cause):
    with pytest.raises(InputError, match=cause):
        command(*words)


def test_the_command_on_two_ranks(tmp_path, mpmap_command):
    done = mpmap_command("simulate", "--out", tmp_path, *TINY, ranks=2, timeout=120)
    assert done.returncode == 0, done.stderr
    assert done.stdout.count("Wrote 3,000 samples in 3 files") == 1


def test_presets_are_listed(capsys):
    assert command("--list-presets") == 0
    assert "\ncommon-mode       16 detectors" in capsys.readouterr().out


def test_the_command_module_imports_nothing_heavy():
    code = "import sys, mpmap.cli.simulate; print('numpy' in sys.modules)"
    assert run([sys.executable, "-c", code]).stdout.strip() == "False"


def written_with(comm, folder):
    assert write_simulation(configure(None, merge(SMALL, ONE_FILE)), folder, comm).files == 1


def test_a_callers_ranks_or_none_can_write(tmp_path):
    written_with(None, tmp_path / "alone")
    on_ranks(written_with, 2, tmp_path / "two")
    assert (tmp_path / "alone/sky.fits").read_bytes() == (tmp_path / "two/sky.fits").read_bytes()


def test_a_fault_on_one_of_the_ranks_ends_the_job(tmp_path):
    code = (
        "import sys; from mpi4py.MPI import COMM_WORLD as comm; from mpmap.sim import writing; "
        "comm.rank and setattr(writing, 'Simulation', None); "
        "from mpmap.sim.config import configure; "
        "writing.write_simulation(configure('demo', {}), sys.argv[1], comm)"
    )
    done = python("-c", code, tmp_path, ranks=2, timeout=60)
    assert done.returncode and "mpmap: rank 1 failed" in done.stderr
