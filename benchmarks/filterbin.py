"""Processor time of filter-and-bin and of its observation matrix, against TOAST's FilterBin.

python -m benchmarks.filterbin [map|matrix ...]

Both programs start from TOAST's data in memory and compute the pointing. Maps stay in memory, and
matrices are written. mpmap's time is that of a second call, since the first loads its kernels.
"""

import sys
import tempfile
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from astropy import units as u
from toast import ops
from toast.ops.filterbin import combine_observation_matrix
from toast.ops.obsmat import ObsMat

import mpmap
from benchmarks.peers.toast_ground import binning, kept_map, simulated
from mpmap.interop.toast_filterbin import filter_options

_BINS = {"ground_filter_bin_width": 0.7 * u.deg, "split_ground_template": True}
FILTERS: dict[str, dict[str, Any]] = {
    "degree 3": {"poly_filter_order": 3},
    "degree 9, ground bins": {"poly_filter_order": 9, **_BINS},
}
SCENES: dict[str, dict[str, Any]] = {
    "map": {"horns": 19, "seconds": 1800, "rate": 40, "throw": 40},
    "matrix": {"horns": 1, "seconds": 400, "rate": 10, "throw": 40},
}
NSIDES = {"map": 256, "matrix": 64}
_FLAGGED = 0.02  # of each detector, so that no two share a fit
_UNWRITTEN = dict.fromkeys(("write_map", "write_hits", "write_cov", "write_rcond"), False)


def _timed(work: Callable[[], Any]) -> tuple[float, Any]:
    started = time.process_time()
    found = work()
    return time.process_time() - started, found


def compare(product: str, data: Any, traits: dict[str, Any], folder: Path) -> tuple[float, ...]:
    """The seconds of TOAST and of mpmap, and their largest difference over the largest value."""
    nside, is_matrix = NSIDES[product], product == "matrix"
    output = {"output_dir": str(folder), "write_obs_matrix": is_matrix, **_UNWRITTEN}
    theirs = ops.FilterBin(
        name="toast", binning=binning(nside), keep_final_products=True, **output, **traits
    )
    written: dict[str, Any] = {
        "out": folder / "ours",
        "save_matrix": True,
        "overwrite": True,
        "partial": True,
    }

    def ours() -> mpmap.MapResult:
        options = filter_options(theirs, data) | (written if is_matrix else {})
        return mpmap.make_map(mpmap.from_toast(data), nside, **options)

    ours()
    seconds, result = _timed(ours)
    signals = [one.detdata["signal"].data.copy() for one in data.obs]
    slow = _timed(partial(theirs.apply, data))[0]
    found, wanted = result.maps, kept_map(data, "toast_filtered_map")[:, result.pixels]
    if is_matrix:
        paths = (
            folder / "ours/obs_matrix.npz",
            combine_observation_matrix(str(folder / "toast_obs_matrix")),
        )
        found, wanted = (ObsMat(str(path)).matrix for path in paths)
    ops.Delete(detdata=["pixels", "weights", "quats"], meta=list(data.keys())).apply(data)
    for one, signal in zip(data.obs, signals, strict=True):
        one.detdata["signal"].data[:] = signal
    return slow, seconds, np.abs(found - wanted).max() / np.abs(wanted).max()


def main(*products: str) -> None:
    for product in products or SCENES:
        data = simulated(**SCENES[product], flagged=_FLAGGED)
        samples = sum(one.detdata["signal"].data.size for one in data.obs)
        print(f"{product}: {samples:,} samples, nside {NSIDES[product]}")
        for name, traits in FILTERS.items():
            with tempfile.TemporaryDirectory() as folder:
                slow, fast, off = compare(product, data, traits, Path(folder))
            print(
                f"  {name:28}TOAST {slow:6.2f} s, mpmap {fast:5.3f} s, {slow / fast:5.1f} times "
                f"faster; they differ by {off:.0e}",
                flush=True,
            )


if __name__ == "__main__":
    main(*sys.argv[1:])
