"""Runs that do not fit in memory, and the forecast of what a run will cost.

    python -m benchmarks.memory billion forecast --scratch FOLDER

billion:   a billion samples from files within 2 GB, beside a tenth of them in memory.
forecast:  what `mpmap info` forecasts for five unlike runs, beside what they take.

Run it without a launcher, on Linux. FOLDER needs 16 GB on a local disk.
"""

import argparse
import hashlib
import json
import os
import re
import resource
import subprocess
import sys
import tempfile
import time
from collections.abc import Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

from astropy.io import fits

from benchmarks.command import written
from benchmarks.tables import Row, report

_LIMIT = 2e9
_PASSES = 90  # of `array`, each of 11.5 million samples
Case = tuple[str, Mapping[str, Any], str, int]
"""A preset, changes to it, the options of the map, and the ranks."""
UNLIKE: dict[str, Case] = {
    "A long ground season, with the defaults": (
        "flagged",
        {"scan": {"passes": 14, "duration": 2700}, "focal_plane": {"detectors": 48}},
        "--nside 1024",
        1,
    ),
    "A satellite, on two ranks": (
        "satellite",
        {"scan": {"passes": 16, "sample_rate": 30}, "focal_plane": {"detectors": 12}},
        "--nside 256 --coord G --split halves",
        2,
    ),
    "The likelihood, under a common mode": (
        "common-mode",
        {"scan": {"passes": 24, "duration": 2400}},
        "--nside 256 --method ml",
        1,
    ),
    "Filter and bin, in CAR": (
        "flagged",
        {"scan": {"passes": 6, "duration": 1800}, "focal_plane": {"detectors": 90}},
        "--car 2 --method filterbin --poly-order 5 --ground-bins 20",
        1,
    ),
    "Turbulence, with the noise learned": (
        "turbulence",
        {"scan": {"passes": 6, "duration": 300}, "focal_plane": {"detectors": 96}},
        "--nside 512 --noise estimate",
        1,
    ),
}


def _evict(pid: int, folders: tuple[str, ...]) -> None:
    """Drop from the page cache what a process has open in these `folders` and does not hold."""
    with suppress(OSError):
        for link in Path(f"/proc/{pid}/fd").iterdir():
            if os.readlink(link).startswith(folders):
                with open(link, "rb") as file:
                    os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)


def measured(
    inputs: Sequence[Path], flags: str, scratch: Path, ranks: int = 1, is_cold: bool = False
) -> dict[str, Any]:
    """One run. If it `is_cold`, the page cache is emptied of its files five times a second."""
    out, launcher = scratch / "maps", ["mpiexec", "-n", str(ranks)] * (ranks > 1)
    words = [sys.executable, "-m", "mpmap", "map", *inputs, "--out", out, "--overwrite", "--quiet"]
    started = time.perf_counter()
    process = subprocess.Popen([*launcher, *map(str, words), *flags.split()])
    if "--memory" in flags:  # the kernel then refuses any more private memory
        resource.prlimit(process.pid, resource.RLIMIT_DATA, (round(_LIMIT),) * 2)
    while not (ended := os.wait4(process.pid, os.WNOHANG))[0]:
        time.sleep(0.2)
        if is_cold:
            _evict(process.pid, (str(scratch), str(inputs[0].resolve().parent)))
    process.returncode, used = os.waitstatus_to_exitcode(ended[1]), ended[2]
    if process.returncode:
        sys.exit(f"mpmap map {flags} ended with status {process.returncode}")
    record = json.loads((out / "run.json").read_text())
    return record | {
        "wall": time.perf_counter() - started,
        "processor": used.ru_utime + used.ru_stime,
        "peak": max(stage["peak_memory_bytes"] for stage in record["stages"].values()),
        "read": 512 * used.ru_inblock,
        "digest": _digest(out / "map.fits"),
    }


def _digest(path: Path) -> str:
    return hashlib.sha256(fits.getdata(path).tobytes()).hexdigest()[:8]


def billion(scratch: Path, data: Path | None) -> list[Row]:
    files = sorted((data or written(scratch, "array", {"scan": {"passes": _PASSES}})).iterdir())
    tenth, limit = files[: _PASSES // 10], f"--memory {_LIMIT / 1e9} --scratch {scratch}"
    measured(tenth, "--nside 512", scratch)  # which compiles, and fills the page cache
    cases = {
        "A tenth, in memory": (tenth, "", False),
        "All, within 2 GB, without the page cache": (files, limit, True),
        "All, within 2 GB": (files, limit, False),
    }
    rows: list[dict[str, Any]] = []
    for name, (inputs, flags, is_cold) in cases.items():
        run = measured(inputs, f"--nside 512 {flags}", scratch, is_cold=is_cold)
        samples = run["data"]["samples"]
        row = {"run": name, "samples": samples, "iterations": run["iterations"]}
        row |= {f"{key}, ns": 1e9 * run[key] / samples for key in ("processor", "wall")}
        row |= {f"{key}, GB": run[key] / 1e9 for key in ("peak", "scratch_bytes", "read")}
        ratio = row["processor, ns"] / (rows or [row])[0]["processor, ns"]
        rows.append(row | {"ratio": ratio, "map": run["digest"]})
        print(rows[-1], flush=True)
    return list(rows)


def forecast(scratch: Path, cases: Mapping[str, Case] = UNLIKE) -> list[Row]:
    rows: list[Row] = []
    for name, (preset, changes, flags, ranks) in cases.items():
        data = written(scratch, preset, changes)
        words = [sys.executable, "-m", "mpmap", "info", str(data), *flags.split()]
        text = subprocess.check_output([*words, f"--plan-ranks={ranks}"], text=True)
        rehearsed, size, hours = (
            float(re.findall(pattern, text)[0].replace(",", ""))
            for pattern in (r"rehearsed on (\S+)", r"rank: about (\S+)", r"is (\S+) core-hours")
        )
        run = measured([data], flags, scratch, ranks)
        row = {"run": name, "samples": run["data"]["samples"], "rehearsed": rehearsed}
        row |= {"peak, GB": run["peak"] / 1e9, "forecast / peak": 1e9 * size / run["peak"]}
        seconds = run["processor"]
        row |= {"processor, s": seconds, "forecast / time": 3600 * hours / seconds}
        rows.append(row)
        print(row, flush=True)
    return rows


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("cases", nargs="+", choices=("billion", "forecast"))
    parser.add_argument("--scratch", type=Path, help="where to put the data and the scratch file")
    parser.add_argument("--data", type=Path, help="the billion samples, if they exist already")
    parser.add_argument("--out", type=Path, default=Path("results"))
    arguments = parser.parse_args()
    for name in arguments.cases:
        with tempfile.TemporaryDirectory(dir=arguments.scratch) as folder:
            scratch = Path(folder).resolve()
            rows = billion(scratch, arguments.data) if name == "billion" else forecast(scratch)
            report(arguments.out, f"memory-{name}", rows)


if __name__ == "__main__":
    main()
