"""From a data set to maps: choose the noise model, set the method up, solve, and bin the splits."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from mpmap._core.arrays import Array
from mpmap._core.fitted import Fitted
from mpmap._core.names import split_stem
from mpmap._core.settings import build
from mpmap.binning.data import BinnedData, MapSpec, bin_views, require_pixels
from mpmap.binning.view import View
from mpmap.errors import InputError
from mpmap.estimators.deprojection import Flattening, Polynomials
from mpmap.estimators.destripe import Destriper
from mpmap.estimators.estimator import Estimator, Solution
from mpmap.parallel.context import Context
from mpmap.parallel.pixels import PixelSpace
from mpmap.pipeline import memory
from mpmap.pipeline.bands import require_every_band, separate_bands
from mpmap.pipeline.choice import choose, with_slopes
from mpmap.pipeline.flips import measure_noise
from mpmap.pipeline.noise_source import NoiseSource
from mpmap.pipeline.options import MapOptions
from mpmap.pipeline.problem import ESTIMATORS, checked_templates, offsets_of, problem_of
from mpmap.pipeline.results import HeldMap, ResultBuilder, of_bands
from mpmap.pipeline.transfer import measure_transfer
from mpmap.pixels.healpix.grid import Healpix
from mpmap.pixels.layers import bands_in, layered
from mpmap.pixels.noise_spectrum import NoiseSpectrum
from mpmap.pixels.transfer import TransferFunction
from mpmap.pointing.mask import Mask
from mpmap.result import MapResult
from mpmap.tod import splits
from mpmap.tod.dataset import Dataset
from mpmap.tod.selection import LeftOut
from mpmap.tod.streams import NoiseTimestream, SampleBlock, Stream

_UNCONSTRAINED = "flagged, masked or in cut pixels"


@dataclass(frozen=True)
class Outcome:
    result: MapResult
    """This rank's share: the NESTED pixels that it owns, and the detectors that it left out."""
    solution: Solution
    means: Callable[[Stream], Array]
    """What was taken from each Stokes parameter of a stream's sky, and so counts as its noise."""


def skies(
    dataset: Dataset, options: MapOptions, mask: Mask | None, context: Context
) -> tuple[MapSpec, MapSpec]:
    """The sky that is mapped, and the one against which the noise is solved. Collective."""
    bands = separate_bands(dataset, options, context.comm)
    mapped = MapSpec(layered(dataset.grid, bands), dataset.stokes, options.rcond)
    if options.mask_field is not None:
        mask = Mask.with_field(mask, options.mask_field)
    if mask is not None:
        if options.method in ("bin", "filter"):
            raise InputError(
                f"a mask needs method 'destripe', 'ml' or 'filterbin', not '{options.method}'"
            )
        if options.centre and mask.grid.frame == "C" and not isinstance(mask.grid, Healpix):
            raise InputError(
                "with option 'centre', a CAR mask in frame C could lie on the sky or about the "
                "centre; give the first in HEALPix, and the second as an array"
            )
        mask = _usable_mask(mask, dataset, context)
    grid = (
        Healpix(options.destripe_nside, dataset.frame) if options.destripe_nside else dataset.grid
    )
    solves = options.solves_for_noise and options.prior != "none"
    find_bright = solves and options.subpixel != "none"
    solved = replace(mapped, grid=layered(grid, bands), mask=mask, find_bright=find_bright)
    cut = options.destripe_rcond
    return mapped, solved if cut is None else replace(solved, rcond=cut)


def _usable_mask(mask: Mask, dataset: Dataset, context: Context) -> Mask:
    frame = mask.grid.frame or dataset.frame
    headers = [stream.source.header for stream in dataset.streams]
    with context.comm.together():
        for header in headers if frame != dataset.frame else ():
            if not header.rotatable:
                raise InputError(
                    f"{header.origin}: its pointing cannot be rotated to the mask's frame, {frame}"
                )
    coarsest = min((header.nside for header in headers if header.nside), default=2**29)
    coarsest = context.comm.combine(coarsest, min)
    if coarsest < 2**29 and not isinstance(mask.grid, Healpix):
        raise InputError("pointing in HEALPix pixel numbers cannot be looked up in a CAR mask")
    return replace(mask, grid=replace(mask.grid, frame=frame)).coarsened(coarsest)


