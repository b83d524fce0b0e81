"""The tiny problem with directions in place of pixel numbers, and dense algebra with slopes."""

from dataclasses import dataclass, replace

import healpy
import numpy as np
import scipy.linalg
from dense import DEGENERATE, NSIDE, Dense, Scan, template_columns, tiny

FINE = 2**29
SIDE = FINE // NSIDE
CENTRAL, GRAZING, WOBBLING = 20, 21, 22
"""Pixels that one track crosses: through the middle, near an edge, and not quite straight."""


def places(theta, phi):
    """(..., 2): where in their pixels directions lie, from healpy's finest pixels."""
    x, y, _ = healpy.pix2xyf(FINE, healpy.ang2pix(FINE, theta, phi, nest=True), nest=True)
    return (np.stack([x, y], -1) % SIDE + 0.5) / SIDE - 0.5


def directions(pixels, where):
    """The inverse of `places`."""
    x, y, face = healpy.pix2xyf(NSIDE, pixels, nest=True)
    dx, dy = np.moveaxis((where + 0.5) * SIDE, -1, 0).astype(np.int64)
    fine = healpy.xyf2pix(FINE, x * SIDE + dx, y * SIDE + dy, face, nest=True)
    return healpy.pix2ang(FINE, fine, nest=True)


@dataclass(frozen=True)
class PointedScan(Scan):
    theta: np.ndarray
    phi: np.ndarray
    psi: np.ndarray

    def observation(self, rows=slice(None), correlated=False, **changes):
        angles = {key: getattr(self, key)[rows] for key in ("theta", "phi", "psi")}
        return super().observation(rows, correlated, pixels=None, weights=None, **angles | changes)


def pointed(seed=0, shapes=((3, 137), (4, 84)), flagged=0.1):
    random, problem, scans = np.random.default_rng(seed), tiny(seed, shapes, flagged), []
    for scan in problem.scans:
        pixels, flags = np.maximum(scan.pixels, 0), scan.flags | (scan.pixels < 0)
        where = random.uniform(-0.49, 0.49, (*pixels.shape, 2))
        if not scans:
            along = np.linspace(-0.45, 0.45, 12)
            tracks = {
                CENTRAL: (along, 0.6 * along),
                GRAZING: (0.4 + 0.1 * along, along),
                WOBBLING: (along, 0.3 + 0.03 * np.cos(2.1 * np.arange(12))),
            }
            for k, (pixel, track) in enumerate(tracks.items()):
                span = slice(12 + 15 * k, 24 + 15 * k)
                pixels[0, span], where[0, span], flags[0, span] = pixel, np.transpose(track), False
        chi = np.where(pixels == DEGENERATE, 0.3, random.uniform(0, np.pi, pixels.shape))
        weights = np.stack([chi**0, np.cos(2 * chi), np.sin(2 * chi)], -1)
        theta, phi = directions(pixels, where)
        made = vars(scan) | {"pixels": pixels, "weights": weights, "flags": flags}
        made |= {"theta": theta, "phi": phi, "psi": (chi - 2 * scan.hwp_angle) % np.pi}
        made["hwp_angle"] = scan.hwp_angle % (2 * np.pi)
        scans.append(PointedScan(**made))
    return replace(problem, scans=scans).with_signal(
        lambda s: (
            np.einsum("dtc,cdt->dt", s.weights, problem.sky[:, s.pixels])
            + places(s.theta, s.phi) @ [0.8, -0.5]
            + random.normal(size=s.pixels.shape)
            + 0.3 * random.normal(size=s.pixels.shape).cumsum(axis=1)
        )
    )


class Sloped(Dense):
    """P has a further column for each slope that a pixel's samples determine.

    If `curved` is a number, it has curvatures too, under a prior of that share of their weight.
    """

    def __init__(self, problem, stokes="IQU", hidden=(), curved=None):
        super().__init__(problem, stokes, hidden)
        where, pixels = places(self.flat("theta"), self.flat("phi")), self.flat("pixels")
        if curved is not None:
            x, y = where.T
            bends = np.c_[x * x - 1 / 12, y * y - 1 / 12, x * y] * np.sqrt([15, 15, 12])
            where = np.c_[where, bends]
        weight, self.width = np.diag(self.W), self.P.shape[1]
        solved, mapped, self.slopes = [self.P], [True] * self.width, {}
        priors = [np.zeros((self.width, self.width))]
        held = np.diag([0, 0, *[(curved or 0) / 12] * (where.shape[1] - 2)])
        for pixel, flat in zip(self.pixels, np.hsplit(self.P, len(self.pixels))):
            inside = self.good & (pixels == pixel)
            ramps = where * inside[:, None]
            left = ramps - flat @ np.linalg.solve(flat.T @ self.W @ flat, flat.T @ self.W @ ramps)
            spreads, axes = np.linalg.eigh(left.T @ self.W @ left / weight[inside].sum() + held)
            axes = axes[:, spreads > 1e-5]
            priors.append(weight[inside].sum() * axes.T @ held @ axes)
            found, before = list((ramps @ axes).T), self.variances(flat)
            quiet = [
                all(self.variances(flat, column, last=prior)[:-1] <= 2 * before)
                for column, prior in zip(found, np.diag(priors[-1]))
            ]
            solved, mapped = solved + found, mapped + quiet
            self.slopes[pixel] = len(found), sum(quiet)
        self.P, self.sky_prior = np.column_stack(solved), scipy.linalg.block_diag(*priors)
        normal = self.P.T @ self.W @ self.P + self.sky_prior
        self.covariance = np.linalg.inv(normal)
        self.mapped, self.to_mapped = self.P[:, mapped], normal[mapped]
        self.map_covariance = np.linalg.inv(self.to_mapped[:, mapped])

    def variances(self, *columns, last=0.0):
        """With a prior of weight `last` on the last column."""
        P = np.column_stack(columns)
        normal = P.T @ self.W @ P
        normal[-1, -1] += last
        return np.diag(np.linalg.inv(normal))

    def shaped(self, vector, centred=True):
        """The map of a solution: its samples, fitted again without the noisy slopes."""
        refitted = self.map_covariance @ self.to_mapped @ vector
        return super().shaped(refitted[: self.width], centred)


def templates(dense):
    """Three bins of azimuth and two harmonics of the HWP, for each stream."""
    return dense.per_stream(template_columns)


TEMPLATES = {"ground_bins": 3, "hwp_harmonics": (1, 3)}
