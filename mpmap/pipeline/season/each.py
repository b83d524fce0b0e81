"""A map for each observation, or each value of some property, and the index of them all."""

import operator
import os
import pickle
import shutil
import zlib
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any

from mpmap.errors import InputError, Interrupted
from mpmap.io.atomic import reason
from mpmap.io.runs import index, record
from mpmap.io.runs.folder import OutputFolder
from mpmap.io.runs.noise_file import ESTIMATED, SAVED
from mpmap.io.runs.results import COADD, band_folders, read_result
from mpmap.options import OutputOptions
from mpmap.parallel.communicator import Communicator
from mpmap.parallel.context import Context
from mpmap.parallel.progress import Progress
from mpmap.parallel.threads import Threads
from mpmap.pipeline.data import Files
from mpmap.pipeline.fingerprint import RESOURCES, digest_of, file_stamp, recorded
from mpmap.pipeline.gathering import gathered
from mpmap.pipeline.job import Job
from mpmap.pipeline.loading import Request, fit_map_files, load
from mpmap.pipeline.run import Run
from mpmap.pipeline.season import rows
from mpmap.pipeline.season.atomic import write_atomic_maps
from mpmap.pipeline.season.coadd import add_parts
from mpmap.pipeline.season.options import CoaddOptions, EachOptions
from mpmap.pipeline.season.parts import held, in_folder
from mpmap.pipeline.season.units import Catalogue, Unit, folder_name
from mpmap.pipeline.specs import dataset_spec
from mpmap.pipeline.targets import ephemeris_files
from mpmap.pipeline.writing import GAINS
from mpmap.result import MapResult

_SETTINGS = "settings"  # among the index's notes, whose other names are absolute paths
_FREE = (*RESOURCES, "max_iterations")  # options that may differ from one part to the next
_MOST_NAMED = 5  # failures that are warned of one by one
_STOPPED = "stopped by a signal: the finished parts are kept, and the same command continues"


@dataclass(frozen=True)
class Season:
    """The parts of the data that were given, whether this run made them or an earlier one."""

    rows: Sequence[index.Row]
    folder: Path | None
    results: Mapping[str, MapResult]
    """The parts' maps by their column "folder", if they were made in memory."""

    @property
    def failed(self) -> int:
        return sum(bool(row["error"]) for row in self.rows)

    @property
    def converged(self) -> bool:
        return all(row["converged"] for row in self.rows if not row["error"])

    def total(self, progress: Progress, comm: Communicator) -> MapResult:
        """The coadd of the finished parts, which are its `parts`. Collective."""
        good = [row for row in self.rows if not row["error"]]
        key = "name" if len({row["name"] for row in good}) == len(good) else "folder"
        named = {str(row[key]): row for row in good}
        found: Mapping[str, MapResult]
        if self.folder is None:
            found = {name: self.results[str(row["folder"])] for name, row in named.items()}
            parts = [part for name, row in named.items() for part in held(name, found[name], row)]
        else:
            places = {n: self.folder / index.PARTS / str(row["folder"]) for n, row in named.items()}
            found = _Stored(places)
            with comm.together():
                parts = [part for n, row in named.items() for part in in_folder(places[n], row)]
        return replace(add_parts(parts, CoaddOptions(), progress, comm), parts=found)


@dataclass(frozen=True)
class _Stored(Mapping[str, MapResult]):
    """Results that are read when they are asked for."""

    folders: Mapping[str, Path]

    def __getitem__(self, name: str) -> MapResult:
        parts, alone = in_folder(self.folders[name], {}), Communicator()
        return add_parts(parts, CoaddOptions(), Progress(alone, loud=False), alone)

    def __iter__(self) -> Iterator[str]:
        return iter(self.folders)

    def __len__(self) -> int:
        return len(self.folders)


