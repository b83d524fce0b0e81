"""Installing outside the checkout. It downloads packages, so only CI names this file to pytest."""

import json
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
from launching import run

CHECKOUT = Path(__file__).parents[1]
SIMULATE = ["simulate", "--preset", "demo", "--set", "scan.duration=200", "--out", "sim"]
MAP = ["map", "sim/tod", "--nside", "32", "--out", "maps", "--overwrite"]


@pytest.fixture(scope="module")
def scripts(tmp_path_factory):
    folder = tmp_path_factory.mktemp("environment")
    subprocess.run([sys.executable, "-m", "venv", folder], check=True)
    return folder / "bin"


def succeed(*command, **options):
    done = run(command, timeout=900, **options)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def ranks_of_map(folder):
    record = json.loads((folder / "maps" / "run.json").read_text())
    assert record["converged"] and (folder / "maps" / "map.fits").exists()
    return record["ranks"]


def check_examples(python, folder, **options):
    """Copies of them, so that nothing of the checkout is on the path."""
    copies = shutil.copytree(CHECKOUT / "examples", folder / "examples")
    paths = [path for path in copies.glob("*.py") if path.name != "drawing.py"]
    assert len(paths) >= 5
    for path in paths:
        succeed(python, path, **options)
        assert (folder / f"{path.stem}.png").exists()


@pytest.mark.timeout(1800)
def test_a_wheel_makes_a_map_with_no_mpi_library(scripts, tmp_path):
    succeed(sys.executable, "-m", "build", "--wheel", "--outdir", tmp_path, CHECKOUT)
    succeed(scripts / "pip", "install", "--no-compile", *tmp_path.glob("*.whl"))
    no_mpi = {"env": {"MPI4PY_LIBMPI": str(tmp_path / "absent.so")}, "cwd": tmp_path}
    assert run([scripts / "python", "-c", "from mpi4py import MPI"], **no_mpi).returncode
    for words in (SIMULATE, MAP, ["report", "maps"]):
        succeed(scripts / "mpmap", *words, **no_mpi)
    assert ranks_of_map(tmp_path) == 1
    assert "#SBATCH" in succeed(scripts / "mpmap", "submit", "--dry-run", "--", *MAP, **no_mpi)
    check_examples(scripts / "python", tmp_path, **no_mpi)


@pytest.mark.timeout(1800)
def test_a_git_url_makes_a_map_on_two_ranks(scripts, tmp_path):
    assert shutil.which("git")
    succeed(scripts / "pip", "uninstall", "--yes", "mpmap")
    url = CHECKOUT.as_uri().replace("file://", "git+file://localhost")  # older pips need a host
    succeed(scripts / "pip", "install", "--no-compile", f"mpmap[mpich] @ {url}")
    for words in (SIMULATE, MAP):
        succeed(scripts / "mpiexec", "-n", "2", scripts / "mpmap", *words, cwd=tmp_path)
    assert ranks_of_map(tmp_path) == 2
