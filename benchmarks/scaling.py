"""Strong and weak scaling, from files, with the time split by stage.

    mpiexec -n N python -m benchmarks.scaling run --mode strong --out DIR    # for each N
    python -m benchmarks.scaling plot --out DIR

strong:     `array` on every number of ranks (--times makes it longer).
weak:       one more `array` of observations for each rank.
detectors:  the correlated prior's time per iteration, from 16 to 1024 detectors in memory.

`run` writes DIR/MODE-RANKS.json. `plot` draws them.
"""

import argparse
import json
import shutil
import time
from pathlib import Path
from typing import Any

from benchmarks.tables import Row, machine, report
from benchmarks.workloads import STANDARD, simulated
from mpmap.io.readers.options import ReadOptions
from mpmap.parallel import launch
from mpmap.parallel.communicator import Communicator
from mpmap.parallel.context import Context
from mpmap.parallel.progress import Progress
from mpmap.parallel.threads import Threads, serial_libraries
from mpmap.pipeline.data import Files
from mpmap.pipeline.mapper import Mapper
from mpmap.pipeline.options import MapOptions
from mpmap.pipeline.specs import dataset_spec
from mpmap.result import MapResult
from mpmap.sim.config import configure
from mpmap.sim.writing import write_simulation

STAGES = ("reading", "pointing", "set-up", "iteration")
_REPEATS = 5


def map_files(folder: Path, nside: int, comm: Communicator) -> tuple[MapResult, int]:
    """This rank's share of the map of a folder, and the number of samples in the folder."""
    options, progress = MapOptions(nside=nside, **STANDARD), Progress(comm)
    with progress.stage("reading"):
        dataset = Files.find([str(folder)], ReadOptions(), comm).dataset(
            dataset_spec(options), comm
        )
    return Mapper(
        dataset, options, Context(comm, progress, Threads())
    ).solve().result, dataset.samples


def measure(folder: Path, passes: int, duration: float, comm: Communicator) -> dict[str, Any]:
    """The run of median time, after one that loads the kernels."""
    config, runs = configure("array", {"scan": {"passes": passes, "duration": duration}}), []
    write_simulation(config, folder, comm, overwrite=True)
    for _ in range(1 + _REPEATS):
        comm.total(0)
        start = time.perf_counter()
        result, samples = map_files(folder, config.sky.nside, comm)
        runs.append((max(comm.allgather(time.perf_counter() - start)), result))
    seconds, result = sorted(runs[1:], key=lambda run: run[0])[_REPEATS // 2]
    comm.on_first(lambda: shutil.rmtree(folder))
    return {
        "machine": machine(),
        "ranks": comm.size,
        "samples": samples,
        "pixels": round(comm.total(len(result.observed))),
        "iterations": result.iterations,
        "seconds": seconds,
        "stages": result.stages,
    }


def by_detectors(duration: float, comm: Communicator) -> list[Row]:
    rows: list[Row] = []
    for count in (16, 64, 256, 1024):
        scan = {"passes": 2 * comm.size, "duration": duration / 2, "sample_rate": 20}
        changes = {"scan": scan, "focal_plane": {"detectors": count, "hwp_rate": 1.1}}
        workload = simulated("common-mode", changes, comm.rank, comm.size, expanded=False)
        results = [workload.make_map(prior="correlated", comm=comm) for _ in range(3)]
        each = min(r.stages["iteration"]["seconds"] / r.iterations for r in results)
        times = {"ms an iteration": 1e3 * each, "for each detector": 1e3 * each / count}
        rows.append({"detectors": count, "iterations": results[0].iterations, **times})
    return rows


def split(run: dict[str, Any]) -> dict[str, float]:
    """Seconds by stage, with communication and waiting taken out of the others."""
    stages = [run["stages"][name] for name in STAGES]
    own = [max(stage["seconds"] - stage["communication_seconds"], 0.0) for stage in stages]
    waiting = sum(stage["communication_seconds"] for stage in stages)
    return dict(zip((*STAGES, "communication"), (*own, waiting), strict=True))


def plot(folder: Path) -> None:
    from matplotlib.figure import Figure

    for mode in ("strong", "weak"):
        runs = [json.loads(path.read_text()) for path in folder.glob(f"{mode}-[0-9]*.json")]
        runs.sort(key=lambda run: run["ranks"])
        if not runs:
            continue
        work = [run["seconds"] * run["ranks"] / run["samples"] for run in runs]
        rows: list[Row] = [
            {"ranks": r["ranks"], "seconds": r["seconds"], "efficiency": work[0] / w, **split(r)}
            for r, w in zip(runs, work, strict=True)
        ]
        report(folder, f"scaling-{mode}", rows)
        figure = Figure(figsize=(6, 4), layout="constrained")
        axes, labels, below = (
            figure.subplots(),
            [str(row["ranks"]) for row in rows],
            [0.0] * len(rows),
        )
        for stage in split(runs[0]):
            axes.bar(labels, [row[stage] for row in rows], bottom=below, label=stage)
            below = [height + row[stage] for height, row in zip(below, rows, strict=True)]
        axes.set(xlabel="ranks", ylabel="seconds", title=f"{mode} scaling")
        figure.legend(loc="outside right upper")
        figure.savefig(folder / f"scaling-{mode}.png", dpi=100)


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("action", choices=["run", "plot"])
    parser.add_argument("--mode", choices=["strong", "weak", "detectors"], default="strong")
    parser.add_argument("--times", type=int, default=1, help="multiply the observations by this")
    parser.add_argument(
        "--duration", type=float, default=3600, help="of one observation, in seconds"
    )
    parser.add_argument("--out", type=Path, default=Path("results"))
    arguments = parser.parse_args()
    if arguments.action == "plot":
        return plot(arguments.out)
    comm = launch.world()
    name = f"{arguments.mode}-{comm.size}"
    with comm.guard(), serial_libraries():
        if arguments.mode == "detectors":
            rows = by_detectors(arguments.duration, comm)
            return comm.on_first(lambda: report(arguments.out, name, rows))
        passes = 4 * arguments.times * (comm.size if arguments.mode == "weak" else 1)
        run = measure(arguments.out / f"data-{name}", passes, arguments.duration, comm)
    if comm.rank == 0:
        (arguments.out / f"{name}.json").write_text(json.dumps(run, indent=1) + "\n")
    return None


if __name__ == "__main__":
    main()
