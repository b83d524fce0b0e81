"""The prior Ca^-1 on the offsets and on a higher-order basis. Other blocks have none."""

import functools
from collections.abc import Callable, Sequence

import numpy as np

from mpmap._core.arrays import Array
from mpmap.errors import InputError
from mpmap.model.baselines import Prior
from mpmap.model.linear_model import LinearModel
from mpmap.noise.bases import BasisPrior
from mpmap.noise.filters import inverse_noise
from mpmap.noise.models import DetectorNoise, Spectrum
from mpmap.parallel.chunks import ChunkGroups
from mpmap.parallel.context import Context
from mpmap.tod.streams import Stream, by_chunk

Operator = Callable[[Array, Array], None]


def chunk_groups(streams: Sequence[Stream], prior: Prior, context: Context) -> ChunkGroups | None:
    """The ranks that share each chunk's modes; None if detectors are independent. Collective."""
    if prior != "correlated":
        return None
    chunks = {streams[rows[0]].chunk: rows for rows in by_chunk(streams)}
    groups = ChunkGroups([chunk.index for chunk in chunks], context.comm)
    # The variance over a chunk's streams of two numbers that describe the modes must be zero.
    moments = {}
    for chunk, rows in chunks.items():
        describe = functools.cache(_describe_modes)
        found = [describe(streams[i].model.modes, chunk.sample_rate) for i in rows]
        moments[chunk.index] = np.array([[np.ones(2), x, x * x] for x in found]).sum(axis=0)
    groups.sum(moments)
    with context.comm.together():
        for chunk in chunks:
            count, first, second = moments[chunk.index]
            if (second * count - first**2 > 1e-10 * second * count).any():
                raise InputError(
                    f"the noise models of observation {chunk.observation} differ in their shared "
                    "modes; every detector must have the same ones"
                )
    with_modes = context.comm.total(any(stream.model.modes for stream in streams))
    return groups if with_modes else None


def _describe_modes(modes: tuple[Spectrum, ...], rate: float) -> Array:
    frequency = np.array([1e-4, 1e-2]) * rate
    power = sum((j + 1) * np.log(mode.excess(frequency) + 1e-300) for j, mode in enumerate(modes))
    return np.array([len(modes), np.sum(power)])


def make_prior(
    model: LinearModel, groups: ChunkGroups | None, bases: Sequence[BasisPrior]
) -> Operator:
    """The operator that writes Ca^-1 a. Collective."""
    if model.blocks.offsets.prior == "none":
        return lambda a, out: out.fill(0.0)
    if model.blocks.basis is not None:
        return functools.partial(_apply_to_basis, bases, model)
    noise = inverse_noise(model.baselines.layout, groups, model.data.context.threads)

    def apply(a: Array, out: Array) -> None:
        noise.apply(a, out)
        out[model.start :] = 0.0

    return apply


def basis_priors(model: LinearModel) -> list[BasisPrior]:
    """Each stream's prior on its higher-order basis; empty if there is no basis or no prior."""
    baselines, basis = model.baselines, model.blocks.basis
    if basis is None or basis.offsets.prior == "none":
        return []

    @functools.cache
    def prior(noise: DetectorNoise, rate: float, length: int, count: int) -> BasisPrior:
        return BasisPrior(noise, rate, basis.functions(length), count, basis.offsets.periodic)

    return [
        prior(stream.model, stream.chunk.sample_rate, length, baselines.layout.length(s))
        for s, (stream, length) in enumerate(zip(baselines.streams, baselines.lengths, strict=True))
    ]


def _apply_to_basis(priors: Sequence[BasisPrior], model: LinearModel, a: Array, out: Array) -> None:
    assert model.blocks.basis is not None
    out.fill(0.0)
    for s, prior in enumerate(priors):
        constant, others = model.baselines.layout.span(s), model.span(s, model.blocks.basis)
        level = a[constant]
        weighted = prior.apply(np.column_stack([level, a[others].reshape(len(level), -1)]))
        out[constant], out[others] = weighted[:, 0], weighted[:, 1:].ravel()
