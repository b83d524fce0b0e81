"""Where each stream's noise model comes from: the one it was given, or one learned from the data.

Under noise "auto", a stored model is given up in the chunks whose data plainly contradict it.
`stored_noise.py` has that test.
"""

from collections import defaultdict
from collections.abc import Collection, Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from mpmap.binning.data import BinnedData, MapSpec
from mpmap.errors import InputError
from mpmap.estimators.estimator import Solution
from mpmap.io.runs.noise_file import ChunkNoise
from mpmap.noise.models import DetectorNoise
from mpmap.parallel.context import Context
from mpmap.pipeline import stored_noise
from mpmap.pipeline.left_out import reasons_for
from mpmap.pipeline.noise import Estimate, estimate_noise
from mpmap.pipeline.options import MapOptions
from mpmap.pipeline.white_noise import estimate_white_noise
from mpmap.precondition.smooth_sky import SmoothSky
from mpmap.tod.dataset import Dataset
from mpmap.tod.streams import Chunk, Stream, names_of


class NoiseSource:
    """The `streams` of a data set, each with its model. Everything is collective.

    Noise is learned for the streams that have no model, and for all if `estimate` is True. If it is
    None, noise is also learned for all if a correlated prior finds models or modes missing, and for
    the chunks whose stored model fails `test`. Filter-and-bin learns only the white levels,
    unless its caller `needs_spectra`.
    """

    def __init__(
        self,
        dataset: Dataset,
        sky: MapSpec,
        options: MapOptions,
        context: Context,
        estimate: bool | None,
        needs_spectra: bool = False,
    ) -> None:
        self._is_white = options.method == "filterbin" and not needs_spectra
        if options.method == "filterbin":  # its polynomials only stand in for a noise model
            options = replace(options, poly_order=None, poly_order_qu=None)
        self._dataset, self._sky, self._options, self._context = dataset, sky, options, context
        comm, streams = context.comm, dataset.streams
        missing = comm.total(sum(stream.noise is None for stream in streams))
        self._learns_all = bool(estimate)
        if estimate is None and options.prior == "correlated":
            modes = comm.total(any(stream.noise and stream.noise.modes for stream in streams))
            self._learns_all = bool(missing) or not modes
        self.estimated = self._learns_all or bool(missing)
        """Whether any stream's model was learned."""
        if options.modes is not None and not self.estimated:
            raise InputError("option 'modes' needs the noise to be estimated, but it is given")
        self.streams, self.left_out = streams, list(dataset.left_out)
        self.fits: list[ChunkNoise] = []
        """If `estimated`, the models of all chunks, each on one rank."""
        self.smooth_sky: SmoothSky | None = None
        self.contradicted: set[int] = set()
        """The chunks, of all ranks, whose stored model was given up."""
        self.suspects: set[int] = set()
        """The chunks that drift more than their stored model allows, unless the sky explains it."""
        uses_drifts = options.solves_for_noise and options.prior != "none"
        if estimate is None and uses_drifts and not self._learns_all:
            self.suspects = stored_noise.suspect_chunks(streams, context)
        if estimate is False and missing:
            lacking = comm.combine({s.chunk.index for s in streams if not s.noise}, set.union)
            context.progress.say(
                f"the saved noise model lacks {len(lacking):,} of {dataset.totals.chunks:,} "
                "chunks, so their noise is estimated"
            )
        checkpoints = context.checkpoints
        if self.suspects and checkpoints and (known := checkpoints.load_contradicted()):
            self._give_up(known)
        if self.estimated:
            self.learn()

    def test(self, data: BinnedData, solution: Solution, loss: float) -> bool:
        """Test the `suspects` against a solution for `streams`; if any fail, `learn` is due.

        The solution is forecast to lose the share `loss` of the sky.
        """
        if not solution.convergence.converged:  # its residuals may still hold sky
            return False
        stored = set(names_of([stream for stream in self._dataset.streams if stream.noise]))
        found = stored_noise.contradicted_chunks(data, solution, self.suspects, stored, loss)
        if found:
            self._give_up(found)
            if self._context.checkpoints is not None:
                self._context.checkpoints.save_contradicted(self.contradicted)
        return bool(found)

    def _give_up(self, chunks: set[int]) -> None:
        self.contradicted |= chunks
        self.suspects -= chunks
        self.estimated = True
        self._context.progress.say(
            f"in {len(chunks):,} of {self._dataset.totals.chunks:,} chunks the data drift far more "
            "than the stored noise model allows, so their noise is estimated; noise 'stored' "
            "would keep the model"
        )

    @cached_property
    def _estimate(self) -> Estimate:
        """Estimate every stream's noise, even if few need it, since all help to find the sky."""
        if self._is_white:
            return estimate_white_noise(self._dataset.streams, self._sky.grid, self._context)
        return estimate_noise(self._dataset.streams, self._sky, self._options, self._context)

    def learn(self) -> None:
        """Give the learned models to the streams that need them."""
        found, streams = self._estimate, self._by_name(self._dataset.streams)
        kept = {
            name: stream
            for name, stream in streams.items()
            if stream.noise and not (self._learns_all or stream.chunk.index in self.contradicted)
        }
        chosen = self._by_name(found.streams) | kept
        self.streams = [chosen[name] for name in streams if name in chosen]
        dead = [stream for name, stream in streams.items() if name not in chosen]
        self.left_out = [*self._dataset.left_out, *reasons_for(dead, found.left_out)]
        self.fits, self.smooth_sky = found.chunks, found.smooth_sky
        if self._is_white:  # that estimate fits no spectra
            kept = chosen
        if self._context.comm.total(len(kept)):
            self.fits, self.smooth_sky = self._with_kept(found.chunks, kept), None

    def _with_kept(
        self, fits: Sequence[ChunkNoise], kept: Collection[tuple[int, str]]
    ) -> list[ChunkNoise]:
        """`fits`, with the models that are in use for the chunks in which none was learned."""
        comm, streams = self._context.comm, self.streams

        def home(chunk: Chunk) -> int:
            return chunk.index % comm.size

        held: dict[int, list[tuple[Chunk, str, DetectorNoise, bool]]] = defaultdict(list)
        parcels = (
            (home(s.chunk), (s.chunk, s.detector, s.model, name in kept))
            for name, s in zip(names_of(streams), streams, strict=True)
        )
        for member in comm.post(parcels):
            held[member[0].index].append(member)
        learned = {fit.chunk.index: fit for fit in comm.post((home(f.chunk), f) for f in fits)}
        for index, members in held.items():
            chunks, detectors, models, are_kept = zip(*members, strict=True)
            if all(are_kept):
                learned[index] = _as_fit(chunks[0], detectors, models, learned.get(index))
        return [learned[index] for index in sorted(learned)]

    @staticmethod
    def _by_name(streams: Sequence[Stream]) -> dict[tuple[int, str], Stream]:
        return dict(zip(names_of(streams), streams, strict=True))


def _as_fit(
    chunk: Chunk,
    detectors: tuple[str, ...],
    models: Sequence[DetectorNoise],
    measured: ChunkNoise | None,
) -> ChunkNoise:
    """Stored `models` as a fit. It shows the `measured` spectra, or failing those the models'."""
    modes = next((model.modes for model in models if model.modes), ())  # each rank sent a copy
    rows = tuple(replace(model, modes=modes) if model.modes else model for model in models)
    if measured is not None and measured.detectors == detectors:
        return replace(measured, rows=rows)
    frequency = np.geomspace(0.5 / chunk.seconds, chunk.sample_rate / 2)
    power = np.array([row.sigma**2 + row.excess(frequency) for row in rows])
    return ChunkNoise(chunk, detectors, rows, frequency, power, np.eye(1))
