"""The whole `mpmap map` command, from files on disk to FITS files: its time and its memory.

    python -m benchmarks.command toast memory maps help --scratch FOLDER

toast:   files that TOAST wrote at the size of `array`, beside TOAST doing the same job.
memory:  `array` and ten times `array`, above the memory of the same command on a tiny data set.
maps:    a full-sky scan at nside 2048, split in time over more and more ranks.
help:    `mpmap --help`.

Run it without a launcher; it starts mpiexec itself. Files are read from the page cache.
"""

import argparse
import compileall
import functools
import json
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

import mpmap
from benchmarks.peers import toast_destriper, toast_files
from benchmarks.tables import Row, report
from benchmarks.workloads import STANDARD, simulated
from mpmap.io.maps.read import read_healpix
from mpmap.parallel.communicator import Communicator
from mpmap.sim.config import configure
from mpmap.sim.writing import write_simulation

_TINY = {"scan": {"passes": 2, "duration": 100}, "focal_plane": {"detectors": 2}}
_FULL_SKY = {
    "scan": {"passes": 16, "duration": 5400, "sample_rate": 200, "precession_period": 900},
    "sky": {"kind": "none", "nside": 1},
}


def seconds(*words: object, ranks: int = 1) -> float:
    launcher = ["mpiexec", "-n", str(ranks)] if ranks > 1 else []
    start = time.perf_counter()
    command = [*launcher, sys.executable, "-m", *map(str, words)]
    subprocess.run(command, check=True, stdout=subprocess.DEVNULL)
    return time.perf_counter() - start


def mapped(data: Path, *flags: object, ranks: int = 1, repeats: int = 1) -> dict[str, Any]:
    """run.json of the last of some runs, with their median wall time."""
    out = data.with_name("maps")
    words = ("mpmap", "map", data, "--out", out, "--overwrite", "--quiet", *flags)
    wall = statistics.median(seconds(*words, ranks=ranks) for _ in range(repeats))
    record = json.loads((out / "run.json").read_text())
    peak = max(stage["peak_memory_bytes"] for stage in record["stages"].values())
    return {**record, "wall": wall, "peak": peak}


def written(folder: Path, preset: str, changes: Mapping[str, Any]) -> Path:
    write_simulation(configure(preset, changes), folder, Communicator(), overwrite=True)
    return folder / "tod"


def toast(scratch: Path) -> list[Row]:
    # In a process of its own: once MPI has started here, mpiexec could not be.
    seconds("benchmarks.command", "--write-toast-files", scratch / "tod")
    workload, rows = simulated("array", expanded=False), list[Row]()
    standard = [f"--no-{k}" if v is False else f"--{k}={v}" for k, v in STANDARD.items()]
    for ranks in (1, 2):
        run = functools.partial(mapped, scratch / "tod", "--nside", 512, *standard, ranks=ranks)
        before = [run()["wall"] for _ in range(4)]
        flags = (scratch / "tod", "--nside", 512, "--out", scratch / "toast")
        theirs = seconds("benchmarks.peers.toast_files", *flags, ranks=ranks)
        ours = statistics.median(before + [run()["wall"] for _ in range(4)])
        maps = [read_healpix(scratch / name) for name in ("maps/map.fits", "toast/toast_map.fits")]
        common = np.intersect1d(maps[0].pixels, maps[1].pixels[maps[1].maps[0] != 0])
        for program, wall, one in zip(("mpmap", "toast"), (ours, theirs), maps, strict=True):
            error = float(workload.residual(one.pixels, one.maps, common)[0])
            times = {"seconds": wall, "ratio": wall / ours}
            rows.append({"ranks": ranks, "program": program, **times, "I residual": error})
    return rows


def write_toast_files(folder: Path) -> None:
    if reason := toast_destriper.unavailable():
        sys.exit(f"TOAST is needed to write its files: {reason}")
    workload = simulated("array", expanded=False)
    simulation, first = workload.simulation, workload.observations[0]
    times = np.arange(simulation.samples) / first.sample_rate
    recordings = (
        toast_files.Recording(
            str(o.name), o.start_time + times, o.boresight, o.hwp_angle, o.azimuth, None, o.signal
        )
        for o in workload.observations
    )
    toast_files.write(
        folder,
        recordings,
        detectors=simulation.detectors,
        quaternions=first.focal_plane,
        sample_rate=first.sample_rate,
        sigma=simulation.sigma,
        f_knee=simulation.config.noise.f_knee,
        alpha=simulation.config.noise.alpha,
    )


def memory(scratch: Path) -> list[Row]:
    idle = mapped(written(scratch, "array", _TINY), "--nside", 512, repeats=2)["peak"]
    rows: list[Row] = [{"data": "tiny", "peak, MB": idle / 1e6}]
    for name, passes in (("array", 4), ("10 x array", 40)):
        data = written(scratch, "array", {"scan": {"passes": passes}})
        run = mapped(data, "--nside", 512, repeats=3)
        sizes = {"peak, MB": run["peak"] / 1e6, "above tiny, MB": (run["peak"] - idle) / 1e6}
        sizes["bytes a sample"] = (run["peak"] - idle) / run["data"]["samples"]
        solving = run["seconds"] - run["stages"]["writing"]["seconds"]
        times = {"command, s": run["wall"], "reading and solving, s": solving}
        rows.append({"data": name, **sizes, **times, "iterations": run["iterations"]})
    return rows


def maps(scratch: Path) -> list[Row]:
    flags = ("--nside", 2048, "--partial", "--method", "bin", "--stokes", "I")
    idle = mapped(written(scratch, "satellite", _TINY), *flags, repeats=2)["peak"]
    data, rows = written(scratch, "satellite", _FULL_SKY), list[Row]()
    for ranks in (1, 2, 4, 8):
        run = mapped(data, *flags, ranks=ranks)
        pixels = {"observed pixels": run["data"]["observed_pixels"]}
        rows.append({"ranks": ranks, **pixels, "largest rank, MB": (run["peak"] - idle) / 1e6})
    return rows


def help_time(scratch: Path) -> list[Row]:
    return [
        {
            "command": " ".join(words),
            "seconds": statistics.median(seconds(*words) for _ in range(9)),
        }
        for words in (("mpmap", "--help"), ("mpmap", "map", "--help"))
    ]


def main() -> None:
    cases = {"toast": toast, "memory": memory, "maps": maps, "help": help_time}
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("cases", nargs="*", metavar="|".join(cases))
    parser.add_argument("--scratch", type=Path, help="where to put the data, which take up to 5 GB")
    parser.add_argument("--out", type=Path, default=Path("results"))
    parser.add_argument("--write-toast-files", type=Path, help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if arguments.write_toast_files:
        return write_toast_files(arguments.write_toast_files)
    if not arguments.cases or set(arguments.cases) - set(cases):
        parser.error(f"choose from {', '.join(cases)}")
    compileall.compile_dir(Path(mpmap.__file__).parent, quiet=1)  # as pip does for the peers
    for name in arguments.cases:
        with tempfile.TemporaryDirectory(dir=arguments.scratch) as scratch:
            report(arguments.out, f"command-{name}", cases[name](Path(scratch)))
    return None


if __name__ == "__main__":
    main()
