"""Command lines of release 0.2.0, which run in its files. Do not adapt them to a change."""

import os
import shlex
import tarfile
from pathlib import Path

import healpy
import numpy as np

FILES = Path(__file__).with_name("files.tar.xz")
TOD = "tod --nside 4 --partial"
NAMED = "--method destripe --baseline 1 --prior detector"
MAP = f"map {TOD} --out out --tol 1e-10"
SPECTRA = "spectra sky.fits --out out.txt"
SHORT = "scan.duration=50 scan.passes=1 scan.sample_rate=10 focal_plane.detectors=4 sky.nside=32"
MONTE_CARLO = f"montecarlo tod --nside 4 {NAMED} --tol 1e-10 --seed 5 --kinds noise"
FINISHED = f"map {TOD} {NAMED} --tol 1e-10 --ground-bins 3 --hwp-harmonics 1 --save-offsets"
FINISHED += " --save-cleaned --stop 1010"

# Those that make a map or a table in `out`, whose numbers must stay.
RESULTS = {
    "defaults": f"map {TOD} --out out",
    "config": "map --config run.toml",
    "switches off": f"map tod --nside 4 --out out {NAMED} --no-overwrite --no-partial --nest"
    " --no-save-offsets --no-save-cleaned --no-resume --no-dry-run --no-quiet --no-pair-difference",
    "switches on": f"{MAP} {NAMED} --overwrite --resume --quiet --no-nest --checkpoint-every 1"
    " --save-offsets --save-cleaned --noise auto --stokes IQU --polconv IAU --coord C --rcond 0.01",
    "bin": f"{MAP} --method bin --prior none --stokes I --polconv COSMO --noise stored",
    "ml": f"{MAP} --method ml --prior detector --boundary periodic --solver minres --threads 2",
    "filter": f"{MAP} --method filter --gap-fill noise --seed 3 --boundary open --solver pcg",
    "expected fill": f"{MAP} --method filter --gap-fill mean --max-iterations 500",
    "legendre": f"{MAP} --baseline 5 --prior detector --basis legendre --order 2",
    "fourier": f"{MAP} --baseline 5 --prior none --basis fourier --order 1",
    "templates": f"{MAP} {NAMED} --basis constant --ground-bins 4 --hwp-harmonics 1 2",
    "mask": f"{MAP} {NAMED} --mask mask.fits --destripe-nside 2",
    "selection": f"{MAP} {NAMED} --chunk 30 --detectors a b c --exclude b --start 5 --stop 1040",
    "pairs": f"{MAP} {NAMED} --pair-difference --stokes QU",
    "joint": f"{MAP} {NAMED} --split halves odd-even --split-solve joint",
    "independent": f"{MAP} {NAMED} --split detectors --split-solve independent"
    " --detector-sets a,b c,d",
    "reading": f"{MAP} {NAMED} --input-coord C --signal-field signal --noise-field noise"
    " --shared-flag-mask 0 --detector-flag-mask 0",
    "angles and times": "map angles.h5 --nside 4 --partial --out out --method bin --coord E",
    "quaternions": "map simulation/tod --nside 32 --partial --out out --method bin --coord G",
    "stored modes": f"map modes.h5 --nside 4 --partial --out out --tol 1e-10 {NAMED}"
    " --prior correlated",
    "saved noise": f"{MAP} {NAMED} --prior correlated --noise model",
    "estimated noise": f"{MAP} {NAMED} --noise estimated_noise.h5",
    "noise table": f"{MAP} {NAMED} --noise psd.txt",
    "spectra": f"{SPECTRA} --centre 60 -45 --radius 70 --taper 40 30 --taper-until 8 --lmax 16"
    " --bin-width 8 --quantity Dl --pure B --fwhm 60 --pixel-window --overwrite",
    "cross-spectra": "spectra sky.fits sky.fits --out out.txt --mask sky.fits --taper 0 --pure none"
    " --bins 2 9 --lmax 16 --quantity Cl --beam beam.txt --no-pixel-window --no-overwrite",
    "noise maps": f"{SPECTRA} --pure EB --bin-width 8 --noise-maps noise.fits",
    "noise spectra": f"{SPECTRA} --config spectra.toml --noise-spectra spectra.txt",
    "realisations": f"{MONTE_CARLO} --out out --first 2 --realisations 1 --group-size 1 --quiet"
    " --kinds signal total --set sky.fwhm=30",
    "fixed sky": "montecarlo simulation/tod --nside 32 --method bin --out out --realisations 1"
    " --kinds signal --sky sky.fits",
    "preset": f"montecarlo --preset demo --method bin --out out --realisations 1 --set {SHORT}",
    "simulation": "montecarlo --simulation simulation/simulation.toml --method bin --out out"
    " --realisations 1 --no-quiet",
}

# Those whose words or estimates may change. Each has a test of what it must still say or find.
OTHERS = {
    "estimate": f"{MAP} --noise estimate --prior correlated --modes 1",
    "plan": f"{MAP} --dry-run --plan-ranks 3",
    "info": "info tod angles.h5 --all",
    "short info": "info tod --no-all",
    "noise": "noise tod --nside 4 --out out --overwrite --quiet",
    "simulate": f"simulate --preset demo --set {SHORT} --out out --overwrite",
    "presets": "simulate --list-presets",
    "settings": "simulate --config simulation/simulation.toml --print-settings",
    "submit": f"submit --dry-run --nodes 1 --ntasks 2 --time 10 --partition p --account a -- {MAP}",
}

# Runs that were stopped with a checkpoint.
STOPPED = {
    "defaults": f"map {TOD}",
    "named": f"map {TOD} --method destripe --baseline 0.5 --prior detector --mask mask.fits",
    "templates": f"map {TOD} --baseline 2 --prior none --ground-bins 3 --chunk 30",
    "saved": f"map {TOD} --baseline 1 --prior correlated --noise model",
    "ml": f"map {TOD} --method ml",
    "ml-named": f"map {TOD} --method ml --prior detector --solver minres --boundary periodic",
    "estimated": f"map {TOD} --noise estimate",
    "estimated-named": f"map {TOD} --noise estimate --baseline 2 --prior correlated --modes 1",
    "ml-estimated": f"map {TOD} --noise estimate --method ml",
    # Under an atmosphere and with positions within pixels, where later defaults choose otherwise.
    "atmosphere": "map simulation/tod --nside 32 --partial",
    "ml-atmosphere": "map simulation/tod --nside 32 --partial --method ml",
}


def words(line):
    return shlex.split(line)


def set_times(folder):
    """A run knows its inputs by their times too."""
    for path in Path(folder).rglob("*"):
        os.utime(path, (1.7e9, 1.7e9))


def copy_files(folder):
    with tarfile.open(FILES) as archive:
        for member in archive:
            path = Path(folder, member.name)
            path.parent.mkdir(parents=True, exist_ok=True)
            path.write_bytes(archive.extractfile(member).read())
    set_times(folder)


def read_map(path):
    """(columns, observed pixels)."""
    maps = np.atleast_2d(healpy.read_map(path, None, nest=None))
    return maps[:, maps[0] != healpy.UNSEEN]


def numbers(out="out"):
    """The table or the maps that a command has made, by file."""
    if Path(f"{out}.txt").exists():
        return {"table": np.loadtxt(f"{out}.txt")[:, 2:].T}
    paths = [*Path(out).glob("map*.fits"), *Path(out).glob("*/0*.fits")]
    return {str(path.relative_to(out)): read_map(path) for path in paths}
