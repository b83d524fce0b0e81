"""A smooth sky under TOAST's turbulent atmosphere: mpmap, sotodlib and the dense reference.

    python -m benchmarks.turbulence mpmap sotodlib-nearest sotodlib-bilinear
    python -m benchmarks.turbulence reference --scene other.h5
    python -m benchmarks.turbulence mpmap reference --layers

The scene and its score are those of atmosphere/atmosphere.py in the folder $MPMAP_SHARED, or in
../shared. The bands are l = 60-150, 150-400 and 400-800, and the noise is in uK, divided by the
transfer function. Times are on one thread, from arrays in memory to the map, noise model included.
"""

import argparse
import os
import runpy
import shutil
import tempfile
import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from scipy.spatial.transform import Rotation
from threadpoolctl import threadpool_limits

import mpmap
from benchmarks import reference
from benchmarks.peers import sotodlib_ml
from benchmarks.tables import Row, report
from benchmarks.workloads import STANDARD
from mpmap._core.arrays import Array
from mpmap._core.seeds import generator
from mpmap.pixels.harmonics import angles
from mpmap.pixels.healpix.grid import Healpix
from mpmap.sim.config import configure
from mpmap.sim.scans import Sabre
from mpmap.sim.screen import Screen

NSIDE = 512
_STEP = 10e-6  # the unit of a scene's file, in K


@dataclass(frozen=True)
class Mapped:
    """The map of sky and noise, at NESTED `pixels`."""

    pixels: Array
    values: Array
    iterations: int
    converged: bool
    of_sky: Callable[[], Array]
    """Maps the sky alone, under the same noise model."""


def by_mpmap(scene: Any, **options: Any) -> Mapped:
    scans = zip(scene.sky + scene.noise, scene.theta, scene.phi, scene.azimuth, strict=True)
    data = [
        mpmap.Observation(signal=d, theta=theta, phi=phi, azimuth=az, sample_rate=scene.rate)
        for d, theta, phi, az in scans
    ]
    maker = mpmap.MapMaker(data, NSIDE, **options)
    result = maker.solve()

    def of_sky() -> Array:
        return maker.solve(list(scene.sky)).maps[0]

    return Mapped(result.pixels, result.maps[0], result.iterations, result.converged, of_sky)


def by_reference(scene: Any) -> Mapped:
    lattice, whole = reference.Lattice(scene.theta, scene.phi), scene.sky + scene.noise
    nodes = reference.solve(
        [lattice.interpolation(*scan) for scan in zip(scene.theta, scene.phi, strict=True)],
        [reference.measure_noise(signal, scene.rate) for signal in whole],
        list(np.stack([whole, scene.sky], axis=-1).reshape(len(whole), -1, 2)),
    )
    pixels, centres = _crossed(scene)
    values, of_sky = (lattice.interpolation(*centres) @ nodes).T
    return Mapped(pixels, values, 0, True, lambda: of_sky)


def by_sotodlib(scene: Any, settings: sotodlib_ml.Settings) -> Mapped:
    dec, ra, margin = np.pi / 2 - scene.theta, scene.phi, np.radians(0.5)
    box = np.array([[dec.min(), ra.min()], [dec.max(), ra.max()]]) + margin * np.array([[-1], [1]])
    maker = sotodlib_ml.Maker(scene.boresight, scene.focal_plane, scene.rate, box, settings)
    pixels, centres = _crossed(scene)
    values, iterations, converged = maker.solve(scene.sky + scene.noise, centres)
    return Mapped(pixels, values, iterations, converged, lambda: maker.solve(scene.sky, centres)[0])


def _crossed(scene: Any) -> tuple[Array, Array]:
    """The pixels on which maps are scored, and their centres (2, n), where other grids are read."""
    grid = Healpix(NSIDE)
    pixels = np.unique(grid.pixels_at(scene.theta.ravel(), scene.phi.ravel()))
    return pixels, angles(grid.centres(pixels)).T


