"""Running the realisations that a folder lacks, and reading them back.

Each is one small file, realisations/SET/sky-N.npz or noise-N.npz, which exists only when whole.
"""

import platform
import time
from dataclasses import asdict, dataclass
from pathlib import Path

import numpy as np

from benchmarks.paper import plan
from benchmarks.paper.measure import Experiment, Numbers
from mpmap._core.arrays import Array
from mpmap.analysis.montecarlo.folder import claim, recorded
from mpmap.errors import InputError
from mpmap.io.atomic import atomic, reason
from mpmap.parallel.communicator import Communicator
from mpmap.parallel.progress import Progress

_RECORD = "plan.json"
_LAYOUT = 1  # of the realisations' files


@dataclass(frozen=True)
class Saved:
    """One set's realisations, each quantity stacked over those that have it, in order."""

    sky: Numbers
    noise: Numbers


def run_sets(folder: Path, size: plan.Size, counts: dict[str, int], comm: Communicator) -> None:
    """Make `counts` realisations of each set. Collective; a rank works on one at a time."""
    comm.on_first(lambda: _prepare(folder, size, counts))
    progress, started = Progress(comm, show=True), time.monotonic()
    pending = comm.on_first(lambda: _pending(folder, counts))
    # Assigned in one round over all sets, so that no rank waits for another before the end.
    mine = pending[comm.rank :: comm.size]
    progress.say(f"{len(pending)} realisations to make, on {comm.size} rank(s)")
    machine = np.array(f"{_processor()}, {comm.size} rank(s) at once")
    with comm.together():
        for name in dict.fromkeys(name for name, _, _ in mine):
            experiment = Experiment(name, size)
            for kind, number in [task[1:] for task in mine if task[0] == name]:
                found = (experiment.with_sky if kind == "sky" else experiment.noise_only)(number)
                _save(_path(folder, name, kind, number), found | {"machine": machine})
                progress.say(f"{time.monotonic() - started:6.0f} s  {name}, {kind} {number}")
            del experiment


def load(folder: Path) -> tuple[plan.Size, dict[str, Saved]]:
    """The sets of which the folder holds two or more realisations of both kinds."""
    size = plan.SIZES[recorded(folder / _RECORD)["size"]]
    sets = {}
    for name in plan.SETS:
        files = [
            sorted((folder / "realisations" / name).glob(f"{kind}-*.npz"))
            for kind in ("sky", "noise")
        ]
        if min(map(len, files)) >= 2 and files[0][0] == _path(folder, name, "sky", 0):
            sets[name] = Saved(*map(_stacked, files))
    return size, sets


def _prepare(folder: Path, size: plan.Size, counts: dict[str, int]) -> None:
    analysis = [plan.RADIUS, plan.TAPERS, plan.BIN_WIDTH, size.lmax, size.checked, size.by_minres]
    settings = {"size": size.name, "layout": _LAYOUT, "analysis": analysis, "methods": plan.METHODS}
    claim(folder / _RECORD, settings | {name: asdict(size.config(name)) for name in plan.SETS})
    try:
        for name in counts:
            (folder / "realisations" / name).mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"{folder}: cannot be written: {reason(error)}") from None


def _pending(folder: Path, counts: dict[str, int]) -> list[tuple[str, str, int]]:
    tasks = [(s, kind, n) for s in counts for kind in ("sky", "noise") for n in range(counts[s])]
    return [task for task in tasks if not _path(folder, *task).exists()]


def _path(folder: Path, name: str, kind: str, number: int) -> Path:
    return folder / "realisations" / name / f"{kind}-{number:05d}.npz"


def _save(path: Path, found: Numbers) -> None:
    with atomic(path) as temporary:
        np.savez(temporary, **found)  # type: ignore[arg-type]


def _stacked(paths: list[Path]) -> Numbers:
    lists: dict[str, list[Array]] = {}
    for path in paths:
        with np.load(path) as file:
            for key, values in file.items():
                lists.setdefault(key, []).append(values)
    return {key: np.array(values) for key, values in lists.items()}


def _processor() -> str:
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    names = [line.partition(":")[2].strip() for line in lines if line.startswith("model name")]
    return names[0] if names else platform.machine()
