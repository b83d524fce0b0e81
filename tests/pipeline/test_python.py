"""From Python, a script can do all that `mpmap map` does."""

import inspect
import json
import pickle
import sys
from dataclasses import fields
from pathlib import Path

import healpy
import numpy as np
import pytest
from cli.scans import small_scan, write_scan
from dense import NSIDE, tiny
from launching import on_ranks, run

import mpmap
from mpmap.pipeline.options import MapOptions

OPTIONS = {"nside": 16, "nest": False, "split": ["halves"], "noise": "estimate", "tol": 1e-10}
FLAGS = ["--nside", 16, "--no-nest", "--split", "halves", "--noise", "estimate", "--tol", 1e-10]


@pytest.fixture(scope="module")
def folders(tmp_path_factory, mpmap_command):
    tod, out = (
        write_scan(tmp_path_factory.mktemp("tod"), small_scan()),
        tmp_path_factory.mktemp("o"),
    )
    assert mpmap_command("map", tod, "--out", out, *FLAGS).returncode == 0
    return tod, out


def assert_same_products(folder, expected):
    names = sorted(path.name for path in Path(expected).iterdir())
    assert sorted(path.name for path in Path(folder).iterdir()) == names
    for name in (name for name in names if name.endswith(".fits")):
        got, wanted = (healpy.read_map(Path(f, name), None) for f in (folder, expected))
        np.testing.assert_allclose(got, wanted, rtol=1e-5, atol=1e-7 * wanted.max(), err_msg=name)
    got, wanted = (json.loads(Path(f, "run.json").read_text()) for f in (folder, expected))
    assert got["data"] == wanted["data"] and got["left_out"] == wanted["left_out"]


def test_a_result_writes_the_commands_products(folders, tmp_path, mpmap_command):
    result = mpmap.make_map(mpmap.read(folders[0]), **OPTIONS)
    pickle.loads(pickle.dumps(result)).write(tmp_path)
    assert_same_products(tmp_path, folders[1])
    for name, file in (("maps", "map"), ("hits", "hits"), ("covariance", "cov")):
        stored = healpy.read_map(tmp_path / f"{file}.fits", None)
        np.testing.assert_array_equal(result.full_sky(name), stored)
    assert mpmap_command("report", tmp_path).returncode == 0
    with pytest.raises(mpmap.InputError, match="exists"):
        result.write(tmp_path)
    with pytest.raises(mpmap.InputError, match="whole result"):
        result.splits["halves-1"].write(tmp_path / "part")


def shares_are_written(comm, tod, expected, out):
    data = mpmap.read([tod])  # finds the launcher's ranks
    whole, share = (mpmap.make_map(data, gather=gather, **OPTIONS) for gather in (True, False))
    assert comm.allreduce(len(share.pixels)) == len(whole.pixels)
    np.testing.assert_array_equal(share.maps, whole.full_sky()[:, share.pixels])
    for number, result in enumerate((whole, share)):
        result.write(f"{out}/{number}")
        assert_same_products(f"{out}/{number}", expected)


def test_ranks_write_their_shares(folders, tmp_path):
    on_ranks(shares_are_written, 3, *folders, tmp_path)


@pytest.mark.parametrize("method", ["destripe", "ml"])
def test_arrays_are_checkpointed_and_resumed(method, tmp_path):
    problem, options = tiny(), {"method": method, "tol": 1e-11, "out": tmp_path}
    stop = {"checkpoint_every": 0, "interrupt": (tmp_path / "checkpoints" / "map.zip").exists}
    with pytest.raises(mpmap.Interrupted):
        mpmap.make_map(problem.observations(), NSIDE, **stop, **options)
    with pytest.raises(mpmap.InputError, match="other inputs"):
        mpmap.make_map(tiny(1).observations(), NSIDE, resume=True, **options)
    result = mpmap.make_map(problem.observations(), NSIDE, resume=True, **options)
    straight = mpmap.make_map(problem.observations(), NSIDE, method=method, tol=1e-11)
    np.testing.assert_allclose(result.maps, straight.maps, atol=1e-8)
    assert json.loads((tmp_path / "run.json").read_text())["resumed_from"] == {"map": 2}


def test_an_unconverged_run_warns_and_can_be_continued(tmp_path):
    data = tiny().observations()
    with pytest.warns(mpmap.MapWarning, match="not converged.*raise max_iterations"):
        first = mpmap.make_map(data, NSIDE, subpixel="none", out=tmp_path, max_iterations=3)
    assert "not converged" in first.warnings[-1]
    second = mpmap.make_map(data, NSIDE, subpixel="none", out=tmp_path, resume=True)
    assert second.converged and second.residuals[:3] == first.residuals and not second.warnings


def test_further_signals_for_files(folders):
    scans = small_scan()
    maker = mpmap.MapMaker(mpmap.read(folders[0]), 16, tol=1e-10)
    doubled = maker.solve([2.0 * scan["signal"] for scan in scans])
    np.testing.assert_allclose(doubled.maps, 2 * maker.solve().maps, atol=1e-6 * doubled.maps.std())


@pytest.mark.parametrize("function", [mpmap.make_map, mpmap.MapMaker.__init__])
def test_help_shows_every_option(function):
    parameters = inspect.signature(function).parameters
    for field in fields(MapOptions)[1:]:
        assert parameters[field.name].default == field.default
        assert field.metadata["help"] in " ".join(function.__doc__.split())


@pytest.mark.slow
def test_a_type_checker_sees_the_options(tmp_path):
    code = "import mpmap\nmpmap.make_map([], 4, split=['halves'])\nmpmap.make_map([], 4, tool=1)"
    command = [sys.executable, "-m", "mypy", "--cache-dir", tmp_path, "--follow-imports=silent"]
    (tmp_path / "script.py").write_text(code)
    done = run([*command, tmp_path / "script.py"], cwd=Path(mpmap.__file__).parents[1])
    assert done.stdout.count("error:") == 1 and 'argument "tool"' in done.stdout


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: mpmap.make_map("tod", 4), "mpmap.read"),
        (lambda: mpmap.read([]), "must name files"),
        (lambda: mpmap.read("absent"), "absent"),
        (lambda: mpmap.read(".", input_cord="C"), "did you mean 'input_coord'"),
        (lambda: mpmap.make_map([], 4, resume=True), "give out"),
        (lambda: mpmap.make_map([], 4, out=""), "'out' is empty"),
    ],
)
def test_refusals(call, cause):
    with pytest.raises(mpmap.InputError, match=cause):
        call()


def test_complex_couplings_are_refused():
    model = mpmap.CorrelatedNoise(mpmap.OneOverF(1), np.full((3, 1), 1j), mpmap.OneOverF(1, 1))
    with pytest.raises(mpmap.InputError, match="real numbers"):
        mpmap.make_map([tiny().scans[0].observation(noise=model)], NSIDE)


def test_a_dry_run_needs_no_folder(folders, mpmap_command):
    done = mpmap_command("map", folders[0], "--nside", 16, "--dry-run")
    assert done.returncode == 0 and "memory per rank" in done.stdout