def map_each(
    request: Request,
    each: EachOptions,
    output: OutputOptions,
    stopping: Callable[[], bool],
    progress: Progress,
    comm: Communicator,
) -> Season:
    """Make the parts that the folder lacks; without a folder, all, in memory. Collective."""
    request.options.check_output(output)
    folder, settings = None, _settings(request, each)
    known, entered = dict[str, Any](), dict[Any, index.Row]()
    if output.out is not None:
        folder = Path(output.folder)
        known, entered = _open(output, settings, comm)
    catalogue = Catalogue(request.data, each.columns, dataset_spec(request.options), known, comm)
    shared = comm.on_first(lambda: [settings, _tables(request), _layout(output)])
    units = catalogue.units()
    prints = {unit.folder: digest_of([unit.stamp, shared]) for unit in units}
    wanted = [unit for unit in units if not _is_made(entered.get(unit.folder), prints[unit.folder])]
    if folder is not None:
        stale = [*(unit.folder for unit in wanted), *catalogue.vanished(known)]
        for unit, path in catalogue.dropped(wanted, known)[:_MOST_NAMED]:
            progress.warn(
                f"part {unit.name} is made anew without {path}, which is not an input now"
            )
        comm.on_first(lambda: _clear(folder) if output.overwrite else None)
        comm.on_first(lambda: _begin(folder, settings, catalogue.news, stale))
    progress.say(f"making {len(wanted):,} of {len(units):,} parts")

    made = {
        (place := folder_name("", label)): _failure({"folder": place, "name": label}, error)
        for label, error in catalogue.failures.items()
    }
    team, mine = _shared_out(wanted, catalogue, isinstance(request.data, Files), comm)
    results, stops = dict[str, MapResult](), False
    for number, unit in enumerate(mine):
        if stops := bool(team.total(stopping())):
            break
        label: index.Row = {
            "folder": unit.folder,
            "name": unit.name,
            "fingerprint": prints[unit.folder],
        }
        row, result = _tried(unit, catalogue, request, output, label, team)
        if team.rank == 0:
            made[unit.folder] = row
            results |= {} if result is None else {unit.folder: result}
        if folder is not None and comm.rank == 0:
            with suppress(InputError):  # it is entered again below, where all ranks can fail
                _enter(folder, [row])
        progress.update((number + 1) / len(mine), unit.name)
    made, results = comm.combine(made, operator.or_), comm.combine(results, operator.or_)
    if folder is not None:
        comm.on_first(lambda: _enter(folder, list(made.values())))
    if comm.total(stops):
        raise Interrupted(_STOPPED)
    listed = [entered[unit.folder] for unit in units if unit.folder not in made] + [*made.values()]
    listed.sort(key=lambda row: (row["start"] or 0, row["folder"]))
    _report(listed, made, progress)
    if folder is not None and each.atomic:
        write_atomic_maps(folder, comm)
    return Season(listed, folder, results)


def _settings(request: Request, each: EachOptions) -> dict[str, Any]:
    """What all parts of a season must have in common, each as a digest."""
    options, mask = request.options, request.mask
    found = recorded(options.portable(), _FREE)
    found |= {"each": each.columns, "noise": str(request.noise)}
    found["gains"] = options.gains if isinstance(options.gains, str) else "a table"
    found["mask"] = mask if isinstance(mask, str | None) else zlib.crc32(pickle.dumps(mask))
    if isinstance(request.data, Files):
        found |= recorded(request.data.reading)
    return {name: digest_of(ascii(value)) for name, value in found.items()}


def _tables(request: Request) -> list[Any]:
    """Stamps of the files and tables that options name. A part is made again if one changes."""
    options = request.options
    stamps: list[Any] = [ascii(options.gains)]
    named = [request.noise, request.mask, *vars(options).values(), *fit_map_files(options)]
    named += [path for path in ephemeris_files(options) if path != options.centre]
    # The options noise and gains may name the folder of an earlier run.
    inside = (request.noise, SAVED), (request.noise, ESTIMATED), (options.gains, GAINS)
    named += [os.path.join(folder, name) for folder, name in inside if isinstance(folder, str)]
    for value in named:
        if isinstance(value, str) and Path(value).is_file():
            stamps.append(file_stamp(value))
    with suppress(pickle.PicklingError, AttributeError, TypeError):  # a user's own model may not
        stamps.append(zlib.crc32(pickle.dumps(request.noise, protocol=4)))
    return stamps


def _layout(output: OutputOptions) -> list[str]:
    """The options that add files to a part, or change their precision."""
    chosen = (name for name, value in asdict(output).items() if value is True)
    return [name for name in chosen if name.startswith(("save_", "single_"))]


def _is_made(row: index.Row | None, fingerprint: str) -> bool:
    return row is not None and row["fingerprint"] == fingerprint and bool(row["converged"])


def _open(
    output: OutputOptions, settings: Mapping[str, Any], comm: Communicator
) -> tuple[dict[str, Any], dict[Any, index.Row]]:
    """What the index knows of files, and its finished parts by folder. Collective."""
    folder, other = Path(output.folder), OutputFolder(output.folder, (record.NAME, COADD), comm)
    if other.existing():
        raise InputError(f"{folder} holds the maps of one run; choose another folder for the parts")
    other.prepare(overwrite=False)

    def read() -> tuple[dict[str, Any], dict[Any, index.Row]]:
        if output.overwrite or not (folder / index.NAME).exists():
            return {}, {}
        with index.opened(folder) as opened:
            notes, found = opened.notes(), opened.rows()
        found = [row for row in found if not row["error"]]
        earlier = notes.pop(_SETTINGS, settings)
        if changed := sorted({name for name, _ in earlier.items() ^ settings.items()}):
            if found:
                raise InputError(
                    f"the parts in {folder} were made with another {', '.join(changed)}; give the "
                    "same options, choose another folder, or give --overwrite to make all anew"
                )
            notes = {}
        present = (
            r for r in found if Path(folder, index.PARTS, str(r["folder"]), index.ROW).exists()
        )
        return notes, {row["folder"]: row for row in present}

    return comm.on_first(read)


