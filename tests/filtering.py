"""Tiny ground scans, and their filter by dense algebra that shares no code with mpmap."""

from dataclasses import replace

import numpy as np
import scipy.linalg
from dense import Dense, tiny
from scipy.interpolate import BSpline

SWEEP = 23
"""Samples from one turn to the next."""


def swept(seed=0, flagged=0.1):
    """The tiny problem, whose azimuth turns every SWEEP samples and crosses north."""
    problem, scans = tiny(seed, flagged=flagged), []
    for scan in problem.scans:
        time = np.arange(len(scan.azimuth))
        flags = scan.flags.copy()
        flags[:, 20:40] = False
        flags[:, np.isin(time % SWEEP, (0, 1, SWEEP - 1))] = False
        azimuth = (0.05 + 0.2 * np.cos(np.pi * time / SWEEP)) % (2 * np.pi)
        scans.append(replace(scan, azimuth=azimuth, flags=flags))
    return replace(problem, scans=scans)


def polynomials(order):
    def columns(scan, row):
        time = np.arange(len(scan.azimuth))
        sweeps = np.eye(time[-1] // SWEEP + 1)[time // SWEEP]
        powers = np.vander(2 * (time % SWEEP) / SWEEP - 1, order + 1)
        return (sweeps[:, :, None] * powers[:, None]).reshape(len(time), -1)

    return columns


def splines(degrees, by_direction=False):
    def columns(scan, row):
        azimuth = np.angle(np.exp(1j * scan.azimuth))
        low, width = azimuth.min(), np.ptp(azimuth)
        count = int(np.ceil(width / np.radians(degrees)))
        knots = low + width / count * np.arange(-3, count + 4)
        basis = BSpline.design_matrix(azimuth, knots, 3, extrapolate=True).toarray()
        turn = 4 * scan.hwp_angle[:, None]
        found = np.hstack([basis, basis * np.cos(turn), basis * np.sin(turn)])
        rising = (np.arange(len(azimuth)) // SWEEP % 2)[:, None]
        return np.hstack([found * rising, found * (1 - rising)]) if by_direction else found

    return columns


class DenseFilter:
    """The filter of the templates `columns` of each stream, and of the `shared` ones."""

    def __init__(self, problem, *columns, shared=(), hidden=(), stokes="IQU"):
        self.dense = dense = Dense(problem, stokes)
        self.F = np.hstack([*map(dense.per_stream, columns), *shared])
        pixels, self.d = dense.flat("pixels"), dense.flat("signal")
        fitted = ~dense.flat("flags") & (pixels >= 0) & ~np.isin(pixels, hidden)
        root = np.sqrt(fitted / dense.variance)
        inverse = scipy.linalg.pinv(root[:, None] * self.F, rtol=1e-9)
        self.fit, self.covariance = inverse * root, inverse @ inverse.T
        self.Z = np.eye(len(pixels)) - self.F @ self.fit

    def maps(self):
        return self.dense.bin(self.Z @ self.d)

    def matrix(self):
        dense = self.dense
        found = dense.covariance @ dense.P.T @ dense.W @ self.Z @ dense.P
        order = np.arange(len(found)).reshape(-1, len(dense.stokes)).T.ravel()
        return found[order][:, order]


def wave(number):
    """A user's template of two columns."""
    return lambda azimuth, hwp: np.array([np.sin(number * hwp), np.cos(hwp / number + azimuth)])


def shared_columns(problem, function, scope):
    """The columns of a template of this scope, and the owner of each pair of them."""
    streams = [(scan, f"d{row}") for scan in problem.scans for row in range(len(scan.signal))]
    owners = [
        (
            scan.name if scope in ("stream", "observation") else None,
            name if scope in ("stream", "detector") else None,
        )
        for scan, name in streams
    ]
    distinct = list(dict.fromkeys(owners))
    blocks = [
        np.kron(
            np.eye(len(distinct))[distinct.index(owner)], function(scan.azimuth, scan.hwp_angle).T
        )
        for (scan, _), owner in zip(streams, owners)
    ]
    return np.vstack(blocks), distinct
