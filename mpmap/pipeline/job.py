"""A run with a folder: guard what is there, solve with checkpoints, and write the products."""

from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import replace
from pathlib import Path
from typing import Any

from mpmap.errors import InputError
from mpmap.io.runs import record
from mpmap.io.runs.checkpoints import CheckpointFolder, checkpoint_files, saved_fingerprints
from mpmap.io.runs.covariance_file import COVARIANCE, write_covariance
from mpmap.io.runs.folder import OutputFolder
from mpmap.io.runs.matrix_file import MATRIX, write_matrix
from mpmap.io.runs.noise_file import ESTIMATED
from mpmap.options import OutputOptions
from mpmap.parallel.communicator import Communicator
from mpmap.parallel.context import Context
from mpmap.parallel.progress import Progress
from mpmap.parallel.threads import Threads
from mpmap.pipeline import covariance, writing
from mpmap.pipeline.fingerprint import as_released
from mpmap.pipeline.gathering import gathered
from mpmap.pipeline.limits import limited
from mpmap.pipeline.loading import Request, identify, load
from mpmap.pipeline.observation_matrix import observation_matrix
from mpmap.pipeline.run import Run
from mpmap.pipeline.writing import Products
from mpmap.result import MapResult
from mpmap.tod.dataset import Dataset


