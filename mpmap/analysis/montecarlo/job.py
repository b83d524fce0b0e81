"""The work of `mpmap montecarlo`: divide the missing realisations among groups of ranks.

Groups do not talk to each other while they work. An InputError is raised on all ranks of a group,
so `together` on the whole job can wrap what communicates within a group.
"""

import hashlib
import json
import os
import time
from collections.abc import Callable, Mapping
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

from mpmap._core.version import __version__
from mpmap.analysis.montecarlo import folder
from mpmap.analysis.montecarlo.draws import ModelNoise, chunk_keys, index_keys
from mpmap.analysis.montecarlo.maps import KINDS, Realiser, Recipe
from mpmap.analysis.montecarlo.options import MonteCarloJob
from mpmap.analysis.montecarlo.simulated import SimulatedNoise, simulated_dataset
from mpmap.errors import InputError, Interrupted
from mpmap.io.atomic import reason
from mpmap.parallel.communicator import Communicator
from mpmap.parallel.context import Context
from mpmap.parallel.progress import Progress
from mpmap.parallel.threads import Threads
from mpmap.pipeline import realisations
from mpmap.pipeline.fingerprint import RESOURCES, as_released, recorded
from mpmap.pipeline.grid import on_grid
from mpmap.pipeline.input_warnings import warn_of_inputs
from mpmap.pipeline.loading import Loaded, Request, identify, load, read_mask
from mpmap.sim.config import SimulationConfig
from mpmap.sim.simulation import Simulation

# No finished map depends on these.
_ADJUSTABLE = (*RESOURCES, "max_iterations")
# The tables of a simulation's settings that no realisation holds.
_NOT_DRAWN = (
    *(f"{n}_errors" for n in ("angle", "efficiency", "lag", "pointing", "beam", "bandpass")),
    *("dipole", "foreground", "bands", "source", "hwp_signal", "scan_signal"),
)


