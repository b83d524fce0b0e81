"""Bad input, failures and their exit statuses."""

import h5py
import numpy as np
import pytest
from astropy.io import fits
from cli.scans import assert_refused, difference, read, record, small_scan, write_scan
from launching import python, slow

from mpmap.cli import report


def truncated(folder):
    path = write_scan(folder, small_scan()) / "2.h5"
    path.write_bytes(path.read_bytes()[:100_000])
    return [folder], ["2.h5", "truncated"]


def foreign(folder):
    with h5py.File(write_scan(folder, small_scan()) / "2.h5", "w") as file:
        file["temperature"] = [0.1]
    return sorted(folder.iterdir()), ["2.h5", "no time-ordered data"]


def missing_dataset(folder):
    scan = small_scan()
    del scan[1]["signal"]
    return [write_scan(folder, scan)], ["1.h5", "signal"]


def damaged_samples(folder):
    """Only the rank that reads them can tell."""
    path = write_scan(folder, small_scan(), compression="gzip") / "2.h5"
    with h5py.File(path) as file:
        offset = file["signal"].id.get_chunk_info(0).byte_offset
    with path.open("r+b") as file:
        file.seek(offset + 20)
        file.write(bytes(200))
    return [folder], ["2.h5"]


def absurd_shape(folder):
    with h5py.File(write_scan(folder, small_scan()) / "1.h5", "r+") as file:
        for name in ("signal", "theta", "phi", "psi", "flags"):
            del file[name]
            file.create_dataset(name, (4, 10**13), "f8", chunks=(1, 1000))
    return [folder], ["1.h5", "signal"]


def all_flagged(folder):
    scan = [o | {"flags": np.ones_like(o["flags"])} for o in small_scan()]
    return [write_scan(folder, scan)], ["nothing is left", "flagged"]


def impossible_option(folder):
    return [write_scan(folder, small_scan()), "--baseline", -1], ["baseline", "above 0"]


def unwritable(folder):
    """Below a file, where not even root can write."""
    out = write_scan(folder, small_scan()) / "0.h5" / "maps"
    return [folder, "--out", out], [str(out), "cannot be written"]


def huge_full_sky(folder):
    return [write_scan(folder, small_scan()), "--nside", 32768], ["nside 32768", "partial"]


FAULTS = [truncated, foreign, missing_dataset, damaged_samples, all_flagged, impossible_option]
FAULTS += [unwritable]


@pytest.mark.parametrize("fault", [*FAULTS, absurd_shape, huge_full_sky])
def test_bad_input_on_one_rank(mpmap, tmp_path, fault):
    arguments, causes = fault(tmp_path / "tod")
    done = mpmap("map", "--nside", 16, "--out", tmp_path / "maps", *arguments, status=2)
    assert_refused(done, *causes)
    assert not list(tmp_path.glob("maps/*.fits"))


@pytest.mark.parametrize(
    "fault", [slow(one) if one in (foreign, missing_dataset) else one for one in FAULTS]
)
def test_bad_input_on_three_ranks(mpmap_command, tmp_path, fault):
    arguments, causes = fault(tmp_path / "tod")
    done = mpmap_command("map", "--nside", 16, "--out", tmp_path / "maps", *arguments, ranks=3)
    assert_refused(done, *causes)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["--nside", 100], "power of 2"),
        (["--basline", 2], "did you mean '--baseline'?"),
        (["--tol", "nan"], "finite"),
        (["--method", "ml", "--prior", "none"], "needs a noise model"),
        (["--method", "bin", "--save-offsets"], "save_offsets"),
        (["--noise", "estimat"], "did you mean 'estimate'?"),
        (["--noise", ""], "'noise' is empty"),
        (["--mask", "absent.fits"], "absent.fits"),
        (["--config", "absent.toml"], "absent.toml"),
        (["--config", ""], "'config' is empty"),
        (["--out", ""], "'out' is empty"),
        (["--detectors", "z"], "no detector is named 'z'"),
        (["--start", 1e6], "no samples are selected"),
        (["--rcond", 0.9], "rcond"),
        (["--ground-bins", 5], "azimuth"),
        (["--input-coord", "G"], "frame C"),
    ],
)
def test_impossible_options(mpmap, tod, tmp_path, monkeypatch, arguments, cause):
    monkeypatch.chdir(tmp_path)
    assert_refused(mpmap("map", tod, "--nside", 16, "--out", "maps", *arguments, status=2), cause)