def _begin(
    folder: Path, settings: Mapping[str, Any], news: Mapping[str, Any], stale: Sequence[str]
) -> None:
    """Note the settings and the new files' contents in the index, and forget `stale` parts."""
    try:
        for name in stale:
            (folder / index.PARTS / name / index.ROW).unlink(missing_ok=True)
    except OSError as error:
        raise InputError(f"{folder}: cannot be written: {reason(error)}") from None
    if not (folder / index.NAME).exists():
        index.create(folder)
    with index.opened(folder) as opened:
        # Files that could not be opened, and have since been mended or taken away.
        unread = {str(r["name"]): str(r["folder"]) for r in opened.rows() if not r["fingerprint"]}
        gone = [place for path, place in unread.items() if path in news or not os.path.exists(path)]
        opened.forget([*stale, *gone])
        opened.note({_SETTINGS: settings, **news})


def _clear(folder: Path) -> None:
    """Remove the parts and the index."""
    try:
        for path in (folder / index.PARTS).glob(f"*/{index.ROW}"):
            path.unlink()
            shutil.rmtree(path.parent)
        (folder / index.NAME).unlink(missing_ok=True)
    except OSError as error:
        raise InputError(f"{folder}: cannot be written: {reason(error)}") from None


def _enter(folder: Path, made: Sequence[index.Row]) -> None:
    with index.opened(folder) as opened:
        opened.enter([*opened.unentered(), *made])


def _shared_out(
    units: Sequence[Unit], catalogue: Catalogue, are_files: bool, comm: Communicator
) -> tuple[Communicator, Sequence[Unit]]:
    """The ranks that this one works with, and their units. Collective.

    Each rank works alone if there are units enough, and needs no message until all are done.
    """
    if are_files:
        teams = max(min(comm.size, len(units)), 1)
        team = Communicator() if teams == comm.size else comm.split(comm.rank % teams)
        return team, units[comm.rank % teams :: teams]
    holders = [{catalogue.holders[place] for place in unit.inputs} for unit in units]
    if any(len(ranks) > 1 for ranks in holders):
        return comm, units
    own = [unit for unit, ranks in zip(units, holders, strict=True) if comm.rank in ranks]
    return Communicator(), own


def _tried(
    unit: Unit,
    catalogue: Catalogue,
    request: Request,
    output: OutputOptions,
    label: index.Row,
    team: Communicator,
) -> tuple[index.Row, MapResult | None]:
    """The part's row, and its result if that is not written. Collective over the `team`."""
    try:
        return _make(replace(request, data=catalogue.data_of(unit, team)), output, label, team)
    except InputError as error:
        return _failure(label, str(error)), None
    except Exception as error:
        if team.size > 1:  # the others would wait for this rank
            raise
        return _failure(label, f"mpmap failed: {error!r}"), None


def _make(
    request: Request, output: OutputOptions, label: index.Row, team: Communicator
) -> tuple[index.Row, MapResult | None]:
    progress, row = Progress(team, loud=False), dict.fromkeys(index.COLUMNS) | label
    if output.out is None:
        loaded = load(request, team)
        context = Context(team, progress, Threads(request.options.threads))
        outcome, products = Run(request, loaded, context).solve()
        result = gathered(outcome.result, request.options.nested, team)
        result = replace(result, writer=pickle.loads(pickle.dumps(products)))  # stands alone
        row |= rows.of_data(loaded.dataset, team)
        row |= rows.of_maps([*result.bands.values()] or [result])
        return row | rows.of_checks(result.warnings, result.audit), result
    place = Path(output.folder, index.PARTS, str(label["folder"]))
    own = replace(output, out=str(place), overwrite=True, resume=False, partial=True)
    job = Job(request, own, progress, team)
    share = job.run(lambda: False)[0]
    row |= rows.of_data(job.dataset, team)
    row |= rows.of_checks(share.warnings, share.audit)
    row |= team.on_first(lambda: rows.of_maps([*map(read_result, band_folders(place).values())]))
    team.on_first(lambda: index.write_row(place, row))
    return row, None


def _failure(label: index.Row, error: str) -> index.Row:
    return dict.fromkeys(index.COLUMNS) | label | {"error": error}


def _report(listed: Sequence[index.Row], made: Mapping[str, index.Row], progress: Progress) -> None:
    failed = [row for row in listed if row["error"]]
    if len(failed) == len(listed):
        raise InputError(f"no part could be made; {failed[0]['name']}: {failed[0]['error']}")
    for row in failed[:_MOST_NAMED]:
        progress.warn(f"part {row['name']} could not be made: {row['error']}")
    if (more := len(failed) - _MOST_NAMED) > 0:
        progress.warn(f"{more:,} more parts could not be made; see the index's column error")
    if warned := [row for row in listed if row["warnings"] and row["folder"] in made]:
        first = str(warned[0]["warnings"]).splitlines()[0]
        progress.warn(
            f"{len(warned):,} of the parts have warnings, such as {warned[0]['name']}: {first}"
        )
