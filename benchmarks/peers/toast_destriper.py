"""TOAST's `MapMaker` with an `Offset` template and its noise prior.

The clock covers `MapMaker.apply`, with pixels and weights already stored in the observations and no
file written. An iteration runs until the tolerance is met: the test for a stall is switched off.

TOAST pins a baseline without good samples to zero, and the prior then drags its neighbours there.
On data with gaps longer than a baseline, `prior=False` can therefore give the better map.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any
from unittest import mock

import numpy as np
from numpy.typing import NDArray

from .problem import (
    MAX_ITERATIONS,
    Outcome,
    Problem,
    Scan,
    import_failure,
    require,
    silenced,
    timed,
)

if TYPE_CHECKING:
    from mpi4py.MPI import Intracomm

PRECOND_WIDTH = 20
NSIDE_SUBMAP = 16
SYNC_TYPE = "alltoallv"


def unavailable() -> str | None:
    """Say why TOAST cannot run here, or return None."""
    return import_failure("mpi4py.MPI", "toast", "toast.ops")


def run(problem: Problem, comm: Intracomm, prior: bool = True) -> Outcome:
    """Destripe and bin. Collective; every rank needs scans."""
    require(bool(problem.scans), "TOAST needs scans on every rank", comm)
    with silenced():
        data = new_data(comm)
        data.obs.extend(_observation(data, scan, problem) for scan in problem.scans)
        mapper = map_maker(problem.nside, problem.baseline, problem.tol, problem.rcond, prior)
        for product in ("map", "binmap", "hits", "cov", "rcond"):
            setattr(mapper, f"write_{product}", False)
        mapper.keep_final_products = True
        seconds, iterations = timed(lambda: solve(mapper, data), comm)
        pixels, maps = _gather_map(data, mapper.name, comm)
        data.clear()
    return Outcome(seconds, iterations, pixels, maps)


def new_data(comm: Intracomm) -> Any:
    """Make an empty `toast.Data` in which each rank holds whole observations. Collective."""
    import toast

    return toast.Data(toast.Comm(world=comm, groupsize=1))


def new_observation(
    data: Any,
    name: str,
    detectors: Sequence[str],
    quaternions: NDArray[np.float64],
    sample_rate: float,
    signal: NDArray[np.float64],
    shared: dict[str, NDArray[Any]],
) -> Any:
    """Copy a (D, N) signal in K and the `shared` columns into a `toast.Observation`.

    The detectors have (D, 4) `quaternions`, gamma 0 and no leakage. The site is nominal: no
    map-making step reads it.
    """
    import toast
    from astropy import units as u
    from astropy.table import QTable

    zeros = np.zeros(len(detectors))
    table = QTable(
        {"name": list(detectors), "quat": quaternions, "gamma": zeros * u.rad, "pol_leakage": zeros}
    )
    telescope = toast.Telescope(
        "telescope",
        focalplane=toast.Focalplane(table, sample_rate=sample_rate * u.Hz),
        site=toast.GroundSite("site", -23 * u.deg, -68 * u.deg, 5000 * u.m),
    )
    observation = toast.Observation(data.comm, telescope, signal.shape[1], name=name)
    for key, values in shared.items():
        observation.shared.create_column(key, values.shape, values.dtype)
        observation.shared[key].set(values, fromrank=0)
    observation.detdata.create("signal", units=u.K)
    observation.detdata["signal"].data[:] = signal
    observation.detdata.create("flags", dtype=np.uint8)
    return observation


def noise_model(
    detectors: Sequence[str], sample_rate: float, sigma: float, f_knee: float, alpha: float
) -> Any:
    """Express S(f) as an `AnalyticNoise`, with `sigma` in K.

    The spectrum levels off at 1e8 times its white level, near 1e-5 Hz for the usual workloads.
    It must: TOAST floors the prior's spectrum at 1e-10 of its peak.

    TOAST's estimate of the white level from this model is a little low, which softens the prior.
    A table dense near Nyquist cures that and saves iterations, but gives a worse map, because
    TOAST then truncates the prior's kernel sooner.
    """
    from astropy import units as u
    from toast.noise_sim import AnalyticNoise

    model = {
        "rate": sample_rate * u.Hz,
        "fmin": f_knee * 1e8 ** (-1 / alpha) * u.Hz,
        "fknee": f_knee * u.Hz,
        "alpha": alpha,
        "NET": sigma / np.sqrt(sample_rate) * u.K * u.s**0.5,
    }
    per_detector = {key: dict.fromkeys(detectors, value) for key, value in model.items()}
    return AnalyticNoise(detectors=list(detectors), **per_detector)


def map_maker(nside: int, baseline: float, tol: float, rcond: float, prior: bool) -> Any:
    """Configure a `MapMaker` that overwrites the signal it is applied to."""
    from astropy import units as u
    from toast import ops, templates

    attitude = ops.PointingDetectorSimple()
    binning = ops.BinMap(
        pixel_pointing=ops.PixelsHealpix(
            detector_pointing=attitude, nside=nside, nside_submap=min(NSIDE_SUBMAP, nside)
        ),
        stokes_weights=ops.StokesWeights(
            detector_pointing=attitude, mode="IQU", hwp_angle="hwp_angle"
        ),
        full_pointing=True,
        sync_type=SYNC_TYPE,
    )
    offsets = templates.Offset(
        step_time=baseline * u.s,
        noise_model=binning.noise_model,
        use_noise_prior=prior,
        good_fraction=0.0,  # the default pins half-flagged baselines too
        precond_width=PRECOND_WIDTH,
    )
    return ops.MapMaker(
        name="toast",
        binning=binning,
        template_matrix=ops.TemplateMatrix(templates=[offsets]),
        convergence=tol**2,
        iter_min=MAX_ITERATIONS,  # delays only the test for a stall
        iter_max=MAX_ITERATIONS,
        solve_rcond_threshold=rcond,
        map_rcond_threshold=rcond,
        save_cleaned=True,
        overwrite_cleaned=True,
    )


def solve(mapper: Any, data: Any) -> int:
    """Apply the map-maker and return its iteration count. Collective."""
    # TOAST only logs the count. It calls add_prior once to start, then once an iteration.
    offsets = mapper.template_matrix.templates[0]
    with (
        mock.patch.object(offsets, "add_prior", wraps=offsets.add_prior) as prior,
        _empty_baselines_allowed(),
    ):
        mapper.apply(data)
    return int(prior.call_count) - 1


@contextmanager
def _empty_baselines_allowed() -> Iterator[None]:
    """Let the banded preconditioner be factored although empty baselines put infinities in it.

    TOAST 3.0.6 raises otherwise. Its way round, precond_width=1, reaches the same map in some
    thirty times as many iterations.
    """
    import scipy.linalg

    factor = scipy.linalg.cholesky_banded

    def factor_finite(band: NDArray[np.float64], **options: Any) -> Any:
        return factor(np.where(np.isposinf(band), 1e100, band), **options)

    with mock.patch("scipy.linalg.cholesky_banded", factor_finite), np.errstate(divide="ignore"):
        yield


def _observation(data: Any, scan: Scan, problem: Problem) -> Any:
    """Store a scan under the names at which TOAST's pointing operators look for finished work."""
    excluded = scan.excluded()
    rate = problem.sample_rate
    unrotated = np.tile([0.0, 0.0, 0.0, 1.0], (len(scan.detectors), 1))
    shared: dict[str, NDArray[Any]] = {
        "times": scan.start + np.arange(scan.n_samples) / rate,
        "flags": np.zeros(scan.n_samples, np.uint8),
        "boresight_radec": np.zeros((scan.n_samples, 4)),  # must exist, but is never read
    }
    signal = np.where(excluded, 0.0, scan.signal)
    observation = new_observation(data, scan.name, scan.detectors, unrotated, rate, signal, shared)
    observation["noise_model"] = noise_model(
        scan.detectors, rate, problem.sigma, problem.f_knee, problem.alpha
    )
    detdata = observation.detdata
    detdata.create("quats", sample_shape=(4,))  # likewise
    detdata.create("pixels", dtype=np.int64)
    detdata.create("weights", sample_shape=(3,))
    detdata["flags"].data[:] = excluded
    detdata["pixels"].data[:] = np.where(excluded, -1, scan.pixels)
    detdata["weights"].data[:] = scan.weights
    return observation


def _gather_map(
    data: Any, name: str, comm: Intracomm
) -> tuple[NDArray[np.int64], NDArray[np.float64]]:
    """Join the ranks' submaps, which agree wherever they overlap. Collective."""
    sky = data[f"{name}_map"]
    submap, within = np.nonzero(data[f"{name}_cov"].data[..., 0] > 0)
    layout = sky.distribution
    local = np.asarray(layout.local_submaps, np.int64)[submap] * layout.n_pix_submap + within
    pixels, first = np.unique(np.concatenate(comm.allgather(local)), return_index=True)
    return pixels, np.concatenate(comm.allgather(sky.data[submap, within]))[first].T
