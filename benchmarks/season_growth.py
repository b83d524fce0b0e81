"""What a season costs as it grows: python -m benchmarks.season_growth [FOLDER]

Tiny observations, of 4 detectors for 10 minutes at 20 Hz, are filtered one by one. Each count runs
in a process of its own, which first makes one part elsewhere, so that no time is that of starting
Python. Times are processor seconds, and memory is the peak of the whole process.
"""

import contextlib
import io
import json
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import mpmap
from benchmarks.tables import markdown
from mpmap.cli.main import main as command
from mpmap.parallel.progress import peak_memory
from mpmap.sim.config import configure
from mpmap.sim.simulation import Simulation

COUNTS = (20, 200)
SETTINGS = {
    "scan": {"passes": max(COUNTS) + 2, "duration": 600, "sample_rate": 20},
    "focal_plane": {"detectors": 4, "hwp_rate": 1.1},
    "sky": {"kind": "none"},
}
OPTIONS = "--nside 256 --method filterbin --poly-order 3 --each observation --quiet"


def seconds(*words: object) -> float:
    started = time.process_time()
    with contextlib.redirect_stderr(io.StringIO()) as said:
        status = command([str(word) for word in words])
    assert status == 0, said.getvalue()
    return time.process_time() - started


def measure(folder: Path, count: int) -> dict[str, float]:
    files, out = sorted((folder / "tod").iterdir()), folder / str(count)
    seconds("map", files[-1], "--out", f"{out}-first", *OPTIONS.split())
    making = seconds("map", *files[:count], "--out", out, *OPTIONS.split())
    memory = peak_memory()
    adding = seconds("map", *files[: count + 1], "--out", out, *OPTIONS.split())
    summing = seconds("coadd", out, "--out", f"{out}-sum", "--partial")
    return {
        "observations": count,
        "making all, s": making,
        "one more, s": adding,
        "share, %": 100 * adding / making,
        "memory, MB": memory / 1e6,
        "coadd, s": summing,
        "with coadd, MB": peak_memory() / 1e6,
    }


def main(place: str | None) -> None:
    with tempfile.TemporaryDirectory(dir=place) as folder:
        simulation, rows = Simulation(configure(None, SETTINGS)), []
        Path(folder, "tod").mkdir()
        for number in range(simulation.count):
            path = Path(folder, "tod", f"{number:03}.h5")
            mpmap.write_observation(path, simulation.observation(number))
        for count in COUNTS:
            words = [sys.executable, "-m", "benchmarks.season_growth", folder, str(count)]
            rows.append(json.loads(subprocess.check_output(words)))
    print(markdown(rows))


if __name__ == "__main__":
    if len(sys.argv) == 3:
        print(json.dumps(measure(Path(sys.argv[1]), int(sys.argv[2]))))
    else:
        main(sys.argv[1] if len(sys.argv) > 1 else None)
