"""How much memory a rank may use, and where the rest goes."""

import os
import platform
import re
import tempfile
from collections import Counter
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path

from mpmap._core.storage import budget
from mpmap._core.storage.budget import Limit
from mpmap.errors import InputError
from mpmap.parallel.communicator import Communicator
from mpmap.pipeline.options import MapOptions

USABLE_SHARE = 0.8  # of a machine's memory, which a covariance or observation matrix may take
_LEAST_ROOM = 150e6  # bytes, for kernels that are yet to be loaded and for blocks of samples
_IN_MEMORY = ("tmpfs", "ramfs")
_LIMIT_FILES = {"cgroup": ["memory.limit_in_bytes"], "cgroup2": ["memory.max", "memory.high"]}
_SELF = Path("/proc/self")


@contextmanager
def limited(options: MapOptions, comm: Communicator, is_new: bool = True) -> Iterator[None]:
    """Keep each rank within its limit. Collective over all ranks that run on the same nodes.

    Only a run that `is_new` needs some room to start in. Any other has filled its memory itself.
    """
    with budget.limited(budget.present_limit() or limit_of(options, comm, is_new)):
        yield


def limit_of(options: MapOptions, comm: Communicator, is_new: bool = True) -> Limit:
    """This rank's limit: option `memory`, or an equal share of what is free. Collective."""
    (held, private, _), limits = budget.usage(), system_limits()
    with comm.together():
        scratch = _scratch(options.scratch)
        if is_new and options.memory is not None and 1e9 * options.memory < held + _LEAST_ROOM:
            raise InputError(
                f"option 'memory' is {options.memory:g} GB, but a rank holds {held / 1e9:.2g} GB "
                "before it starts, in Python and any data that were passed as arrays; give at "
                f"least {(held + _LEAST_ROOM) / 1e9 + 0.01:.2f}, or map the data from files"
            )
    own = Counter[tuple[str, str, str]]()
    for name in limits:
        own[platform.node(), name, "ranks"] = 1
        own[platform.node(), name, "held"] = private
    sums = comm.combine(own, Counter.__add__)
    shares = []
    for name, size in limits.items():
        ranks, used = (sums[platform.node(), name, what] for what in ("ranks", "held"))
        # Libraries are in memory once for all ranks. A limit already passed is not in force.
        if (free := size - used - (held - private)) > 0:
            origin = name if ranks == 1 else f"its share of {name}, among {ranks} ranks"
            shares.append(Limit(held + max(free / ranks, _LEAST_ROOM), origin, scratch))
    if options.memory is not None:
        return Limit(1e9 * options.memory, "option 'memory'", scratch, is_given=True)
    unknown = Limit(held + _physical_memory(), "the machine's memory", scratch)
    return min(shares, key=lambda limit: limit.size, default=unknown)


def system_limits() -> dict[str, int]:
    """The bytes that this process shares with others on its node, by what sets them."""
    return {"the machine's memory": _physical_memory(), **_of_slurm(os.environ), **_of_cgroups()}


def _physical_memory() -> int:
    return os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")


def _of_slurm(environment: Mapping[str, str]) -> dict[str, int]:
    def number(name: str) -> int:
        return int(text) if (text := environment.get(f"SLURM_{name}", "")).isdecimal() else 0

    # --mem 0 asks for all of the node's memory.
    megabytes = number("MEM_PER_NODE") or number("MEM_PER_CPU") * number("CPUS_ON_NODE")
    return {"SLURM's allocation": megabytes << 20} if megabytes else {}


def _of_cgroups() -> dict[str, int]:
    """The limits in bytes of this process's cgroup and of all above it, in version 1 or 2."""
    groups, found = {}, {}
    for _, controllers, path in (line.split(":", 2) for line in _lines(_SELF / "cgroup")):
        if not controllers or "memory" in controllers.split(","):
            groups["cgroup" if controllers else "cgroup2"] = Path(path)
    for root, place, kind in _mounts():
        if kind in groups and groups[kind].is_relative_to(root):
            own = groups[kind].relative_to(root)
            for group in (own, *own.parents):
                texts = (t for name in _LIMIT_FILES[kind] for t in _lines(place / group / name))
                if sizes := [int(text) for text in texts if text.isdecimal()]:
                    found[f"the cgroup {root / group}"] = min(sizes)
    return found


def _lines(path: Path) -> list[str]:
    try:
        return list(filter(None, os.fsdecode(path.read_bytes()).split("\n")))
    except OSError:
        return []


def _mounts() -> Iterator[tuple[Path, Path, str]]:
    """Each mount's root, mount point and file system type. Later mounts hide earlier ones."""
    for words in (line.split(" ") for line in _lines(_SELF / "mountinfo")):
        root, place = (re.sub(r"\\([0-7]{3})", lambda m: chr(int(m[1], 8)), w) for w in words[3:5])
        yield Path(root), Path(place), words[words.index("-", 6) + 1]


def _is_in_memory(folder: str) -> bool:
    path = Path(folder).resolve()
    kinds = {place: kind for _, place, kind in _mounts()}
    return next((kinds[p] for p in (path, *path.parents) if p in kinds), None) in _IN_MEMORY


def _scratch(given: str | None) -> str | None:
    if given is None:
        usual = os.environ.get("SLURM_TMPDIR"), os.environ.get("TMPDIR"), "/tmp", "/var/tmp"
        usable = (f for f in usual if f and os.path.isdir(f) and os.access(f, os.W_OK | os.X_OK))
        return next((os.path.abspath(f) for f in usable if not _is_in_memory(f)), None)
    if not given:
        raise InputError("option 'scratch' is empty")
    where = f"option 'scratch': {given} on {platform.node()}"
    try:
        tempfile.TemporaryFile(dir=given).close()
    except (OSError, ValueError) as error:
        cause = getattr(error, "strerror", error)
        raise InputError(f"{where} cannot be written to: {cause}") from None
    if _is_in_memory(given):
        raise InputError(f"{where} is itself kept in memory; name a folder on a local disk")
    return os.path.abspath(given)


def free_space(folder: str | None) -> int:
    with suppress(OSError):
        return 0 if folder is None else (disk := os.statvfs(folder)).f_bavail * disk.f_frsize
    return 0
