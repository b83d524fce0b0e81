"""pysanepic's maximum-likelihood map-maker, on one process.

The clock covers `make_maps`, with its kernels compiled and the weights already turned into angles.

pysanepic iterates on full-sky vectors. To spare it that cost on a small field, the observed pixels
are renumbered onto the smallest HEALPix grid that holds them, which leaves the solution unchanged.
It solves Q and U only in pixels with four hits or more, so it may return fewer than the others.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from .problem import MAX_ITERATIONS, Outcome, Problem, import_failure, timed

if TYPE_CHECKING:
    from mpi4py.MPI import Intracomm

TUNING: dict[str, object] = {
    "preconditioner": "block",
    "fft_dtype": np.float32,
    "flag_method": "offset",
}

_WARM_UP_SAMPLES = 4096


def unavailable() -> str | None:
    """Say why pysanepic cannot run here, or return None."""
    return import_failure("pysanepic")


def run(problem: Problem, comm: Intracomm | None, padding: float = 200.0) -> Outcome:
    """Solve for the map, with `padding` seconds added at both ends of each scan. Serial."""
    import pysanepic

    if comm is not None and comm.size > 1:
        raise ValueError(f"the pysanepic adapter is serial, but was given {comm.size} ranks")
    observed = _observed_pixels(problem)
    nside = math.ceil(math.sqrt(len(observed) / 12))
    settings = pysanepic.GLSParameters(
        chunk_s=max(scan.n_samples for scan in problem.scans) / problem.sample_rate,
        pad_s=padding,
        # Without padding the monopole can be a null mode, and the coarse level is then singular.
        coarse_nside=0 if padding else None,
        min_pol_rcond=problem.rcond,
        tol=problem.tol**2,
        maxiter=MAX_ITERATIONS,
        **TUNING,
    )
    streams = list(_streams(problem, observed, nside))
    make_maps = partial(pysanepic.make_maps, nside=nside, coordinates="C", nthreads=1)
    make_maps([_opening(streams[0])], params=replace(settings, maxiter=1))  # compiles the kernels
    seconds, result = timed(lambda: make_maps(streams, params=settings), comm)
    maps = result.maps[:, : len(observed)]
    solved = (maps > -1e30).all(axis=0)  # it keeps I, with UNSEEN in Q and U, where we cut
    return Outcome(seconds, result.iterations, observed[solved], maps[:, solved])


def _observed_pixels(problem: Problem) -> NDArray[np.int64]:
    seen = np.zeros(12 * problem.nside**2, bool)
    for scan in problem.scans:
        seen[scan.pixels[~scan.excluded()]] = True
    return np.flatnonzero(seen)


def _streams(problem: Problem, observed: NDArray[np.int64], nside: int) -> Iterator[Any]:
    """Yield one `DetectorData` per scan and detector, its pixels numbered as in `observed`."""
    import pysanepic

    net = 1e6 * problem.sigma / math.sqrt(problem.sample_rate)  # it expects K, and uK sqrt(s)
    noise = pysanepic.OneOverFNoise(net_ukrts=net, fknee_hz=problem.f_knee, alpha=problem.alpha)
    for scan in problem.scans:
        rows = zip(scan.signal, scan.pixels, scan.weights, scan.excluded(), strict=True)
        for signal, pixels, weights, excluded in rows:
            labels = np.where(excluded, 0, np.searchsorted(observed, pixels)).astype(np.int32)
            psi = np.where(excluded, 0.0, np.arctan2(weights[:, 2], weights[:, 1]) / 2)
            yield pysanepic.DetectorData(
                tod=signal.copy(),
                pointing=pysanepic.Pointing(psi=psi, coordinates="C", pix=labels, nside=nside),
                sampling_rate_hz=problem.sample_rate,
                noise=noise,
                pol_efficiency=_efficiency(weights[~excluded]),
                flags=excluded if excluded.any() else None,
            )


def _efficiency(weights: NDArray[np.float64]) -> float:
    """Find eta in (N, 3) weights of the only form it knows: 1, eta cos 2psi, eta sin 2psi."""
    if len(weights) == 0:
        return 1.0
    eta = np.hypot(weights[:, 1], weights[:, 2])
    if not (np.allclose(weights[:, 0], 1) and np.allclose(eta, eta[0])):
        raise ValueError("pysanepic needs I weights of 1 and one efficiency per detector")
    return float(eta[0])


def _opening(stream: Any) -> Any:
    """Take the first samples of a `DetectorData`, without their flags."""
    part = slice(_WARM_UP_SAMPLES)
    whole = stream.pointing
    pointing = replace(whole, psi=whole.psi[part], pix=whole.pix[part])
    return replace(stream, tod=np.nan_to_num(stream.tod[part]), pointing=pointing, flags=None)
