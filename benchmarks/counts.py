"""Weak scaling by counts, which hold even if the ranks outnumber the cores.

    python -m benchmarks.counts --ranks 4 16 64

Each rank brings one file: of a patch, of a satellite's scan of the sky, or of a patch under
turbulence, whose correlated noise is learned. The whole job runs with its defaults, from the
headers to full-sky FITS files. Each figure is that of the rank where it is largest. Memory is the
resident peak above that after a tiny job. The model of a large run is then fitted to the counts.

Run it on Linux, without a launcher; it starts mpiexec itself. 64 ranks take about 15 GB.
"""

import argparse
import json
import os
import tempfile
import time
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks import model
from benchmarks.command import seconds, written
from benchmarks.tables import Row, report
from mpmap.io.readers.options import ReadOptions
from mpmap.options import OutputOptions
from mpmap.parallel import launch
from mpmap.parallel.communicator import Communicator
from mpmap.parallel.progress import Progress
from mpmap.parallel.threads import serial_libraries
from mpmap.pipeline.data import Files
from mpmap.pipeline.job import Job
from mpmap.pipeline.loading import Request, load
from mpmap.pipeline.options import MapOptions
from mpmap.tod.streams import read_blocks

_CASES: dict[str, tuple[str, int, dict[str, Any]]] = {
    "patch": ("array", 512, {"duration": 1200}),
    "sky": ("satellite", 128, {"duration": 2400, "sample_rate": 50, "year": 9600}),
    "turbulence": ("turbulence", 256, {"duration": 200}),
}
_MOST_GROWTH = 1.3
_COUNTED = ("memory, MB", "messages", "sent, MB", "processor, s")
# Ranks that wait must give way to those that work, which MPICH's shared-memory sums never do.
_YIELDING = {
    "MPIR_CVAR_ENABLE_HEAVY_YIELD": "1",
    "MPIR_CVAR_DEVICE_COLLECTIVES": "none",
    "OMPI_MCA_mpi_yield_when_idle": "1",
}


def simulate(folder: Path, files: int) -> None:
    common = {"focal_plane": {"detectors": 8, "radius": 4}, "sky": {"kind": "none", "nside": 1}}
    for case, (preset, _, scan) in _CASES.items():
        written(folder / case, preset, common | {"scan": scan | {"passes": files}})
    written(folder / "tiny", "array", common | {"scan": {"passes": 2, "duration": 30}})
    written(folder / "tiny-turbulence", "turbulence", common | {"scan": {"duration": 30}})


def request_for(folder: Path, files: int, nside: int, comm: Communicator) -> Request:
    paths = [str(path) for path in sorted((folder / "tod").iterdir())[:files]]
    noise = "estimate" if folder.name.endswith("turbulence") else "auto"
    return Request(Files.find(paths, ReadOptions(), comm), MapOptions(nside), noise)


def mapped(request: Request, out: Path, comm: Communicator) -> None:
    output = OutputOptions(out=str(out), overwrite=True)
    Job(request, output, Progress(comm, loud=False), comm).run(lambda: False)


def resident(key: str) -> float:
    """In MB."""
    lines = Path("/proc/self/status").read_text().splitlines()
    return next(int(line.split()[1]) for line in lines if line.startswith(key)) * 1024 / 1e6


def count(folder: Path, case: str, files: int, idle: float, comm: Communicator) -> dict[str, Any]:
    """Of a job on the first `files`. Collective."""
    request = request_for(folder / case, files, _CASES[case][1], comm)

    def now() -> list[float]:
        traffic = comm.traffic
        used = time.process_time() - traffic.processor_seconds
        return [traffic.messages, traffic.bytes / 1e6, used]

    Path("/proc/self/clear_refs").write_text("5")  # forgets the peak so far
    before = now()
    mapped(request, folder / "maps", comm)
    spent, peak = np.subtract(now(), before), resident("VmHWM") - idle
    about = comm.on_first(lambda: json.loads((folder / "maps" / "run.json").read_text()))
    dataset = load(request, comm).dataset
    seen = (b.samples.pointing.project(dataset.grid)[0] for b in read_blocks(dataset.streams))
    hit = np.zeros(dataset.grid.count, bool)
    for pixels in seen:
        hit[pixels] = True
    *largest, held = comm.combine(np.array([peak, *spent, hit.sum()]), np.maximum).tolist()
    kept = {key: about[key] for key in ("ranks", "iterations", "stages", "data")}
    sizes = {"held": held, "sky": dataset.grid.count}
    return kept | sizes | dict(zip(_COUNTED, largest, strict=True))


def rows_of(runs: list[dict[str, Any]]) -> list[Row]:
    first, last = runs[0], runs[-1]
    rows: list[Row] = [
        {"ranks": run["ranks"], "pixels": run["data"]["observed_pixels"]}
        | {key: run[key] for key in ("iterations", *_COUNTED)}
        for run in runs
    ]
    return [
        *rows,
        {"ranks": "growth"} | {key: last[key] / first[key] for key in _COUNTED},
        {"ranks": "target"} | {key: _MOST_GROWTH for key in _COUNTED if key != "messages"},
    ]


def count_all(folder: Path, files: int) -> None:
    comm, alone = launch.world(), Communicator()
    cases = list(_CASES) if comm.size > 1 else ["sky"]  # the model needs no more of one rank
    with comm.guard(), serial_libraries():
        # Each rank loads the kernels on its own.
        for name in ("tiny", "tiny-turbulence"):
            mapped(request_for(folder / name, 2, 64, alone), folder / f"tiny-{comm.rank}", alone)
        idle = resident("VmRSS")
        found = {case: count(folder, case, files, idle, comm) for case in cases}
        comm.on_first(lambda: (folder / "counts.json").write_text(json.dumps(found)))


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("--ranks", type=int, nargs="+", default=[4, 16, 64], help="each 2 or more")
    parser.add_argument("--out", type=Path, default=Path("results"))
    parser.add_argument("--count-in", type=Path, help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if arguments.count_in:
        return count_all(arguments.count_in, arguments.ranks[0])
    os.environ |= _YIELDING
    with tempfile.TemporaryDirectory() as scratch:

        def run(files: int, ranks: int) -> dict[str, Any]:
            seconds("benchmarks.counts", "--count-in", scratch, "--ranks", files, ranks=ranks)
            return json.loads(Path(scratch, "counts.json").read_text())

        simulate(Path(scratch), max(arguments.ranks))
        # With all the files, one rank's time is no longer mostly fixed costs.
        serial = run(max(arguments.ranks), 1)
        runs = [run(ranks, ranks) for ranks in sorted(arguments.ranks)]
    for case in _CASES:
        report(arguments.out, f"counts-{case}", rows_of([one[case] for one in runs]))
    (arguments.out / "counts-by-stage.json").write_text(json.dumps(runs, indent=1) + "\n")
    rows = model.extrapolate(serial["sky"], [one["sky"] for one in runs])
    return report(arguments.out, "model-not-measured", rows)


if __name__ == "__main__":
    main()