class Job:
    """The constructor reads the headers, and writes nothing. Everything is collective."""

    def __init__(
        self,
        request: Request,
        output: OutputOptions,
        progress: Progress,
        comm: Communicator,
        with_covariance: bool = False,
    ) -> None:
        request.options.check_output(output)
        if with_covariance:
            covariance.check_options(request.options)
        self._with_covariance = with_covariance
        self._output, self._progress, self._comm = output, progress, comm
        self._folder = OutputFolder(output.folder, writing.PATTERNS, comm)
        self._checkpoints = self._folder.path / "checkpoints"
        self._earlier: dict[str, Any] = {}
        self._saver: CheckpointFolder | None = None
        self._is_writing = False
        with progress.stage("headers"):
            self._load(request)
            if output.resume:
                self._find_earlier()

    @property
    def dataset(self) -> Dataset:
        """The data set as it was loaded, before any cleaning."""
        return self._loaded.dataset

    @property
    def is_finished(self) -> bool:
        """Whether the run is to be resumed, and its folder already holds all that it would."""
        options = self._request.options
        wanted = vars(self._output) | {"tol": options.tol}
        same = ("tol", "partial", "single_precision", "save_offsets", "save_cleaned", "save_flags")
        return (
            bool(self._earlier)
            and has_converged(self._earlier)
            and all(self._earlier["settings"].get(key, False) == wanted[key] for key in same)
            and self._earlier["settings"].get("save_matrix", False) >= self._output.save_matrix
            and self._earlier["settings"].get("audit", True) >= options.audit
            and self._earlier.get("transfer_skies", 0) >= options.transfer * options.transfer_skies
            and self._earlier.get("noise_flips", 0) >= options.noise_flips
        )

    def will_save(self) -> bool:
        """Whether `run` is about to save work, so that a signal should wait. Not collective."""
        return self._is_writing or (self._saver is not None and self._saver.will_save)

    def run(
        self, stopping: Callable[[], bool], anytime: bool = False
    ) -> tuple[MapResult, Products]:
        """Solve and write. Returns this rank's share of the maps, `deferred` as in `Mapper.solve`.

        All ranks ask `stopping` together, after each iteration. If it may be asked `anytime`, each
        also does so between the steps of the other stages.
        """
        with limited(self._request.options, self._comm):
            return self._run(stopping, anytime)

    def _run(self, stopping: Callable[[], bool], anytime: bool) -> tuple[MapResult, Products]:
        output, progress, comm = self._output, self._progress, self._comm
        self._prepare_folder()
        checkpoints = self._saver = self._open_checkpoints(stopping)
        context = Context(comm, progress, Threads(self._request.options.threads), checkpoints)
        with comm.stopping_on(checkpoints.should_stop) if anytime else nullcontext():
            needs_offsets = output.save_offsets or self._with_covariance
            run = Run(self._request, self._loaded, context, needs_offsets)
            plan = covariance.CovariancePlan(run.mapper) if self._with_covariance else None
            if plan is not None:
                plan.check_disk(self._folder.path)
            matrix = (
                observation_matrix(run.mapper, self._folder.path) if output.save_matrix else None
            )
            outcome, products = run.solve(deferred=True)
            inverse = None
            if plan is not None:
                inverse = plan.compute()
                described = {"rows": len(inverse.matrix), "converged": inverse.converged}
                products = products.noting(
                    inverse_covariance=described,
                    warnings=comm.broadcast(list(progress.warnings)),
                    seconds=products.about["seconds"] + progress.summary()["covariance"]["seconds"],
                )
        # From here a signal lets the writing finish, so no rank may be about to leave for one.
        checkpoints.stop_if_asked()
        self._is_writing = True
        products = products.noting(fingerprint=self._fingerprint, resumed_from=checkpoints.resumed)

        def further(folder: Path) -> None:
            writing.write_streams(run.mapper, outcome, output, folder)
            if matrix is not None:
                comm.on_first(lambda: write_matrix(folder / MATRIX, matrix))
            if inverse is not None:
                whole = gathered(outcome.result, run.mapper.options.nested, comm)
                comm.on_first(lambda: write_covariance(folder / COVARIANCE, inverse, whole))

        about = products.write_share(outcome.result, self._folder, output, progress, further)
        if has_converged(about):  # or else it can be resumed, with a higher max_iterations
            checkpoints.clear()
        progress.say(
            f"solved {about['data']['solved_pixels']:,} of {about['data']['observed_pixels']:,} "
            f"observed pixels in {about['iterations']} iterations and {about['seconds']:.1f} s, "
            f"with the noise {about['noise']}; the maps are in {self._folder.path}"
        )
        return outcome.result, products

    def _load(self, request: Request) -> None:
        self._request, self._loaded = request, load(request, self._comm)
        self._fingerprint = identify(request, self._loaded, self._comm)

    def _find_earlier(self) -> None:
        """Keep the folder's record if it is of this run. A run of 0.2.0 keeps its old defaults."""
        request, comm = self._request, self._comm
        try:
            earlier = comm.on_first(lambda: record.read_record(self._folder.path))
        except InputError:
            earlier = {}
        saved = comm.on_first(lambda: saved_fingerprints(self._checkpoints))
        found = set(saved.values()) or {earlier.get("fingerprint")}
        if found != {None} and self._fingerprint not in found:
            released = replace(request, options=as_released(request.options))
            if identify(released, self._loaded, comm) in found:
                self._progress.say("continuing with the defaults of mpmap 0.2.0, as the run began")
                self._load(released)
        self._earlier = earlier if earlier.get("fingerprint") == self._fingerprint else {}

    def _prepare_folder(self) -> None:
        output, loaded, folder = self._output, self._loaded, self._folder
        dataset = loaded.dataset
        writing.check_space(self._request.options, dataset, output, self._comm)
        possible = {
            ESTIMATED: loaded.estimate is not False or loaded.is_partial,
            writing.GAINS: self._request.options.gains == "fit",
            writing.OFFSETS: output.save_offsets,
            writing.CLEANED: output.save_cleaned,
            writing.FLAGS: output.save_flags,
        }
        unwritten = [name for name, written in possible.items() if not written]
        folder.spare([*loaded.files, *filter(None, [loaded.noise_file])], unwritten)
        continued = bool(self._earlier) or (output.resume and folder.was_interrupted())
        folder.prepare(output.overwrite or continued)

    def _open_checkpoints(self, stopping: Callable[[], bool]) -> CheckpointFolder:
        output, path, comm = self._output, self._checkpoints, self._comm
        checkpoints = CheckpointFolder(
            path, self._fingerprint, output.checkpoint_every, stopping, self._progress, comm
        )
        if output.resume:
            checkpoints.check()
        elif output.overwrite:
            checkpoints.clear()
        elif comm.on_first(lambda: any(checkpoint_files(path))):
            raise InputError(
                f"{path} holds an unfinished run; give --resume, or --overwrite to restart"
            )
        return checkpoints


def has_converged(about: dict[str, Any]) -> bool:
    """Whether the map and all splits in a run's record have converged."""
    return all(solve["converged"] for solve in (about, *about["splits"].values()))
