"""Small TOAST data with something in every field, and TOAST's MapMaker beside mpmap's."""

import numpy as np
import toast
from toast import ops

from benchmarks.peers.toast_ground import simulated
from mpmap.interop.toast import MapMaker

PLAIN = {"clean": False, "audit": False, "subpixel": "none"}
QUIET = {f"write_{name}": False for name in ("map", "hits", "cov", "rcond")}


def scene(world=None, leakage=0.1):
    """Each bit of the flags marks other samples, and the second of all fields differs."""
    data = simulated(horns=7, seconds=60, rate=10, throw=10, world=world)
    first, second = (one.shared["boresight_radec"] for one in data.obs)
    rolled = toast.qarray.mult(first.data[::-1].copy(), [0, 0, 0.6, 0.8])  # so that they overlap
    second.set(rolled if data.comm.group_rank == 0 else None, fromrank=0)
    ops.Copy(detdata=[("signal", "signal2"), ("flags", "flags2")]).apply(data)
    for number, one in enumerate(data.obs):
        random, plane = np.random.default_rng(number), one.telescope.focalplane
        names = list(plane.detectors)

        def bits(random=random, samples=one.n_local_samples):
            return np.packbits(random.random((8, samples)) < 0.02, axis=0)[0]

        turned = toast.qarray.mult([0, 0, 0.1, 0.99**0.5], one.shared["boresight_radec"].data)
        copies = {"flags2": bits(), "boresight2": turned, "times2": one.shared["times"].data}
        for name, values in (copies | {"hwp2": 0.9 * one.shared["hwp_angle"].data}).items():
            one.shared.create_column(name, values.shape, values.dtype)
            one.shared[name].set(values if one.comm_col_rank == 0 else None, fromrank=0)
        for name in names:
            drawn = bits(), bits(), random.normal(0, 1e-3, one.n_local_samples)
            if name in one.local_detectors:
                for field, values in zip(("flags", "flags2", "signal2"), drawn):
                    one.detdata[field][name] = values
        one["gains"] = dict(zip(names, random.uniform(0.8, 1.2, len(names))))
        whole = {names[3]: 2, names[8]: 16}
        one.update_local_detector_flags({d: whole[d] for d in whole if d in one.local_detectors})
        plane.detector_data["pol_leakage"][:] = random.uniform(0, leakage, len(names))
        plane.detector_data["psd_net"] *= random.uniform(0.7, 1.4, len(names))
        plane.detector_data["band"] = ["f090"] * 6 + ["f150"] * 8
    ops.DefaultNoiseModel(noise_model="noise2").apply(data)
    return data


def copy_of(data):
    other = toast.Data(data.comm)
    other.obs = [one.duplicate(times="times") for one in data.obs]
    for one, original in zip(other.obs, data.obs):
        one.intervals[one.intervals.all_name] = original.intervals[None]  # which is lost
    return other


def binning(nside=64, looks=None, pixels=None, weights=None, **traits):
    """Each dictionary has traits of that operator."""
    pointing = ops.PointingDetectorSimple(**looks or {})
    usual = {"detector_pointing": pointing, "mode": "IQU", "hwp_angle": "hwp_angle"}
    grid = {"nside": nside, **(pixels or {})}
    grid["nside_submap"] = grid["nside"]
    return ops.BinMap(
        pixel_pointing=ops.PixelsHealpix(detector_pointing=pointing, **grid),
        stokes_weights=ops.StokesWeights(**usual | (weights or {})),
        **traits,
    )


def whole_sky(held):
    """(columns, pixels) of a PixelData."""
    where = held.distribution
    whole = np.zeros((where.n_submap, where.n_pix_submap, held.n_value))
    whole[where.local_submaps] = held.data
    return whole.reshape(-1, held.n_value).T


def run(kind, data, folder, traits, prepare=None, **options):
    """The maps that an operator keeps, by their keys. `traits` makes its traits afresh."""
    data, own = copy_of(data), {"options": PLAIN | options} if kind is MapMaker else {}
    if prepare:
        prepare(data)
    usual = {"name": "m", "output_dir": str(folder), "keep_final_products": True, **QUIET}
    folder.mkdir(exist_ok=True)
    kind(**usual | traits(), **own).apply(data)
    return {k: whole_sky(v) for k, v in data.items() if isinstance(v, toast.PixelData)}


def both(data, folder, traits, prepare=None):
    """TOAST's and mpmap's."""
    kinds = {"theirs": ops.MapMaker, "ours": MapMaker}
    return [run(kind, data, folder / name, traits, prepare) for name, kind in kinds.items()]


def apart(found, wanted, level=False):
    """The largest difference over the rms. With `level`, the mean of I does not count."""
    solved = wanted[0] != 0
    assert solved.any() and np.array_equal(found[0] != 0, solved)
    found, wanted = found[:, solved], wanted[:, solved]
    for maps in (found, wanted) * level:
        maps[0] -= maps[0].mean()
    return np.abs(found - wanted).max() / np.sqrt(np.mean(wanted**2))