PROGRAMS: dict[str, Callable[[Any], Mapped]] = {
    "mpmap": by_mpmap,
    "mpmap-plain": partial(by_mpmap, **STANDARD),
    "mpmap-destripe": partial(by_mpmap, method="destripe", prior="correlated"),
    "mpmap-ml": partial(by_mpmap, method="ml", prior="correlated"),
    "sotodlib-nearest": partial(by_sotodlib, settings=sotodlib_ml.Settings("nearest", 0.115, 500)),
    "sotodlib-bilinear": partial(
        by_sotodlib, settings=sotodlib_ml.Settings("bilinear", reference.PIXEL, 1000)
    ),
    "reference": by_reference,
}


def measure(program: Callable[[Any], Mapped], scene: Any) -> Row:
    with threadpool_limits(1):
        processor, wall = time.process_time(), time.perf_counter()
        mapped = program(scene)
        processor, wall = time.process_time() - processor, time.perf_counter() - wall
        transfer, noise = scene.score(mapped.pixels, mapped.values, mapped.of_sky())
    return {
        "transfer": ", ".join(f"{value:.3f}" for value in transfer),
        "noise, uK": ", ".join(f"{value:.0f}" for value in noise),
        "iterations": f"{mapped.iterations or ''}{'' if mapped.converged else ', not converged'}",
        "processor, s": round(processor, 1),
        "wall, s": round(wall, 1),
    }


def scene_folder() -> Path:
    shared = os.environ.get("MPMAP_SHARED") or Path(__file__).resolve().parents[2] / "shared"
    return Path(shared, "atmosphere")


def load_scene(path: Path, seed: int = 0, layers: bool = False) -> Any:
    """With `layers`, the atmosphere is the simulator's, on the file's own scans and detectors."""
    make = runpy.run_path(str(scene_folder() / "atmosphere.py"))["Scene"]
    if not layers:
        return make(path, seed)
    with tempfile.TemporaryDirectory() as folder:
        copy = shutil.copyfile(path, Path(folder, path.name))
        replace_atmosphere(copy, seed)
        return make(copy, seed)


def replace_atmosphere(path: Path, seed: int, air: Mapping[str, Any] | None = None) -> None:
    """By that of the preset `turbulence`, with the changes `air`."""
    with h5py.File(path, "r+") as file:
        offsets = file["focal_plane"][:]
        for name, scan in ((name, file[name]) for name in file if name.startswith("scan")):
            azimuth = scan["azimuth"][:].astype(float)
            sight = Rotation.from_quat(scan["boresight"][:]).apply([0, 0, 1.0])
            cosine = (
                np.linalg.norm(np.diff(sight, axis=0), axis=1).sum() / abs(np.diff(azimuth)).sum()
            )
            sweep = {
                "elevation": np.degrees(np.arccos(cosine)),
                "throw": np.degrees(np.ptp(azimuth)) / 2,
            }
            config = configure("turbulence", {"scan": sweep, "atmosphere": air or {}})
            mount, seen = Sabre(config.scan).mount(azimuth), np.zeros(scan["steps"].shape)
            for row, layer in Screen(config).observe(mount, offsets, generator(seed, name)):
                seen[row] += layer * config.noise.net * config.scan.sample_rate**0.5
            scan["steps"][:] = np.diff(np.rint(seen / _STEP), prepend=0)


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("programs", nargs="+", choices=list(PROGRAMS))
    parser.add_argument("--scene", type=Path, default=scene_folder() / "toast_19.h5")
    parser.add_argument("--seed", type=int, default=0, help="of the sky and the detectors' noise")
    parser.add_argument("--layers", action="store_true", help="use the simulator's atmosphere")
    parser.add_argument("--out", type=Path, default=Path("results"))
    arguments = parser.parse_args()
    for path in (scene_folder() / "atmosphere.py", arguments.scene):
        if not path.is_file():
            parser.error(f"{path} does not exist; check $MPMAP_SHARED and --scene")
    scene, rows = load_scene(arguments.scene, arguments.seed, arguments.layers), list[Row]()
    for name in arguments.programs:
        if name.startswith("sotodlib") and (reason := sotodlib_ml.unavailable()):
            print(f"{name} is left out: {reason}")
            continue
        if name.startswith("mpmap"):
            PROGRAMS[name](scene)  # loads the compiled kernels
        rows.append({"program": name, **measure(PROGRAMS[name], scene)})
    report(arguments.out, f"turbulence-{arguments.scene.stem}{'-layers' * arguments.layers}", rows)


if __name__ == "__main__":
    main()
