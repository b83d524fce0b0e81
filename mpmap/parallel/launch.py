"""Finding this job's ranks, and refusing a launch that would run many copies of one rank."""

import os
from typing import Any

from mpmap.errors import InputError
from mpmap.parallel.communicator import Communicator

# The variables for the number of tasks and for this one, under Open MPI, Hydra (MPICH, Intel MPI),
# Cray PALS, Flux and a SLURM step. The innermost launcher comes first: the others may themselves be
# started through srun. SLURM_NTASKS is left out on purpose, because a serial command in a batch
# script sees it too.
_LAUNCHERS = {
    "OMPI_COMM_WORLD_SIZE": "OMPI_COMM_WORLD_RANK",
    "PMI_SIZE": "PMI_RANK",
    "PALS_LOCAL_SIZE": "PALS_RANKID",
    "FLUX_JOB_SIZE": "FLUX_TASK_RANK",
    "SLURM_STEP_NUM_TASKS": "SLURM_PROCID",
}


def wrap(comm: Any) -> Communicator:
    """A caller's mpi4py communicator as one of ours; None means this process alone."""
    if comm is None:
        return Communicator()
    if isinstance(comm, Communicator):
        return comm
    from mpmap.parallel.mpi import MpiCommunicator

    return MpiCommunicator(comm)


def world() -> Communicator:
    """All ranks of the job, or this process alone if it was started alone and has no MPI."""
    tasks, variable = _launched_tasks()
    launch = f"the launcher started {tasks} tasks ({variable})"
    try:
        import mpi4py

        # Only one thread calls MPI, and asking for more can cost Open MPI its fast transport.
        mpi4py.rc(thread_level="funneled")
        if _wheel_would_abort():
            if variable and tasks == 1:
                return Communicator()
            raise InputError(
                "the launcher uses PMIx, which the MPI of the mpich package does not. Use that "
                "package's mpiexec or srun --mpi=pmi2, or uninstall it to use your site's MPI"
            )
        from mpmap.parallel.mpi import MpiCommunicator
    except (ImportError, RuntimeError) as error:
        if tasks > 1:
            raise InputError(
                f"{launch}, but no MPI library loads ({str(error).splitlines()[0]}). Load your "
                "site's MPI module, or install one with: pip install mpich"
            ) from None
        return Communicator()
    comm = MpiCommunicator()
    if tasks > 1 and comm.size == 1:
        raise InputError(
            f"{launch}, but MPI sees one, so they would overwrite each other's output. Use the "
            "mpiexec of the MPI library that mpi4py loads, or give srun --mpi=pmi2 (MPICH) or "
            "--mpi=pmix (Open MPI)"
        )
    return comm


def launched() -> Communicator:
    """`world`, but without starting MPI in a process that no launcher has started."""
    known = any(name in os.environ for name in (*_LAUNCHERS, "PALS_RANKID", "PMIX_NAMESPACE"))
    return world() if known else Communicator()


def _wheel_would_abort() -> bool:
    """Whether the mpich wheel's library has met a PMIx launcher. If not, MPI may be started here.

    It would end the process from inside MPI_Init. Other builds of MPICH may well speak PMIx.
    """
    if "PMIX_NAMESPACE" not in os.environ or "PMI_SIZE" in os.environ:
        return False
    from importlib import metadata

    try:
        release = metadata.version("mpich").partition(".post")[0]
    except metadata.PackageNotFoundError:
        return False
    import mpi4py

    mpi4py.rc(initialize=False, finalize=True)
    from mpi4py import MPI

    library = MPI.Get_library_version().lower()
    if library.split()[:3] == ["mpich", "version:", release] and "pmix" not in library:
        return True
    if not MPI.Is_initialized():
        MPI.Init_thread(MPI.THREAD_FUNNELED)
    return False


def _launched_tasks() -> tuple[int, str]:
    for variable in _LAUNCHERS:
        count, rank = _number(variable), _number(_LAUNCHERS[variable])
        # PALS counts only the tasks of this node, but a task's own number tells of others.
        if variable == "PALS_LOCAL_SIZE" and rank is not None and rank >= (count or 0):
            return rank + 1, _LAUNCHERS[variable]
        if count is not None:
            return count, variable
    return 1, ""


def _number(variable: str) -> int | None:
    return int(text) if (text := os.environ.get(variable, "")).isdecimal() else None


def is_first_task() -> bool:
    """Whether the launcher, if there is one, counts this process first. Needs no MPI."""
    return next((os.environ[n] for n in _LAUNCHERS.values() if n in os.environ), "0") == "0"
