"""The second promise: files that release 0.2.0 stored open whole.

Observations, noise models, configs and tables are read by the commands of test_programs.py.
"""

import json
import tomllib
import zipfile
from pathlib import Path

import h5py
import numpy as np
import pytest
from astropy.io import fits
from compatibility import commands
from compatibility.commands import FINISHED, MONTE_CARLO, RESULTS, STOPPED, TOD, read_map

from mpmap.analysis.spectra import read_spectra


def read_record(folder):
    return json.loads(Path(folder, "run.json").read_text())


def contents(path):
    """Every attribute and dataset of an HDF5 file."""
    with h5py.File(path) as file:
        names = ["/"]
        file.visit(names.append)
        found = {f"{n}@{key}": value for n in names for key, value in file[n].attrs.items()}
        return found | {n: file[n][()] for n in names if isinstance(file[n], h5py.Dataset)}


def assert_holds(new, old, tolerance):
    """`new` has all that `old` has, and may have more."""
    for name, value in old.items():
        if np.asarray(value).dtype.kind == "f":
            allowed = tolerance * np.abs(value).max(initial=0)
            np.testing.assert_allclose(new[name], value, rtol=0, atol=allowed, err_msg=name)
        else:
            np.testing.assert_array_equal(new[name], value, err_msg=name)


@pytest.mark.parametrize("name", STOPPED)
def test_a_checkpoint_is_continued(name, run, assert_as_before):
    folder, line = f"stopped/{name}", f"{STOPPED[name]} --tol 1e-10"
    with zipfile.ZipFile(f"{folder}/checkpoints/map.zip") as file:
        saved = json.loads(file.read("about.json"))["residuals"]
    run(f"{line} --out {folder} --resume")
    record = read_record(folder)
    assert record["resumed_from"] == {"map": 2} and record["residuals"][:2] == saved
    if "estimated" in name:  # a later estimate of the noise may differ
        assert record["noise"] == "estimated"
        tolerance = 0.05
    else:
        assert record["residuals"][2] < saved[0], "it has started from nothing"
        tolerance = 1e-6
    assert_as_before(f"stopped {name}", commands.numbers(folder), tolerance)


def test_a_checkpoint_of_other_settings_is_still_refused(run):
    done = run(f"{STOPPED['named']} --baseline 2 --out stopped/named --resume", status=2)
    assert "other inputs or settings" in done.stderr


def test_an_unconverged_run_is_continued(run, assert_as_before):
    run(f"map {TOD} --out unconverged --resume --tol 1e-10")
    assert read_record("unconverged")["resumed_from"] == {"map": 2}
    assert_as_before("stopped defaults", commands.numbers("unconverged"), 1e-6)


def test_a_finished_run_is_known_to_be_finished(run):
    before = read_record("finished")
    assert "already holds" in run(f"{FINISHED} --out finished --resume").stderr
    assert read_record("finished") == before


def test_a_finished_run_is_reported(run):
    run("report finished --out page.html --overwrite")
    page, record = Path("page.html").read_text(), read_record("finished")
    assert page.count("<img") >= 3 and f"{record['data']['samples']:,}" in page
    assert all(stage in page for stage in record["stages"])


def test_a_new_run_writes_all_that_the_old_one_did(run):
    """So that programs which read the products keep working."""
    run(f"{FINISHED} --out out")
    for name in ("offsets.h5", "cleaned.h5"):
        assert_holds(contents(f"out/{name}"), contents(f"finished/{name}"), 1e-6)
    for name in ("map", "binned", "hits", "cov", "rcond"):
        (new, header), (old, cards) = (
            fits.getdata(f"{folder}/{name}.fits", header=True) for folder in ("out", "finished")
        )
        assert_holds(new, {column: old[column] for column in old.names}, 1e-7)
        assert_holds(header, {k: v for k, v in cards.items() if k not in ("CREATOR", "NITER")}, 0)
    new, old = read_record("out"), read_record("finished")
    assert {key: type(new[key]) for key in old} == {key: type(old[key]) for key in old}
    assert set(old["settings"]) <= set(new["settings"])
    assert_holds(new["data"], old["data"], 0)


def test_simulation_settings_give_the_same_data(run):
    run("simulate --config simulation/simulation.toml --out out")
    (old,) = Path("simulation/tod").iterdir()
    assert_holds(contents(f"out/tod/{old.name}"), contents(old), 1e-12)
    new, old = (read_map(f"{folder}/sky.fits") for folder in ("out", "simulation"))
    np.testing.assert_allclose(new, old, rtol=1e-10)
    new, old = (
        tomllib.loads(Path(f, "simulation.toml").read_text()) for f in ("out", "simulation")
    )
    for name, table in old.items():
        assert not isinstance(table, dict) or table.items() <= new[name].items()


def test_a_table_of_spectra_is_read(run):
    table, rows = read_spectra("spectra.txt"), np.loadtxt("spectra.txt")
    assert np.array_equal(table.values, rows[:, 2:].T)
    assert list(table.bins.edges) == [*rows[:, 0], rows[-1, 1] + 1]


@pytest.mark.parametrize("name", ["1", "2", "simulated"])
def test_a_monte_carlo_is_continued_with_its_own_draws(name, run):
    folder, line = Path(f"montecarlo-{name}"), MONTE_CARLO
    if name == "simulated":
        line = f"{RESULTS['simulation']} --kinds noise"
    record, first = (folder / "montecarlo.json").read_text(), folder / "noise/000000.fits"
    old = read_map(first)
    first.unlink()
    run(f"{line} --out {folder} --realisations 2")
    assert np.abs(read_map(first) - old).max() < 1e-7 * old.std()
    assert (folder / "noise/000001.fits").exists()
    assert (folder / "montecarlo.json").read_text() == record
