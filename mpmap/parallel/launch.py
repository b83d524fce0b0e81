"""Finding this job's ranks, and refusing a launch that would run many copies of one rank."""

import os
from importlib import metadata
from typing import Any

from mpmap.errors import InputError
from mpmap.parallel.communicator import Communicator

# Open MPI, Hydra (MPICH, Intel MPI), and a SLURM step. The innermost launcher comes first:
# mpiexec may itself start its daemons through srun. SLURM_NTASKS is left out on purpose, because
# a serial command in a batch script sees it too.
_TASK_COUNTS = ("OMPI_COMM_WORLD_SIZE", "PMI_SIZE", "SLURM_STEP_NUM_TASKS")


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
    known = any(name in os.environ for name in (*_TASK_COUNTS, "PMIX_NAMESPACE"))
    return world() if known else Communicator()


def _wheel_would_abort() -> bool:
    """Whether the mpich wheel's library has met a PMIx launcher. If not, MPI may be started here.

    It would end the process from inside MPI_Init. Other builds of MPICH may well speak PMIx.
    """
    if "PMIX_NAMESPACE" not in os.environ or "PMI_SIZE" in os.environ:
        return False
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
        MPI.Init_thread()
    return False


def _launched_tasks() -> tuple[int, str]:
    for variable in _TASK_COUNTS:
        if os.environ.get(variable, "").isdecimal():
            return int(os.environ[variable]), variable
    return 1, ""


def is_first_task() -> bool:
    """Whether the launcher, if there is one, counts this process first. Needs no MPI."""
    variables = ("OMPI_COMM_WORLD_RANK", "PMI_RANK", "SLURM_PROCID")
    return next((os.environ[name] for name in variables if name in os.environ), "0") == "0"
