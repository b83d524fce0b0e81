"""A small field with a known sky, scanned two ways, and a view of what cleaning does to it."""

from dataclasses import replace

import healpy as hp
import numpy as np

import mpmap
from mpmap.parallel.communicator import Communicator
from mpmap.parallel.context import Context
from mpmap.parallel.progress import Progress
from mpmap.parallel.threads import Threads
from mpmap.pipeline.cleaning import clean
from mpmap.pipeline.data import Observations
from mpmap.pipeline.options import MapOptions
from mpmap.pipeline.specs import dataset_spec
from mpmap.tod.streams import read_blocks

NSIDE, RATE, N = 128, 40.0, 12_000
CENTRE = np.array([1.4, 2.0])
SKY = np.random.default_rng(7).normal(size=(3, 12 * NSIDE**2)) * [[2.0], [0.4], [0.4]]
MODEL = mpmap.OneOverF(1.0, 0.1, 2.0)


def scans(seed=0, detectors=4, noise=MODEL, sky=SKY, walk=1.0, n=N):
    """Two observations with white noise of 1, and `walk` times the drift of MODEL."""
    random, time, rows = np.random.default_rng(seed), np.arange(n) / RATE, np.arange(detectors)
    sweep, climb = 0.05 * np.sin(time / 1.9), 0.1 * (time / time[-1] - 0.5)
    offsets = 0.004 * np.array([np.cos(rows // 2 * 2.4), np.sin(rows // 2 * 2.4)])[..., None]
    made = []
    for number, track in enumerate([(sweep, climb), (climb, sweep)]):
        theta, phi = CENTRE[:, None, None] + offsets + np.array(track)[:, None]
        psi, hwp = np.pi / 2 * rows[:, None] + 0.3 * number + 0 * time, 9.3 * time % (2 * np.pi)
        i, q, u = sky[:, hp.ang2pix(NSIDE, theta, phi, nest=True)]
        signal = i + q * np.cos(2 * psi + 4 * hwp) + u * np.sin(2 * psi + 4 * hwp)
        white, steps = random.normal(size=(2, *theta.shape))
        signal += white + walk * 2 * np.pi * MODEL.f_knee / RATE * steps.cumsum(axis=1)
        angles = {"theta": theta, "phi": phi, "psi": psi, "hwp_angle": hwp}
        about = {"name": f"scan{number}", "start_time": 1000.0 * number, "sample_rate": RATE}
        made.append(mpmap.Observation(signal=signal, noise=noise, unit="K", **angles, **about))
    return made


def cut(scan, keep, **changes):
    names = ("signal", "theta", "phi", "psi", "hwp_angle")
    return replace(scan, **{name: getattr(scan, name)[..., keep] for name in names}, **changes)


def source(scan, height, fwhm, where=CENTRE):
    """A Gaussian of `fwhm` degrees, as `scan` sees it."""
    cosine = hp.ang2vec(scan.theta.ravel(), scan.phi.ravel()) @ hp.ang2vec(*where)
    angle = np.degrees(np.arccos(np.minimum(cosine, 1))).reshape(scan.theta.shape)
    return height * 0.5 ** ((2 * angle / fwhm) ** 2)


class Cleaned:
    """`signals` are by observation and detector, with NaN where they are flagged."""

    def __init__(self, observations, nside=NSIDE, comm=None, **options):
        comm, options = comm or Communicator(), MapOptions(nside, **options)
        progress = Progress(comm, loud=False)
        data = (
            observations if hasattr(observations, "dataset") else Observations(comm, observations)
        )
        context = Context(comm, progress, Threads(options.threads))
        dataset, self.about = clean(data.dataset(dataset_spec(options), comm), options, context)
        self.warnings, self.streams = progress.warnings, dataset.streams
        self.left_out = {
            (item.observation, item.detector): item.reason for item in dataset.left_out
        }
        names = [(stream.chunk.observation, stream.detector) for stream in self.streams]
        self.signals = {name: np.empty(s.chunk.samples) for name, s in zip(names, self.streams)}
        for block in read_blocks(self.streams):
            values = np.where(block.flags, np.nan, block.samples.signal)
            self.signals[names[block.stream]][block.span] = values

    @property
    def share_cut(self):
        return np.isnan(np.hstack(list(self.signals.values()))).mean()

    def left(self, originals):
        """The largest difference from the streams without faults, their levels apart."""
        named = {scan.name: scan.signal for scan in originals}
        errors = (values - named[scan][int(row)] for (scan, row), values in self.signals.items())
        return max(np.nanmax(np.abs(error - np.nanmedian(error))) for error in errors)


def map_error(result):
    """The scatter of I about the sky, where it is well observed."""
    hits = result.hits[np.isin(result.observed, result.pixels)]
    return np.std((result.maps[0] - SKY[0, result.pixels])[hits > np.median(hits) / 2])
