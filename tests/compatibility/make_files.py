"""Make files.tar.xz, flags.json and expected.npz with release 0.2.0, which is commit 9710243.

    PYTHONPATH=CHECKOUT_OF_9710243 python tests/compatibility/make_files.py CHECKOUT_OF_6fc991e

The second commit wrote Monte Carlo records of version 1. Run this only to add a case.
"""

import argparse
import contextlib
import importlib
import json
import os
import shutil
import subprocess
import sys
import tarfile
import tempfile
from pathlib import Path

import commands
import healpy
import numpy as np
import program
from commands import FILES, FINISHED, MONTE_CARLO, NAMED, SHORT, TOD, words

import mpmap
from mpmap.cli.main import COMMANDS, main

RUN = """version = 1
inputs = ["tod"]
out = "out"
NSIDE = 4
partial = true
method = "Destripe"
prior = "detector"
baseline = 2
nest = false
split = ["halves"]
max-iterations = 200
"""


def run(line, status=0):
    assert main(words(line)) == status, line


def keep_only(folder, *names):
    for path in Path(folder).rglob("*"):
        if path.is_file() and path.name not in names:
            path.unlink()


def write_inputs():
    os.mkdir("tod")
    for number in (0, 1):
        mpmap.write_observation(f"tod/{number}.h5", program.scan(number), nside=4)
    mpmap.write_observation("modes.h5", program.scan(3, 100, noise=program.shared_noise()), nside=4)
    times = np.arange(100) / 10 + 50 * (np.arange(100) >= 60)
    mpmap.write_observation("angles.h5", program.by_angles(), times=times)
    run(f"simulate --preset demo --set {SHORT} --out simulation")
    healpy.write_map("mask.fits", np.arange(48) != 1, nest=True, dtype=np.float32)
    for seed, name in enumerate(["sky.fits", "noise.fits"]):
        maps = [*np.random.RandomState(seed).normal(size=(3, 768)), [9], [0], [0]]
        healpy.write_map(name, maps, dtype=np.float32, coord="C", column_units="K")
    Path("psd.txt").write_text("frequency [Hz], psd [K^2 s]\n0.01, 9e-7\n0.1, 2e-7\n5, 1e-7\n")
    np.savetxt("beam.txt", [(ell, 1 - ell / 100) for ell in range(25)], "%g", header="l B_l")
    Path("run.toml").write_text(RUN)
    Path("spectra.toml").write_text('bin_width = 8\npure = "none"\n')


def write_products(earlier):
    run("noise tod --nside 4 --out model --modes 1")
    keep_only("model", "noise.h5")
    run(f"map {TOD} {NAMED} --noise estimate --out estimate")
    os.rename("estimate/estimated_noise.h5", "estimated_noise.h5")
    shutil.rmtree("estimate")
    commands.set_times(".")
    run(f"{FINISHED} --out finished")
    run("spectra noise.fits --config spectra.toml --out spectra.txt")
    os.remove("spectra.png")
    for name, line in commands.STOPPED.items():
        run(f"{line} --out stopped/{name} --max-iterations 2 --checkpoint-every 0", status=3)
        keep_only(f"stopped/{name}", "map.zip")
    run(f"map {TOD} --out unconverged --max-iterations 2 --checkpoint-every 0", status=3)
    keep_only("unconverged", "map.zip", "run.json")
    run(f"{MONTE_CARLO} --realisations 1 --out montecarlo-2")
    run(f"{commands.RESULTS['simulation']} --kinds noise --out montecarlo-simulated")
    first = [sys.executable, "-m", "mpmap", *words(f"{MONTE_CARLO} --realisations 1")]
    subprocess.run([*first, "--out", "montecarlo-1"], env=os.environ | earlier, check=True)


def pack():
    """An archive is a quarter of the size, and keeps git from changing line endings."""
    with tarfile.open(FILES, "w:xz") as archive:
        for path in sorted(filter(Path.is_file, Path().rglob("*"))):
            assert os.getcwd().encode() not in path.read_bytes(), path
            member = tarfile.TarInfo(str(path))
            member.size = path.stat().st_size
            with path.open("rb") as file:
                archive.addfile(member, file)


def flags(command):
    """Each flag, with its choices or its placeholder, and how many values it takes."""
    parser = argparse.ArgumentParser(add_help=False)
    importlib.import_module(f"mpmap.cli.{command}").add_arguments(parser)
    found = []
    for action in parser._actions:
        values = [""] if action.nargs == 0 else (action.metavar or "").split("|")
        values = values if len(values) > 1 or action.nargs == 0 else ["1"]
        values = [f"{v} {v}" for v in values] if action.nargs == "+" else values
        found += [f"{flag} {value}".strip() for flag in action.option_strings for value in values]
    return ", ".join(found)


@contextlib.contextmanager
def in_a_copy():
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        commands.copy_files(folder)
        yield


def expected():
    for part in program.PARTS:
        with in_a_copy():
            yield f"program {part.__name__}", part()
    for name, line in (commands.RESULTS | commands.OTHERS).items():
        with in_a_copy():
            run(line)
            yield f"command {name}", commands.numbers() if name in commands.RESULTS else {}
    for name, line in commands.STOPPED.items():
        with in_a_copy():
            run(f"{line} --out stopped/{name} --resume --tol 1e-10")
            yield f"stopped {name}", commands.numbers(f"stopped/{name}")


if __name__ == "__main__":
    assert importlib.util.find_spec("mpmap.mapmaker"), "this is not commit 9710243"
    earlier = {"PYTHONPATH": os.path.abspath(sys.argv[1])}
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        write_inputs()
        write_products(earlier)
        pack()
    listed = json.dumps({command: flags(command) for command in COMMANDS}, indent=1)
    FILES.with_name("flags.json").write_text(listed + "\n")
    found = {f"{case}: {key}": v for case, values in expected() for key, v in values.items()}
    np.savez_compressed(FILES.with_name("expected.npz"), **found)
