"""A user's loop over the streams of what `read` returns."""

import tracemalloc
from pathlib import Path

import h5py
import healpy
import numpy as np
import pytest
from launching import on_ranks
from numpy.testing import assert_allclose, assert_array_equal
from reading import contents, source_of

import mpmap

N, NAMES = 100, ["a1", "a2", "b1"]
SIGNAL, THETA, PHI, PSI = np.random.default_rng(0).uniform(0.1, 3, (4, 3, N))


def write(path, start=0.0):
    scan = mpmap.Observation(
        **{"signal": SIGNAL, "theta": THETA, "phi": PHI, "psi": PSI, "flags": SIGNAL > 2.5},
        **{"sample_rate": 10.0, "start_time": start, "unit": "mK", "coord": "C"},
        **{"detectors": NAMES, "hwp_angle": PSI[0], "aux": {"heat": THETA[0]}},
    )
    mpmap.write_observation(path, scan)
    return path


def test_a_loop_gives_back_what_was_written(tmp_path):
    data = mpmap.read(write(tmp_path / "a.h5", 50.0))
    assert [tod.detector for tod in data] == NAMES
    for row, tod in enumerate(list(data)):  # a second time, and after the file is closed
        found = tod.signal, tod.theta, tod.phi, tod.psi, tod.aux["heat"], tod.time
        wanted = 1e-3 * SIGNAL[row], THETA[row], PHI[row], PSI[row], THETA[0], 50 + np.r_[:N] / 10
        assert_allclose(found, wanted)
        assert_array_equal(tod.flags, SIGNAL[row] > 2.5)


def test_a_selection(tmp_path):
    data = mpmap.read(write(tmp_path / "a.h5"))
    first, second = data.streams(
        detectors="a*", exclude=["a1"], start=2, stop=8, chunk=3, coord="G"
    )
    assert (first.detector, first.time[0], second.time[0], len(second)) == ("a2", 2, 5, 30)
    theta, _ = healpy.Rotator(coord="CG")(THETA[1, 50:80], PHI[1, 50:80])
    assert_allclose(second.theta, theta, atol=1e-5)


@pytest.mark.parametrize(
    "path",
    [
        "peer-data/toast_ground/tod_flac/rising-0-0.h5",
        "peer-data/litebird/tod/litebird_tod0000.h5",
        "sotodlib/hwp/tod",
    ],
)
def test_other_formats_keep_their_samples_and_pixels(shared, path):
    path = min((shared / path).rglob("*.h5"), default=shared / path)
    wanted, found = contents(source_of(path)), list(mpmap.read(path))
    assert [tod.detector for tod in found] == list(wanted)
    for tod in found:
        stream, good = wanted[tod.detector], ~tod.flags
        assert_array_equal(tod.signal, stream["signal"])
        pixels = healpy.ang2pix(16, tod.theta[good], tod.phi[good], nest=True)
        assert_array_equal(pixels, stream["pixels"][good])


def test_only_a_few_streams_are_in_memory(tmp_path):
    signal = np.ones((64, 20_000))
    scan = mpmap.Observation(signal=signal, theta=signal, phi=signal, sample_rate=1.0)
    mpmap.write_observation(tmp_path / "a.h5", scan)
    data = mpmap.read(tmp_path)
    tracemalloc.start()
    total = sum(tod.signal.sum() for tod in data)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert total == signal.size and peak < signal.nbytes / 3


def test_leaving_the_loop_closes_the_file(tmp_path):
    for _ in mpmap.read(path := write(tmp_path / "a.h5")):
        break
    with h5py.File(path, "r+") as file:  # HDF5 refuses this while the file is open for reading
        assert "signal" in file


def shares_and_errors(comm, folder):
    folder = Path(folder)
    data = mpmap.read(folder / "good", comm=comm)
    mine = [(tod.time[0], tod.detector) for tod in data]
    assert sum(comm.allgather(mine), []) == [(t, name) for t in (0, 20) for name in NAMES]  # noqa: RUF017
    counts = comm.allgather(len(list(data.streams(detectors=["b1"]))))
    assert sorted(counts) == [0, 1, 1]
    for _ in data:
        if comm.rank == 1:
            break
    for arguments, message in [
        ({"detectors": ["c"]}, "no detector is named 'c'"),
        ({"chunk": comm.rank - 1}, "option 'chunk' must be above 0"),
        ({"chunk": comm.rank + 1}, "every rank must pass the same options"),
    ]:
        with pytest.raises(mpmap.InputError, match=message):
            data.streams(**arguments)
    for name, message in [
        ("theta", r"b\.h5: theta of detector b1"),
        ("pixels.h5", "pixel 12 does"),
    ]:
        with pytest.raises(mpmap.InputError, match=message):
            for _ in mpmap.read(folder / name, comm=comm):
                break


def test_ranks_share_the_streams_and_fail_together(tmp_path):
    for name in ("good", "theta"):
        (tmp_path / name).mkdir()
        write(tmp_path / name / "a.h5"), write(tmp_path / name / "b.h5", 20.0)
    with h5py.File(tmp_path / "theta/b.h5", "r+") as file:
        file["theta"][2] = 90.0
    scan = mpmap.Observation(signal=[1.0, 2.0], pixels=[0, 12], sample_rate=1.0)
    mpmap.write_observation(tmp_path / "pixels.h5", scan, nside=1)
    on_ranks(shares_and_errors, 3, tmp_path, timeout=90)
