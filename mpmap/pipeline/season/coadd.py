"""Adding maps: m = (sum M_k)^-1 sum b_k, for the whole and for any sets of the parts at once."""

import re
import tempfile
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import asdict, dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from mpmap._core.arrays import Array, symmetric, triangles_of
from mpmap._core.names import band_folder
from mpmap.errors import InputError
from mpmap.io.maps import products
from mpmap.io.maps.write import check_size
from mpmap.io.runs import index
from mpmap.io.runs.folder import OutputFolder
from mpmap.io.runs.results import COADD, write_coadd_record
from mpmap.options import OutputOptions
from mpmap.parallel.communicator import Communicator
from mpmap.parallel.progress import Progress
from mpmap.pipeline import writing
from mpmap.pipeline.gathering import emptied, reordered
from mpmap.pipeline.results import of_bands
from mpmap.pipeline.season import divisions, sums
from mpmap.pipeline.season.levels import fit_levels
from mpmap.pipeline.season.options import CoaddOptions
from mpmap.pipeline.season.parts import Part, Survey, find_parts, survey
from mpmap.pipeline.season.sums import Sums
from mpmap.pixels.fits import Layout
from mpmap.result import MapResult

_MOST_LOST = 0.05  # of the samples in solved pixels, which may be missing without a warning


def coadd(given: Any, options: CoaddOptions, progress: Progress, comm: Communicator) -> MapResult:
    """The whole sum, on every rank. All must be `given` the same results and folders."""
    with tempfile.TemporaryFile() as scratch:
        with comm.together():
            parts = find_parts(given, scratch, progress.warn)
        return add_parts(parts, options, progress, comm)


def add_parts(
    parts: Sequence[Part], options: CoaddOptions, progress: Progress, comm: Communicator
) -> MapResult:
    """Each rank reads its share of the parts, one at a time. Collective."""
    comm.require_same([part.name for part in parts], "parts")
    parts = divisions.selected(parts, options.where, progress.warn)
    factors = divisions.factors(parts, options.weight)
    places = _by_band(parts)
    surveys = {b: survey([parts[k] for k in own], options.rcond, comm) for b, own in places.items()}
    digests = np.empty(len(parts), object)
    for band, own in places.items():
        digests[own] = surveys[band].digests
    # Bundles are drawn once for all bands, so that two different ones share no atmosphere.
    groups = divisions.observations(parts, digests.tolist())
    bundles = divisions.bundles(groups, options.bundles, options.seed)
    skies, records = {}, {}
    for band, own in places.items():
        adder = _Adder([parts[k] for k in own], factors[own], surveys[band], progress.warn, comm)
        sky, records[band] = _one_sky(adder, groups[own], [mask[own] for mask in bundles], options)
        skies[band] = replace(sky, labels={"band": band}) if band else sky
    warnings, folders = tuple(progress.warnings), [part.folder for part in parts if part.folder]
    records = {band: about | {"warnings": warnings} for band, about in records.items()}
    found = [replace(sky, warnings=warnings) for sky in skies.values()]
    result = of_bands(found) if len(found) > 1 else found[0]
    return replace(
        result,
        converged=all(sky.converged for sky in found),
        writer=CoaddProducts(records, [str(folder / "map.fits") for folder in folders], comm),
    )


def _by_band(parts: Sequence[Part]) -> dict[str, list[int]]:
    """The positions of each band's parts. Lone maps count as one band, which `survey` checks."""
    bands = sorted({part.band for part in parts if part.band})
    if len(bands) < 2 or not any(part.run for part in parts):
        return {"": list(range(len(parts)))}
    for part in (part for part in parts if not part.band):
        raise InputError(
            f"{part.name} is of no one band, and the other parts are of {', '.join(bands)}; "
            "add one band at a time"
        )
    return {band: [k for k, part in enumerate(parts) if part.band == band] for band in bands}


