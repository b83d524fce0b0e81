"""Ground scans that TOAST simulates, and its own FilterBin on them."""

from datetime import UTC, datetime, timedelta
from typing import Any

import numpy as np
import toast
from astropy import units as u
from astropy.utils import iers
from toast import ops
from toast.instrument_sim import fake_hexagon_focalplane
from toast.schedule import GroundScan, GroundSchedule

iers.conf.auto_download = False
SITE = -22.96 * u.deg, -67.79 * u.deg, 5200 * u.m


def simulated(
    horns: int = 7,
    seconds: int = 300,
    rate: int = 10,
    throw: float = 20,
    flagged: float = 0.0,
    world: Any = None,
) -> Any:
    """A rising and a setting scan with a half-wave plate, 1/f noise and ground pickup.

    Each detector loses the share `flagged` of its samples, in stretches of one second.
    """
    plane = fake_hexagon_focalplane(
        n_pix=horns,
        width=3 * u.deg,
        sample_rate=rate * u.Hz,
        psd_net=1e-4 * u.K * u.s**0.5,
        psd_fknee=0.2 * u.Hz,
    )
    scans = []
    for number, middle in enumerate((130, 230)):
        start = datetime(2024, 3, 1, 7 * number, tzinfo=UTC)
        times = start, start + timedelta(seconds=seconds)
        angles = (angle * u.deg for angle in (0, middle - throw / 2, middle + throw / 2, 50))
        scans.append(GroundScan(f"scan{number}", *times, *angles, number, 0))
    data = toast.Data(toast.Comm(world=world))
    ops.SimGround(
        telescope=toast.Telescope("t", focalplane=plane, site=toast.GroundSite("site", *SITE)),
        schedule=GroundSchedule(scans, "site", "t", *SITE),
        hwp_angle="hwp_angle",
        hwp_rpm=6.7 * rate / 2,
        detset_key="pixel",
    ).apply(data)
    ops.DefaultNoiseModel().apply(data)
    ops.SimNoise().apply(data)
    for one in data.obs:
        for name in one.local_detectors:
            random = np.random.default_rng(plane[name]["uid"])
            one.detdata["signal"][name] += 1e-3 * np.sin(20 * one.shared["azimuth"].data)
            cuts = np.repeat(random.random(seconds + 1) < flagged, rate)
            one.detdata["flags"][name] |= cuts[: one.n_local_samples]
    return data


def binning(nside: int) -> Any:
    looks = ops.PointingDetectorSimple()
    return ops.BinMap(
        pixel_pointing=ops.PixelsHealpix(detector_pointing=looks, nside=nside),
        stokes_weights=ops.StokesWeights(
            detector_pointing=looks, mode="IQU", hwp_angle="hwp_angle"
        ),
        full_pointing=True,
    )


def kept_map(data: Any, name: str) -> Any:
    """(3, pixels) on the whole sky, of a map that an operator has kept."""
    held = data[name]
    where = held.distribution
    whole = np.zeros((where.n_submap, where.n_pix_submap, 3))
    whole[where.local_submaps] = held.data
    return whole.reshape(-1, 3).T
