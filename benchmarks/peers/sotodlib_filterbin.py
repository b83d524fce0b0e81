"""Demodulated data of sotodlib's, filtered and binned by it and by mpmap.

python -m benchmarks.peers.sotodlib_filterbin
"""

import time
from typing import Any

import numpy as np
import so3g
from pixell import enmap
from sotodlib import coords, core, hwp
from sotodlib.coords import demod
from sotodlib.tod_ops.sub_polyf import subscan_polyfilter

import mpmap

ORDERS = {"dsT": 9, "demodQ": 1, "demodU": 1}
_RATE, _SWEEP = 40.0, 1200  # Hz, and samples


def simulated(detectors: int, sweeps: int) -> Any:
    """An AxisManager with drifts and white noise, cuts, the scan's directions and equal weights."""
    random, samples = np.random.default_rng(0), np.arange(sweeps * _SWEEP)
    names = [f"d{row}" for row in range(detectors)]
    tod = core.AxisManager(core.LabelAxis("dets", names), core.OffsetAxis("samps", len(samples)))
    along, both = [(0, "samps")], [(0, "dets"), (1, "samps")]
    tod.wrap("timestamps", 1750087700 + samples / _RATE, along)
    tod.wrap("hwp_angle", samples / _RATE * 2.1 * 2 * np.pi % (2 * np.pi), along)
    boresight, plane = core.AxisManager(tod.samps), core.AxisManager(tod.dets)
    boresight.wrap("az", 2 + 0.5 * np.abs(samples / _SWEEP % 2 - 1), along)
    boresight.wrap("el", 0.9 + 0.0 * samples, along).wrap("roll", 0.0 * samples, along)
    for name, reach in {"xi": 0.02, "eta": 0.02, "gamma": 1.5}.items():
        plane.wrap(name, random.uniform(-reach, reach, detectors), [(0, "dets")])
    tod.wrap("boresight", boresight).wrap("focal_plane", plane)
    tod.wrap("site", np.array(["so"])).wrap("weather", np.array(["typical"]))
    white, steps = random.normal(size=(2, detectors, len(samples)))
    hwp.demod_tod(tod.wrap("signal", (white + 0.05 * steps.cumsum(axis=1)).astype("f4"), both))
    cuts = np.repeat(random.random((detectors, len(samples) // 40)) < 0.02, 40, axis=1)
    rising = np.broadcast_to(samples // _SWEEP % 2 == 1, cuts.shape)
    masks = {"glitch_flags": cuts, "left_scan": ~rising, "right_scan": rising}
    tod.wrap("flags", core.FlagManager.for_tod(tod))
    for name, mask in (masks | {"turnarounds": np.zeros_like(cuts)}).items():
        tod.flags.wrap(name, so3g.proj.RangesMatrix.from_mask(np.array(mask)), both)
    return tod.wrap("levels", np.ones(detectors), [(0, "dets")])


def by_mpmap(tod: Any, geometry: Any) -> mpmap.MapResult:
    data = mpmap.from_sotodlib(tod, noise_field="levels")
    orders: dict[str, Any] = {"poly_order": ORDERS["dsT"], "poly_order_qu": ORDERS["demodQ"]}
    return mpmap.make_map(data, geometry=geometry, method="filterbin", clean=False, **orders)


def by_sotodlib(tod: Any, geometry: Any, method: str) -> Any:
    """`method` is "polyfit", which is least squares, or the quicker approximation "legendre"."""
    cuts = tod.flags.glitch_flags
    filtered = {
        name: subscan_polyfilter(tod, order, name, mask=cuts, method=method, in_place=False)
        for name, order in ORDERS.items()
    }
    projector = coords.P.for_tod(tod, geom=geometry, comps="QU", cuts=cuts, hwp=True, site="so")
    return demod.make_map(tod, P=projector, **filtered)["map"]


def difference(found: mpmap.MapResult, wanted: Any) -> float:
    """The rms, over that of the map, in the worst of I, Q and U."""
    theirs = np.asarray(wanted).reshape(3, -1)[:, found.pixels]
    return float(((found.maps - theirs).std(axis=1) / theirs.std(axis=1)).max())


def main() -> None:
    tod, geometry = simulated(16, 60), enmap.fullsky_geometry(res=np.radians(0.5))
    by_mpmap(tod, geometry)
    started = time.process_time()
    result = by_mpmap(tod, geometry)
    print(f"{3 * tod.signal.size:,} samples; mpmap {(fast := time.process_time() - started):.2f} s")
    for method in ("polyfit", "legendre"):
        started = time.process_time()
        off = difference(result, by_sotodlib(tod, geometry, method))
        slow = time.process_time() - started
        print(f"{method}: {slow:.2f} s, {slow / fast:.1f} times mpmap's; they differ by {off:.0e}")


if __name__ == "__main__":
    main()