@pytest.mark.parametrize(
    ("absurd", "sensible", "warning"),
    [
        (["--baseline", 1e-9], ["--baseline", 0.1], "a sample lasts 0.1 s"),
        (["--modes", 100000], ["--modes", 4], "at most 4 streams"),
        (["--max-iterations", 10**30], [], None),
    ],
)
def test_an_absurd_value_gives_the_map_of_the_nearest_sensible_one(
    mapped, tod, absurd, sensible, warning
):
    noise = ["--noise", "estimate"] * ("--modes" in absurd)
    found, wanted = (mapped(tod, "--stop", 50, *noise, *words) for words in (absurd, sensible))
    assert difference(found, wanted) < 1e-4
    further = set(record(found)["warnings"]) - set(record(wanted)["warnings"])
    assert [warning in text for text in further] == [True] * bool(warning)


@pytest.mark.parametrize("lag", [["--time-constant", 1e3], ["--time-constants", "a=1e3"]])
def test_a_time_constant_longer_than_the_data_is_warned_of(mapped, tod, lag):
    (text,) = record(mapped(tod, "--method", "bin", "--no-audit", *lag))["warnings"][:1]
    assert "1000 s is longer than the longest chunk, of 200 s" in text


def test_a_huge_nside_works_with_partial_output(mapped, tod):
    out = mapped(tod, "--partial", "--stokes", "I", "--method", "bin", nside=32768)
    assert fits.getdata(out / "hits.fits")["HITS"].sum() == record(out)["data"]["hits"] > 20_000


FAILING = """
import sys
from mpi4py import MPI
from mpmap.cli.main import main
from mpmap.pipeline.mapper import Mapper

def fail(*_):
    raise {}("planted")

if MPI.COMM_WORLD.rank == 1:
    Mapper.solve = fail
sys.exit(main())
"""


@pytest.mark.parametrize(
    ("error", "message"),
    [("ZeroDivisionError", "rank 1 failed"), ("MemoryError", "rank 1 ran out of memory")],
)
def test_an_exception_on_one_rank_ends_the_job(tod, tmp_path, error, message):
    words = ["map", tod, "--nside", 16, "--out", tmp_path]
    done = python("-c", FAILING.format(error), *words, ranks=2)
    assert done.returncode not in (0, 2, 3) and message in done.stderr and "planted" in done.stderr
    assert ("Traceback" in done.stderr) == (error != "MemoryError")
    assert not (tmp_path / "run.json").exists()


def test_running_out_of_memory_alone(mpmap, tod, tmp_path, monkeypatch):
    monkeypatch.setattr("mpmap.pipeline.mapper.Mapper.solve", lambda *_: np.empty(2**58))
    done = mpmap("map", tod, "--nside", 16, "--out", tmp_path, "--quiet", status=1)
    assert done.stderr.startswith("mpmap: ran out of memory") and done.stderr.count("\n") == 1


def test_maps_that_have_not_converged_are_marked(mpmap, usual, tod, tmp_path):
    flags = ["--nside", 16, "--out", tmp_path, "--max-iterations", 2, "--tol", 1e-12, "--quiet"]
    assert "has not converged" in mpmap("map", tod, *flags, status=3).stderr
    header = fits.getheader(tmp_path / "map.fits", 1)
    assert header["CONVERGD"] is False and "NOT CONVERGED" in str(header["COMMENT"])
    assert (record(tmp_path)["converged"], record(tmp_path)["iterations"]) == (False, 2)
    assert fits.getval(usual() / "map.fits", "CONVERGD", 1) is True


def test_results_are_replaced_only_on_request(mpmap, tod, tmp_path):
    mpmap("map", tod, "--nside", 16, "--out", tmp_path, "--split", "halves", "--save-offsets")
    (tmp_path / "notes.txt").write_text("mine")
    (tmp_path / report.NAME).write_text("a page")
    before = {path: path.read_bytes() for path in tmp_path.iterdir() if path.is_file()}
    assert_refused(mpmap("map", tod, "--nside", 8, "--out", tmp_path, status=2), "--overwrite")
    assert all(path.read_bytes() == content for path, content in before.items())
    mpmap("map", tod, "--nside", 8, "--out", tmp_path, "--overwrite")
    assert read(tmp_path / "map.fits").shape == (3, 768)
    left = {path.stem for path in tmp_path.iterdir() if path.is_file()}
    assert left == {"map", "binned", "hits", "cov", "rcond", "run", "audit", "notes"}
