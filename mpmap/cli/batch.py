"""The body of a SLURM job: `exec python -P -m mpmap.cli.batch map ...` in a batch script.

It starts the ranks with srun, passes on the warning of the time limit, and puts a job that stopped
for it back in the queue. The scripts of `mpmap submit` and those in jobs/ both end here.
"""

import os
import signal
import subprocess
import sys
from collections.abc import Sequence
from types import FrameType

from mpmap.cli.status import BAD_INPUT, FAILED, INTERRUPTED, NOT_CONVERGED

RESUMABLE = ("map", "montecarlo")
# A job whose set-up outlasts its time limit would otherwise spend the allocation in a loop.
MOST_RESTARTS = 20


def main(words: Sequence[str]) -> int:
    if not words or "SLURM_JOB_ID" not in os.environ:
        _say("this runs a command inside a SLURM job; start it with sbatch or mpmap submit")
        return BAD_INPUT
    restarts = int(os.environ.get("SLURM_RESTART_COUNT") or 0)
    try:
        status, signals = _supervise(_step(words, restarts))
        # A rank that is still loading Python has no handler yet, and dies of the warning.
        own = status in (0, FAILED, BAD_INPUT, NOT_CONVERGED)
        stopped = status == INTERRUPTED or (signal.SIGUSR1 in signals and not own)
        # SIGTERM means scancel, or a pre-emption after which SLURM does the requeueing.
        if stopped and words[0] in RESUMABLE and signal.SIGTERM not in signals:
            _requeue(restarts)
            return INTERRUPTED
    except OSError as error:
        _say(f"{error.filename} cannot be run: {error.strerror}")
        return FAILED
    return status


def _step(words: Sequence[str], restarts: int) -> list[str]:
    words = list(words)
    if restarts and words[0] == "map":
        words.insert(words.index("--") if "--" in words else len(words), "--resume")
    # Killing at the first exit would hide status 75; waiting for ever would hang on a lost rank.
    options = ["--kill-on-bad-exit=0", "--wait=60"]
    if cpus := os.environ.get("SLURM_CPUS_PER_TASK"):
        options.append(f"--cpus-per-task={cpus}")  # not every srun inherits it
    return ["srun", *options, sys.executable, "-P", "-m", "mpmap", *words]


def _supervise(command: list[str]) -> tuple[int, set[int]]:
    """The command's exit status as a shell gives it, and the signals that came meanwhile."""
    signals: set[int] = set()
    step: subprocess.Popen[bytes] | None = None

    def forward(number: int, frame: FrameType | None) -> None:
        signals.add(number)
        if step is not None:
            step.send_signal(signal.SIGUSR1)  # srun answers SIGTERM by killing the ranks

    for number in (signal.SIGUSR1, signal.SIGTERM):
        signal.signal(number, forward)
    step = subprocess.Popen(command)
    if signals:
        step.send_signal(signal.SIGUSR1)
    status = step.wait()
    return status if status >= 0 else 128 - status, signals


def _requeue(restarts: int) -> None:
    job = os.environ["SLURM_JOB_ID"]
    # One task has the number of the whole array, and would requeue all the others. Any other job's
    # number is its own, while the array's variables may be those of the job that submitted it.
    if os.environ.get("SLURM_ARRAY_JOB_ID") == job:
        job += f"_{os.environ['SLURM_ARRAY_TASK_ID']}"
    # The ranks of a cancelled job can end before its SIGTERM has arrived here.
    query = ["squeue", "--noheader", "--format=%T", f"--jobs={job}"]
    unfiltered = {name: text for name, text in os.environ.items() if not name.startswith("SQUEUE_")}
    state = subprocess.run(query, stdout=subprocess.PIPE, text=True, env=unfiltered).stdout.strip()
    if state != "RUNNING":
        _say(f"job {job} is {state.lower() or 'not in the queue'}, and is not requeued")
    elif restarts >= MOST_RESTARTS:
        _say(f"job {job} has restarted {restarts} times, and is not requeued; give it more time")
    else:
        _say(f"requeueing job {job}")
        if subprocess.run(["scontrol", "requeue", job]).returncode > 0:
            _say("SLURM refused; submit the job again, a map with --resume")


def _say(text: str) -> None:
    print(f"mpmap: {text}", file=sys.stderr, flush=True)


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
