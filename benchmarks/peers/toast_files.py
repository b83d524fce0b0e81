"""TOAST's whole job, from HDF5 files to FITS maps, and a writer for its input.

    mpiexec -n 2 python -m benchmarks.peers.toast_files FOLDER --nside 512 --out DIR

loads FOLDER, expands the pointing and destripes, by default with 1 s offsets under the noise prior
and to a squared residual of 1e-12. DIR receives toast_map.fits, toast_binmap.fits, toast_hits.fits,
toast_cov.fits and toast_rcond.fits: full-sky, NESTED, single precision, zero where unsolved. The
only output is the line `iterations: N`.

The settings are those of `toast_destriper`. Each rank loads whole observations, so there must be
no more ranks than files, and it loads only the fields that map-making reads.
"""

from __future__ import annotations

import argparse
import traceback
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from . import toast_destriper
from .problem import silenced, timed

if TYPE_CHECKING:
    from mpi4py.MPI import Intracomm


@dataclass(frozen=True)
class Recording:
    """One observation of D detectors and N samples, as a telescope would record it."""

    name: str
    times: NDArray[np.float64]  # (N,), Unix seconds
    boresight: NDArray[np.float64]  # (N, 4), boresight to sky, scalar last
    hwp_angle: NDArray[np.float64]  # (N,), radians
    azimuth: NDArray[np.float64]  # (N,), radians
    flags: NDArray[np.uint8] | NDArray[np.bool_] | None  # (N,) or (D, N); its bits, or True = bad
    signal: NDArray[np.float64]  # (D, N), K


def write(
    folder: str | Path,
    recordings: Iterable[Recording],
    *,
    detectors: Sequence[str],
    quaternions: NDArray[np.float64],
    sample_rate: float,
    sigma: float,
    f_knee: float,
    alpha: float,
) -> None:
    """Have TOAST write one uncompressed `<name>.h5` per recording. Serial.

    `quaternions` (D, 4) turn each detector into the boresight frame and hold its polarisation
    angle. `sigma` is the white noise per sample in K. From a generator, only one recording is in
    memory at a time.
    """
    from mpi4py import MPI
    from toast import ops

    for recording in recordings:
        flags = np.zeros(len(recording.times)) if recording.flags is None else recording.flags
        flags = np.asarray(flags, np.uint8)
        shared = {
            "times": recording.times,
            "boresight_radec": recording.boresight,
            "hwp_angle": np.mod(recording.hwp_angle, 2 * np.pi),
            "azimuth": recording.azimuth,
            "flags": flags if flags.ndim == 1 else np.zeros_like(flags[0]),
        }
        with silenced():
            data = toast_destriper.new_data(MPI.COMM_SELF)
            observation = toast_destriper.new_observation(
                data, recording.name, detectors, quaternions, sample_rate, recording.signal, shared
            )
            observation["noise_model"] = toast_destriper.noise_model(
                detectors, sample_rate, sigma, f_knee, alpha
            )
            if flags.ndim == 2:
                observation.detdata["flags"].data[:] = flags
            # TOAST 3.0.6 cannot load a file of its own that has no plain metadata.
            observation["origin"] = "mpmap benchmarks"
            data.obs.append(observation)
            ops.SaveHDF5(volume=str(folder), volume_index=None).apply(data)
            data.clear()


def make_maps(folder: Path, out: Path, mapper: Any, comm: Intracomm) -> int:
    """Map the files in `folder` into `out` and return the iteration count. Collective."""
    from toast import ops

    out.mkdir(parents=True, exist_ok=True)
    data = toast_destriper.new_data(comm)
    ops.LoadHDF5(
        volume=str(folder),
        volume_index=None,
        meta=["noise_model"],
        shared=["times", "flags", "boresight_radec", "hwp_angle"],
    ).apply(data)
    mapper.output_dir = str(out)
    return timed(lambda: toast_destriper.solve(mapper, data), comm)[1]


def main() -> None:
    """Run the job on all ranks."""
    parser = argparse.ArgumentParser(description="Destripe a folder of HDF5 files with TOAST.")
    parser.add_argument("folder", type=Path, help="observations written by TOAST")
    parser.add_argument("--nside", type=int, required=True, help="HEALPix resolution")
    parser.add_argument("--out", type=Path, required=True, help="folder for the FITS maps")
    parser.add_argument("--rcond", type=float, default=1e-3, help="pixel cut (default %(default)s)")
    parser.add_argument("--baseline", type=float, default=1.0, help="seconds (default %(default)s)")
    parser.add_argument("--tol", type=float, default=1e-6, help="plain norm (default %(default)s)")
    parser.add_argument("--no-prior", action="store_true", help="leave out the noise prior")
    parser.add_argument("--map-only", action="store_true", help="write toast_map.fits alone")
    args = parser.parse_args()
    if reason := toast_destriper.unavailable():
        parser.error(reason)

    from mpi4py import MPI

    comm = MPI.COMM_WORLD
    if (files := len(list(args.folder.rglob("*.h5")))) < comm.size:
        parser.error(f"each rank needs a file, and {args.folder} has {files} for {comm.size}")
    try:
        with silenced():
            mapper = toast_destriper.map_maker(
                args.nside, args.baseline, args.tol, args.rcond, prior=not args.no_prior
            )
            for product in ("binmap", "hits", "cov", "rcond"):
                setattr(mapper, f"write_{product}", not args.map_only)
            iterations = make_maps(args.folder, args.out, mapper, comm)
    except Exception:  # TOAST's own guard reports on the standard output, which is discarded
        traceback.print_exc()
        comm.Abort(1)
    if comm.rank == 0:
        print(f"iterations: {iterations}")


if __name__ == "__main__":
    main()