def _one_sky(
    adder: "_Adder", groups: Array, bundles: Sequence[Array], options: CoaddOptions
) -> tuple[MapResult, dict[str, Any]]:
    """The sum with its splits, and its record. Collective."""
    parts, factors, found = adder.parts, adder.factors, adder.survey
    for text in found.warnings:
        adder.warn(text)
    if not all(mask.any() for mask in bundles):
        raise InputError(f"a bundle has no part of band {parts[0].band}; make fewer bundles")
    groups, everything = np.unique(groups, return_inverse=True)[1], np.ones(len(parts), bool)
    nulls = dict(divisions.halves(parts, column) for column in options.null)
    sets = {f"bundle-{number}": mask for number, mask in enumerate(bundles, 1)}
    for column, masks in nulls.items():
        sets |= {f"median-{_plain(column)}-{side}": mask for side, mask in enumerate(masks, 1)}
    if len(sets) < len(bundles) + 2 * len(nulls):
        raise InputError(f"option 'null': two of {', '.join(nulls)} would share their files' names")
    flipped = divisions.flips(groups, factors * found.weights, options.flips, options.seed)

    sides = [side for mask in flipped for side in (mask, ~mask)]
    maps = adder.add([everything, *sets.values(), *sides])
    whole = next(maps)
    if not len(whole.pixels):
        raise InputError("no pixel of the sum is seen at enough angles; lower rcond")
    splits = {name: next(maps) for name in sets}
    for number in range(1, len(flipped) + 1):
        splits[f"flip-{number}"] = sums.with_noise_of(whole, sums.null_of(next(maps), next(maps)))
    splits |= {name: next(adder.add([everything], name)) for name in found.splits}
    for name in [name.removesuffix("-1") for name in splits if name.endswith("-1")]:
        if name not in ("bundle", "flip") and f"{name}-2" in splits:
            splits[f"{name}-null"] = sums.null_of(splits[f"{name}-1"], splits[f"{name}-2"])

    assert whole.remainder is not None
    weight = options.weight if isinstance(options.weight, str | None) else factors.tolist()
    settings = asdict(options) | {"weight": weight, "rcond": whole.remainder.rcond}
    about = {
        "settings": settings | {"method": whole.remainder.method, "centre": whole.centre},
        "parts": [part.name for part in parts],
        "observations": [part.columns.get("observation") for part in parts],
        "sets": {name: np.flatnonzero(mask).tolist() for name, mask in sets.items()},
        "members": whole.remainder.members,
        "converged": whole.converged,
        "splits": {name: {"converged": whole.converged} for name in splits},
        "zero_mean": whole.zero_mean,
    }
    like = found.like
    result = replace(
        sums.in_convention(whole, like.polconv),
        splits={name: sums.in_convention(one, like.polconv) for name, one in splits.items()},
        chosen={"method": whole.remainder.method},
    )
    return reordered(result, like.nest and like.nside is not None), about


def _plain(column: str) -> str:
    """The column's name, as it may stand in a file's name."""
    return re.sub(r"[^A-Za-z0-9_]+", "_", column)