class Mapper:
    """The set-up of one data set, which serves any number of signals. Everything is collective.

    `estimate` and `needs_spectra` are as in `NoiseSource`. The attribute `options` has each `auto`
    replaced by a choice. With `needs_offsets`, method `auto` always becomes the destriper.
    """

    def __init__(
        self,
        dataset: Dataset,
        options: MapOptions,
        context: Context,
        mask: Mask | None = None,
        estimate: bool | None = None,
        needs_offsets: bool = False,
        needs_spectra: bool = False,
    ) -> None:
        self.dataset, self.context = dataset, context
        with context.comm.together():
            memory.check_fits((stream.chunk for stream in dataset.streams), options)
        self.sky, self._solved_sky = skies(dataset, options, mask, context)
        self._splits = splits.splits_of(
            dataset, options.split, options.detector_sets, options.pair_difference, context.comm
        )
        self._parts = [part for split in self._splits for part in split.parts]
        self.noise = NoiseSource(
            dataset, self._solved_sky, options, context, estimate, needs_spectra
        )
        self._set_up(options, needs_offsets)
        self._own_solution: Solution | None = None
        """The solution for the streams' own signals, if testing the stored noise found it."""
        while self.noise.suspects and self._own_solution is None:
            self._own_solution = self.estimator.solve("map")
            if self.noise.test(self.estimator.binned_data, self._own_solution, self.choice.loss):
                self._own_solution = None
                del self.estimator  # before the next takes its memory
                self.noise.learn()
                self._set_up(options, needs_offsets)
        self.zero_mean = self.estimator.undetermined_means()
        self._flattened = None if options.flatten == "auto" else options.flatten
        if self._flattened and _polynomials(self.estimator.binned_data) is None:
            raise InputError(
                "option 'flatten' needs a map of I on a patch, of radius 53 degrees at most"
            )

    def _set_up(self, options: MapOptions, needs_offsets: bool) -> None:
        """Choose what `options` leave to auto, and make the estimator, for the present noise."""
        context, noise = self.context, self.noise
        self.streams, self.left_out = noise.streams, noise.left_out
        self.fits, self.estimated = noise.fits, noise.estimated
        with context.progress.stage("set-up"):
            self.choice = choose(
                self.streams, self._solved_sky, options, context.comm, needs_offsets
            )
        self.options = options = self.choice.options
        self.sky = with_slopes(self.sky, options, self.choice.curvature_prior)
        sky = with_slopes(self._solved_sky, options, self.choice.curvature_prior)
        make = ESTIMATORS[options.method]
        if (options.method, options.prior) == ("destripe", "correlated"):
            make = partial(Destriper, smooth_sky=noise.smooth_sky)
        self.estimator = make(problem_of(self.streams, sky, options, context))
        require_every_band(self.estimator.binned_data)
        self.estimator.check()

    @property
    def bins_again(self) -> bool:
        """Whether the map is binned on another sky than the noise is solved against."""
        return self._differs(self.estimator.binned_data.sky)

    def is_flattened(self, own: Solution | None = None) -> bool:
        """Whether maps lose their gradient and curvature, which is the same for all signals.

        Under `auto`, the noise model and the streams' `own` map must agree that these are noise.
        The model cannot know how bright the sky is, nor the map whether its gradient is sky.
        """
        if self._flattened is None:
            options = self.options
            modes = self.context.comm.total(any(stream.model.modes for stream in self.streams))
            # With flat pixels, the steps of a gradient give it far more weight than its drift does.
            possible = modes and options.prior != "none" and options.subpixel == "linear"
            with self.context.progress.stage("set-up"):
                polynomials = _polynomials(self.estimator.binned_data) if possible else None
                self._flattened = polynomials is not None and self._are_noise(polynomials, own)
        return self._flattened

    def _are_noise(self, polynomials: Polynomials, own: Solution | None) -> bool:
        data, prior = self.estimator.binned_data, offsets_of(self.options).prior

        def dominate(solution: Solution) -> bool:
            return polynomials.dominate(data.pixel_sums.covariance.pixel_means(solution.maps)[:, 0])

        if own is None:  # the cheaper question comes first
            return polynomials.are_poorly_constrained(data, prior) and dominate(
                self._own_solution or self.estimator.solve("map")
            )
        return dominate(own) and polynomials.are_poorly_constrained(data, prior)

    @cached_property
    def _flattening(self) -> Flattening:
        polynomials = _polynomials(data := self.estimator.binned_data)
        assert polynomials is not None
        with self.context.progress.stage("set-up"):
            return Flattening(polynomials, data)

    @property
    def _builder(self) -> ResultBuilder:
        flattened, comm = self.is_flattened(), self.context.comm
        return ResultBuilder(self.dataset, self.options, self.zero_mean, flattened, comm)

    def solve(self, signals: Sequence[Array] | None = None, deferred: bool = False) -> Outcome:
        """Map the streams' own signals, or other `signals`, one for each of `streams`.

        `deferred` is as in `ResultBuilder.of`.
        """
        if signals is None and self._own_solution is not None:
            solution, self._own_solution = self._own_solution, None
        else:
            solution = self.estimator.solve("map", signals)
        if self.is_flattened(solution if signals is None else None):
            solution = self._flattening(solution)
        joint = self._parts if self.options.split_solve == "joint" else []
        whole, *others = self._bin(self.estimator, solution, signals, joint, None)
        if not joint:
            others = [
                self._solve_part(part, signals, whole.pixel_sums.space) for part in self._parts
            ]
        share, means = self._share(whole, others, deferred)
        lost = self.estimator.unconstrained_streams()
        result = replace(
            share,
            left_out=(*self.left_out, *(LeftOut.of(stream, _UNCONSTRAINED) for stream in lost)),
            fitted=solution.fitted(),
            stages=self.context.progress.summary(),
        )
        sky = self.sky  # so that the outcome does not hold the whole set-up
        return Outcome(result, solution, lambda stream: means[sky.layer_of(stream)])

    def _share(
        self, whole: HeldMap, others: Sequence[HeldMap], deferred: bool
    ) -> tuple[MapResult, Sequence[Array]]:
        """This rank's share of the maps of all bands and parts, and each band's means."""
        grid, found = self.sky.grid, []
        for layer, band in enumerate(bands_in(grid) or [""]):
            own, *held = (one.in_layer(grid, layer) for one in (whole, *others))
            parts = {part.name: one for part, one in zip(self._parts, held, strict=True)}
            labels = {"band": band} if band else {}
            found.append(self._builder.with_splits(own, parts, self._splits, labels, deferred))
        shares, means = zip(*found, strict=True)
        return of_bands(shares) if bands_in(grid) else shares[0], means

    def test_for(self, templates: Any) -> tuple[Fitted, ...]:
        """How much of each of these further templates the residuals hold."""
        solved = self.options.templates
        with self.context.comm.together():
            given = build(MapOptions, {"nside": 1, "templates": templates}).templates
            blocks = checked_templates([*solved, *given])[len(solved) :]
        return self.estimator.test_for(blocks) if blocks else ()

    def measure_transfer(self, share: MapResult) -> TransferFunction | None:
        """The response to smooth test skies, on the pixels of this rank's `share` of a map."""

        def solve(number: int, signals: Sequence[Array]) -> MapResult:
            return self._solve_whole(f"transfer-{number}", signals)[1]

        count, mixes = self.options.transfer_skies, self.options.method == "filterbin"
        return measure_transfer(
            self.streams, self.sky.grid, share, solve, count, self.context, mixes
        )

    def measure_noise(self, outcome: Outcome) -> NoiseSpectrum | None:
        """The real noise of the map of the streams' own signals."""
        solved = outcome.solution, outcome.result
        return measure_noise(self.estimator, self.sky.grid, solved, self._solve_whole, self.options)

    def _solve_whole(self, name: str, signals: Sequence[Array]) -> tuple[Solution, MapResult]:
        solution = self.estimator.solve(name, signals)
        solution = self._flattening(solution) if self.is_flattened() else solution
        (one,) = self._bin(self.estimator, solution, signals, [], None)
        return solution, self._builder.of(one)

    def _bin(
        self,
        estimator: Estimator,
        solution: Solution,
        signals: Sequence[Array] | None,
        parts: Sequence[splits.Part],
        space: PixelSpace | None,
    ) -> list[HeldMap]:
        """The map, and those of `parts`. Another pass over the data bins what is still missing."""
        again, convergence = self._differs(estimator.binned_data.sky), solution.convergence
        own = estimator.binned_data.pixel_sums
        found = [HeldMap.of(own, solution.maps, solution.binned, convergence, solution.weighted)]
        if not (again or parts):
            return found
        noise = None if solution.noise is None else solution.noise()
        lost = set(map(_key, estimator.unconstrained_streams()))

        def within(span: Callable[[Stream], range]) -> Callable[[Stream], range]:
            return lambda stream: range(0) if _key(stream) in lost else span(stream)

        views = [View(signals, noise, within(part.span), part.hidden) for part in parts]
        if again:
            everything = within(lambda stream: range(stream.chunk.samples))
            views = [View(signals, None, everything), View(signals, noise, everything), *views]
        sky = replace(self.sky, space=space if again else estimator.binned_data.space)
        sums = bin_views(estimator.binned_data.streams, sky, views, self.context)
        if again:
            raw, cleaned, *sums = sums
            require_pixels(cleaned, sky, self.context)
            binned = raw.covariance.of_stokes(raw.data)
            found = [HeldMap.binning(cleaned, binned, convergence)]
        return found + [HeldMap.binning(one, None, convergence) for one in sums]

    def _differs(self, solved: MapSpec) -> bool:
        """Whether the noise is solved against other pixels than the map has."""
        masked = solved.mask is not None and not self.estimator.bins_masked_samples
        other = (solved.grid, solved.rcond) != (self.sky.grid, self.sky.rcond)
        return other or masked or solved.bright is not None

    def _solve_part(
        self, part: splits.Part, signals: Sequence[Array] | None, space: PixelSpace
    ) -> HeldMap:
        sky = replace(self.estimator.binned_data.sky, find_bright=False)
        sky = sky if self._differs(sky) else replace(sky, space=space)
        if signals is not None:
            spans = zip(signals, map(part.span, self.streams), strict=True)
            signals = [signal[span.start : span.stop] for signal, span in spans if span]
        try:
            problem = problem_of(part.restrict(self.streams), sky, self.options, self.context)
            estimator = ESTIMATORS[self.options.method](problem)
            solution = estimator.solve(split_stem(part.name), signals)
            if self.is_flattened() and (polynomials := _polynomials(estimator.binned_data)):
                solution = Flattening(polynomials, estimator.binned_data)(solution)
            (one,) = self._bin(estimator, solution, signals, [], space)
        except InputError as error:
            raise InputError(f"split {part.name}: {error}") from None
        return one


def cleaner(outcome: Outcome, streams: Sequence[Stream], sky: MapSpec) -> NoiseTimestream:
    """What to take from the samples so that they bin to the map. Collective."""
    noise = None if outcome.solution.noise is None else outcome.solution.noise()

    def total(block: SampleBlock) -> Array:
        means = sky.plain_mixing @ outcome.means(streams[block.stream])
        level = np.full(len(block.flags), means[0])
        if means[1:].any():
            weights = block.samples.pointing.project(sky.grid)[1]
            level += np.nan_to_num(weights[:, 1:]) @ means[1:]
        return level if noise is None else noise(block) + level

    return total


def _polynomials(data: BinnedData) -> Polynomials | None:
    """None unless there is a map of I, on a patch."""
    if "I" not in data.sky.stokes:
        return None
    return Polynomials.across(data.pixel_sums, data.sky.grid, data.context.comm)


def _key(stream: Stream) -> tuple[int, int, int]:
    return id(stream.source), stream.row, stream.chunk.index
