"""Comparing noise models that callers pass as objects, between ranks and between runs.

Only numbers are compared, so a user's object needs neither `==` nor a hash, and is never pickled.
"""

import math
import zlib
from collections.abc import Sequence

import numpy as np

from mpmap._core.arrays import Array, doubles
from mpmap.errors import InputError
from mpmap.noise.models import CorrelatedNoise, OneOverF, Spectrum
from mpmap.noise.tabulation import UserSpectrum, evaluated
from mpmap.parallel.communicator import Communicator
from mpmap.tod.dataset import Dataset
from mpmap.tod.preprocess.given_noise import GivenNoise
from mpmap.tod.streams import Stream, names_of

_PROBES = 1024  # frequencies at which the ranks compare each spectrum


def check_given_noise(noise: GivenNoise, streams: Sequence[Stream], comm: Communicator) -> None:
    """Refuse a model that cannot describe the streams, or differs between ranks. Collective."""
    chunks = [stream.chunk for stream in streams]
    nyquist = comm.combine(min((c.sample_rate / 2 for c in chunks), default=math.inf), min)
    seconds = comm.combine(max((c.seconds for c in chunks), default=0.0), max)
    with comm.together():
        for stream in (stream for stream in streams if stream.noise is None):
            raise InputError(
                f"{stream.source.header.origin}: demodulated streams are decimated, so option "
                "'noise' can give their model only for method 'bin'"
            )
        summary = _summary(noise, np.geomspace(min(1 / seconds, nyquist), nyquist, _PROBES))
    names, first = comm.broadcast((noise.names, summary))
    # Processors of different kinds may round the same formula differently.
    same = first.shape == summary.shape and np.allclose(first, summary, rtol=1e-10, atol=0)
    if comm.total(names != noise.names or not same):
        raise InputError("every rank must pass the same noise model")


def _summary(noise: GivenNoise, frequency: Array) -> Array:
    """Each spectrum's white level and three moments of its correlated PSD, and any couplings."""
    found, powers = [], frequency ** np.array([[0], [2], [4]])
    for spectrum in noise.spectra():
        sigma, excess = evaluated(spectrum, frequency)
        found += [sigma, *(powers @ excess)]
    if isinstance(noise.model, CorrelatedNoise):
        try:
            found += np.ravel(np.array(noise.model.couplings, np.float64)).tolist()
        except (TypeError, ValueError):
            raise InputError("noise couplings must be an array of real numbers") from None
    return doubles(found)


def has_user_spectra(dataset: Dataset, comm: Communicator) -> bool:
    """Whether any Observation came with a user's own spectrum. Collective."""
    rows = (row for source in dataset.sources.values() for row in source.header.noise if row)
    found = any(isinstance(one, UserSpectrum) for row in rows for one in (row.own, *row.modes))
    return bool(comm.total(found))


def noise_checksum(streams: Sequence[Stream], comm: Communicator) -> int:
    """A checksum of the streams' noise models, the same on any number of ranks. Collective."""
    total = 0
    for name, stream in zip(names_of(streams), streams, strict=True):
        if (model := stream.noise) is not None:
            spectra = [_checksum(spectrum) for spectrum in (model.own, *model.modes)]
            total += zlib.crc32(ascii((name, spectra, model.couplings)).encode())
    return int(comm.sum(np.array([total], np.int64))[0])


def _checksum(spectrum: Spectrum) -> int:
    if isinstance(spectrum, OneOverF):
        values = doubles([spectrum.sigma, spectrum.f_knee, spectrum.alpha, spectrum.f_min])
    else:
        scalars = [spectrum.sigma, spectrum.sample_rate]
        values = np.concatenate([scalars, spectrum.frequency, spectrum.psd])
    return zlib.crc32(values.data)