@dataclass(frozen=True)
class _Adder:
    parts: Sequence[Part]
    factors: Array
    survey: Survey
    warn: Callable[[str], None]
    comm: Communicator

    def add(self, sets: Sequence[Array], split: str | None = None) -> Iterator[MapResult]:
        """The maps of these `sets` of the parts, or of their `split`. The first set is of all.

        The levels are fitted once, to all parts. Collective.
        """
        like = self.survey.like
        free = np.array([[name in names for name in like.stokes] for names in self.survey.free])
        levels = np.zeros(free.shape)
        assert like.remainder is not None
        if free.any():
            total = self._sums(self._table(sets[:1], split, levels)[0])[0]
            inverse = sums.inverse(total.weights, like.remainder.rcond)
            levels, converged = fit_levels(self._own(split), free, inverse, total.data, self.comm)
            if not converged:
                self.warn("the fit of the parts' levels has not converged")
        table = self._table(sets, split, levels)
        pixels = self.survey.canvas.pixels(like.grid, self.survey.keys)
        order, like = np.argsort(pixels), replace(like, nest=True, polconv="COSMO")
        for number, columns in enumerate(table):
            rows = order[columns[order, 0] > 0]
            one, lost, noise = self._sums(columns[rows])
            result = sums.solved(replace(one, pixels=pixels[rows]), like, noise)
            if number == 0 and split is None:
                self._warn_of_lost(result, lost)
            yield result

    def _own(self, split: str | None) -> Iterator[tuple[int, Sums]]:
        """This rank's parts, weighted."""
        for k in range(self.comm.rank, len(self.parts), self.comm.size):
            part, factor = self.survey.sums(self.parts[k], split), self.factors[k]
            yield k, replace(part, weights=factor * part.weights, data=factor * part.data)

    def _table(self, sets: Sequence[Array], split: str | None, levels: Array) -> Array:
        """(sets, pixels, columns): hits, those without weight, b, M and any covariance of b."""
        size, is_weighted = levels.shape[1], bool((self.factors != 1).any())
        width = 2 + size + size * (size + 1) // 2 * (1 + is_weighted)
        table = np.zeros((len(sets), len(self.survey.keys), width))
        with self.comm.together():
            for k, part in self._own(split):
                weights = triangles_of(part.weights)
                columns = [part.hits, part.hits * ~weights.any(axis=1)]
                columns += [part.data + part.weights @ levels[k], weights]
                rows = np.column_stack([*columns, *[self.factors[k] * weights] * is_weighted])
                for target, mask in zip(table, sets, strict=True):
                    if mask[k]:
                        target[part.pixels] += rows
        for target in table:
            self.comm.sum(target)
        return table

    def _sums(self, columns: Array) -> tuple[Sums, Array, Array | None]:
        size = len(self.survey.like.stokes)
        hits, lost, data, rest = np.split(columns, [1, 2, 2 + size], axis=1)
        weights, *noise = (
            symmetric(triangles, size)
            for triangles in np.split(rest, rest.shape[1] // (size * (size + 1) // 2), axis=1)
        )
        found = Sums(np.arange(len(hits)), hits[:, 0].astype(np.int64), weights, data)
        return found, lost[:, 0], next(iter(noise), None)

    def _warn_of_lost(self, whole: MapResult, lost: Array) -> None:
        if (share := lost.sum() / whole.hits.sum()) > _MOST_LOST:
            self.warn(
                f"{share:.0%} of the samples lie in pixels that their part has cut, and are "
                "missing from the sum; only methods bin and filterbin keep those"
            )


@dataclass(frozen=True)
class CoaddProducts:
    """What a coadd keeps so that it can be written."""

    records: Mapping[str, dict[str, Any]]
    """By band, or under "" if there is one sky."""
    inputs: Sequence[str]
    comm: Communicator

    def __reduce__(self) -> tuple[Any, ...]:
        """A copy stands alone, since a communicator cannot be stored."""
        return CoaddProducts, (self.records, self.inputs, Communicator())

    def write(self, result: MapResult, output: OutputOptions) -> None:
        """`MapResult.write`."""
        comm, skies = self.comm, result.bands or {"": result}
        with comm.guard():
            folder, columns = prepared(output, self.inputs, comm), 0.0
            for sky in skies.values():
                kind = sky.stokes, sky.grid, output.single_precision
                columns += products.column_count(len(sky.splits), *kind)
            comm.on_first(lambda: check_size(result.grid, output.partial, columns, folder.path))
            layout = Layout(result.nest, output.partial, result.polconv, output.single_precision)
            with folder.replacing(COADD) as staging:
                places = {band: staging / band_folder(band) for band in result.bands}
                folder.make(places.values())
                for band, sky in skies.items():
                    place, about = places.get(band, staging), self.records[band]
                    share = reordered(emptied(sky) if comm.rank else sky, nest=True)
                    products.write_maps(
                        place, share, layout, about["settings"]["method"], None, comm
                    )
                    label = {"band": sky.labels["band"]} if "band" in sky.labels else {}
                    comm.on_first(partial(write_coadd_record, place, about | label))
                if places:
                    comm.on_first(lambda: write_coadd_record(staging, {"bands": list(places)}))


def prepared(output: OutputOptions, inputs: Sequence[str], comm: Communicator) -> OutputFolder:
    """The folder, unless writing there would lose one of the `inputs` or earlier results."""
    folder = OutputFolder(output.folder, writing.PATTERNS, comm)
    if comm.on_first((folder.path / index.NAME).exists):
        raise InputError(f"{folder.path} holds the parts of a season; choose another folder")
    folder.spare(inputs)
    folder.prepare(output.overwrite)
    return folder