def make_realisations(
    settings: MonteCarloJob, stopping: Callable[[], bool], comm: Communicator
) -> bool:
    """Make the maps that the folder lacks, and return whether all converged. Collective."""
    job, out = settings.job, Path(settings.job.out)
    errors = bool(settings.config.gain_errors)
    realisations.check_options(settings.options, gain_errors=errors, simulated=job.is_simulated)
    size = min(job.group_size or comm.size, comm.size)
    groups, place = -(-comm.size // size), comm.rank // size
    group, progress = comm.split(place), Progress(comm, show=not job.quiet)
    version = comm.on_first(lambda: folder.version_of(out))
    settings = comm.on_first(lambda: _continuing(settings, out))
    with comm.together():
        loaded, recipe, digest = _load(settings, version, group)
    warn_of_inputs(loaded.dataset, settings.options, Context(group, progress, Threads(1)))
    kinds = [kind for kind in KINDS if kind in (job.kinds or KINDS)]
    numbers = range(job.first, job.first + job.realisations)
    described = comm.on_first(lambda: _describe(settings, digest))
    comm.on_first(lambda: folder.check_folder(out, described))
    pending = comm.on_first(lambda: folder.missing(out, numbers, kinds))
    progress.say(
        f"{len(pending):,} of {len(numbers):,} realisations are still to make, in "
        f"{groups} group{'s' * (groups > 1)} of {'up to ' * (size > 1)}{size} "
        f"rank{'s' * (size > 1)}"
    )
    mine = dict(list(pending.items())[place::groups])
    with comm.together():
        realiser = _set_up(settings, loaded, recipe, mine, group) if mine else None
    # Only now, so that settings which fail do not take the folder.
    comm.on_first(lambda: folder.open_folder(out, described, kinds))
    mapper = realiser.mapper if realiser else None
    may_differ = comm.total(bool(mapper and (mapper.estimated or mapper.sky.curvature_prior)))
    if may_differ and (release := comm.on_first(lambda: folder.release_of(out))) != __version__:
        progress.warn(
            f"{out} was begun by mpmap {release}, which may have weighted these data otherwise; "
            "for realisations of one estimator, choose another folder"
        )
    stopping()  # from here on, a signal lets the present realisation finish
    with comm.together():
        made, failure = _work(realiser, mine, settings, stopping) if realiser else (0, None)
    left = len(pending) - round(comm.total(made * (group.rank == 0)))
    return _conclude(left, [text for text in comm.allgather(failure) if text], out, progress)


def _load(settings: MonteCarloJob, version: int, group: Communicator) -> tuple[Loaded, Recipe, str]:
    """The data, what is drawn, and what stands for the inputs in the folder's record."""
    options, config = settings.options, settings.config
    if not settings.job.is_simulated:
        request = Request.of(settings.data, options, settings.reading, group)
        loaded = load(request, group)
        keys = (index_keys if version == 1 else chunk_keys)(loaded.dataset.chunks)
        keys = loaded.dataset.for_streams(keys, group)
        noise = ModelNoise(config.seed, realisations.draws_periodic_noise(options), keys)
        recipe = Recipe(noise, config.sky, config.seed, loaded.dataset.frame, config.gain_errors)
        return loaded, recipe, identify(request, loaded, group)[:16]
    for name in _NOT_DRAWN:
        if getattr(config, name) != getattr(SimulationConfig(), name):
            raise InputError(f"a Monte Carlo cannot add {name}; use mpmap simulate and mpmap map")
    with group.together():
        simulation = Simulation(config)
    air = config.atmosphere.kind
    unmodelled = air == "screen" or (realisations.needs_shared_modes(options) and air == "none")
    estimate = unmodelled or settings.data.noise.lower() == "estimate"
    dataset = on_grid(lambda o: simulated_dataset(simulation, o, estimate, group), options, group)
    draw = SimulatedNoise(simulation)
    recipe = Recipe(draw, config.sky, config.seed, simulation.coord, config.gain_errors)
    loaded = Loaded(
        dataset, read_mask(settings.data.mask, options.nest, dataset.grid, group), estimate
    )
    return loaded, recipe, "estimated" if estimate else "given"


def _continuing(settings: MonteCarloJob, out: Path) -> MonteCarloJob:
    """`settings`, with the defaults of 0.2.0 if the folder was begun with those."""
    if not os.path.exists(out / folder.RECORD):
        return settings
    found, released = folder.recorded(out / folder.RECORD), as_released(settings.options)
    wanted = json.loads(json.dumps(recorded(released, _ADJUSTABLE)))
    begun = {name: value for name, value in found.items() if hasattr(released, name)}
    return replace(settings, options=released) if begun == wanted else settings


def _describe(settings: MonteCarloJob, digest: str) -> dict[str, Any]:
    """All that the maps depend on, as flat settings."""
    described = recorded(settings.options, _ADJUSTABLE)
    for name, table in asdict(settings.config).items():
        if isinstance(table, dict) and (
            name in ("sky", "gain_errors") or (settings.job.is_simulated and name not in _NOT_DRAWN)
        ):
            described |= {f"{name}.{key}": value for key, value in table.items()}
    described["mask"] = settings.data.mask
    for key in ("sky.file", "sky.spectra", "mask"):
        described[key] = described[key] and _digest(described[key])
    if settings.job.is_simulated:
        return described | {"noise model": digest}
    return described | recorded(settings.reading) | {folder.INPUTS: digest}


def _digest(path: str) -> str:
    try:
        with open(path, "rb") as file:
            return "sha256 " + hashlib.file_digest(file, "sha256").hexdigest()[:16]
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {reason(error)}") from None


def _set_up(
    settings: MonteCarloJob,
    loaded: Loaded,
    recipe: Recipe,
    wanted: Mapping[int, list[str]],
    group: Communicator,
) -> Realiser:
    realiser = Realiser(realisations.mapper_for(loaded, settings.options, group), recipe)
    realiser.prepare({kind for kinds in wanted.values() for kind in kinds})
    return realiser


def _work(
    realiser: Realiser,
    wanted: Mapping[int, list[str]],
    settings: MonteCarloJob,
    stopping: Callable[[], bool],
) -> tuple[int, str | None]:
    """How many of its realisations a group has made, and the solve that failed, if one did."""
    group = realiser.mapper.context.comm
    progress = Progress(group, show=not settings.job.quiet)
    for made, (number, kinds) in enumerate(wanted.items()):
        if group.total(stopping()):
            return made, None
        started = time.perf_counter()
        for kind, share in realiser.maps(number, kinds).items():
            if not share.converged:
                return made, f"the {kind} map of realisation {number} has not converged"
            folder.write_map(Path(settings.job.out), kind, number, share, realiser.mapper)
        progress.say(f"realisation {number}: {time.perf_counter() - started:.2f} s")
    return len(wanted), None


def _conclude(left: int, failures: list[str], out: Path, progress: Progress) -> bool:
    if failures:
        progress.warn(f"{failures[0]}, and {left:,} are missing; raise max_iterations to continue")
        return False
    if left:
        raise Interrupted(
            f"stopped by a signal with {left:,} realisations missing; run it again to continue"
        )
    progress.say(f"the maps are in {out}")
    return True
