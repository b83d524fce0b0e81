"""Where a rank's limit comes from."""

import pytest

import mpmap
from mpmap._core.storage import budget
from mpmap.parallel.communicator import Communicator
from mpmap.pipeline import limits
from mpmap.pipeline.options import MapOptions

GB = 10**9


@pytest.fixture
def system(tmp_path, monkeypatch):
    """Makes up a process's groups, its mounts and the files in them."""

    def describe(groups, mounts, files=()):
        lines = [
            f"30 20 0:26 {root} {tmp_path}/{place} rw shared:4 - {kind} none rw"
            for root, place, kind in mounts
        ]
        for name, text in {"cgroup": groups, "mountinfo": "\n".join(lines), **dict(files)}.items():
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name).write_text(f"{text}\n")

    monkeypatch.setattr(limits, "_SELF", tmp_path)
    monkeypatch.setattr(limits, "_physical_memory", lambda: 100 * GB)
    monkeypatch.setattr(budget, "usage", lambda: budget.Usage(GB, GB, GB))
    for name in ("SLURM_MEM_PER_NODE", "SLURM_MEM_PER_CPU", "SLURM_TMPDIR"):
        monkeypatch.delenv(name, raising=False)
    describe("0::/", [])
    return describe


def limit(comm=None, **options):
    return limits.limit_of(MapOptions(1, **options), comm or Communicator())


def test_version_2_takes_the_tightest_group_above_the_process(system):
    files = {
        "c g/job/memory.max": 8 * GB,
        "c g/job/step/memory.max": "max",
        "c g/job/step/memory.high": 6 * GB,
        "c g/job/step/task/memory.max": "max",
        "c g/other/memory.max": 2 * GB,
    }
    system("0::/job/step/task", [("/", r"c\040g", "cgroup2")], files)
    assert str(limit()) == "6 GB (the cgroup /job/step)"


def test_version_1_in_a_container_that_sees_only_its_own_group(system):
    mounts = [("/docker/a", "memory", "cgroup"), ("/", "cpu", "cgroup")]
    system("5:cpu:/\n4:memory:/docker/a", mounts, {"memory/memory.limit_in_bytes": 3 * GB})
    assert limit().size == 3 * GB


@pytest.mark.parametrize(
    ("variables", "size"),
    [
        ({"MEM_PER_NODE": "4096"}, 2**32),
        ({"MEM_PER_CPU": "1024", "CPUS_ON_NODE": "8"}, 2**33),
        ({"MEM_PER_NODE": "0"}, 100 * GB),
        ({"MEM_PER_NODE": "1"}, 100 * GB),  # less than the process holds, so not enforced
    ],
)
def test_slurm(system, monkeypatch, variables, size):
    for name, value in variables.items():
        monkeypatch.setenv(f"SLURM_{name}", value)
    assert limit().size == size


def test_ranks_on_a_node_share_its_limit_but_not_the_users(system):
    class Four(Communicator):
        def combine(self, item, merge):
            return merge(merge(item, item), merge(item, item))

    assert limit(Four()).size == 25 * GB and limit(Four(), memory=30).size == 30 * GB


def test_a_folder_in_memory_is_no_scratch(system, tmp_path, monkeypatch):
    system("0::/", [("/", "shm", "tmpfs")], {"shm/a/file": ""})
    monkeypatch.setenv("TMPDIR", str(tmp_path / "shm/a"))
    assert limit().scratch == "/tmp"
    with pytest.raises(mpmap.InputError, match="itself kept in memory"):
        limit(scratch=str(tmp_path / "shm/a"))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"memory": 1.0}, "before it starts.*at least 1.16"),
        ({"scratch": "/no/such/folder"}, "cannot be written to: No such file"),
        ({"scratch": ""}, "is empty"),
    ],
)
def test_bad_options(system, options, message):
    with pytest.raises(mpmap.InputError, match=message):
        limit(**options)
