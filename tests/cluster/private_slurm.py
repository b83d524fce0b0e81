"""A one-node SLURM of the tests' own.

It lives in a network namespace with only a loopback device. The daemons could be bound to loopback
without one, but srun and the MPI library listen on whatever interface they find.
"""

import os
import re
import shutil
import subprocess
import sys
import tempfile
import time
from contextlib import ExitStack, contextmanager
from pathlib import Path

from launching import run

PATH = os.pathsep.join([os.environ["PATH"], "/usr/sbin", "/sbin"])
PROGRAMS = ("slurmctld", "slurmd", "sbatch", "srun", "munged", "unshare", "nsenter", "ip", "ss")
# A requeued job waits for cred_expire, which is two minutes by default.
CONFIGURATION = """\
ClusterName=mpmap
SlurmctldHost={host}(127.0.0.1)
SlurmUser=root
AuthType=auth/munge
AuthInfo=socket={folder}/munge.socket,cred_expire=5
CommunicationParameters=NoCtldInAddrAny,NoInAddrAny
StateSaveLocation={folder}/state
SlurmdSpoolDir={folder}/spool
SlurmctldPidFile={folder}/slurmctld.pid
SlurmdPidFile={folder}/slurmd.pid
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
MpiDefault=pmi2
SlurmdParameters=config_overrides
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU
SchedulerParameters=batch_sched_delay=0,sched_interval=1
MailProg=/bin/true
ReturnToService=2
KillWait=10
NodeName={host} NodeAddr=127.0.0.1 CPUs=4
PartitionName=main Nodes={host} Default=YES State=UP
"""


def why_not():
    """The reason that SLURM cannot run here, if there is one."""
    if missing := [name for name in PROGRAMS if not shutil.which(name, path=PATH)]:
        return f"no SLURM to test with: {', '.join(missing)} not found"
    if os.geteuid():
        return "a private SLURM needs root"
    if subprocess.run(["unshare", "--net", "--uts", "true"], capture_output=True).returncode:
        return "a private SLURM needs namespaces, which cannot be made here"
    return None


def wait_for(condition, what, seconds=120):
    deadline = time.monotonic() + seconds
    while not (found := condition()):
        assert time.monotonic() < deadline, f"waited in vain for {what}"
        time.sleep(0.1)
    return found


class Slurm:
    def __init__(self, folder, holder):
        self.enter = ["nsenter", "--target", str(holder), "--net", "--uts"]
        # The tests may themselves be running in a job, or under another MPI than srun's pmi2.
        foreign = [name for name in os.environ if re.match("SLURM|SBATCH|MPI4PY_LIBMPI", name)]
        self.enter += ["env", *(f"--unset={name}" for name in foreign), f"PATH={PATH}"]
        self.enter += [f"SLURM_CONF={folder}/slurm.conf", f"MPMAP_PYTHON={sys.executable}"]

    def run(self, *command, **options):
        return run([*self.enter, *command], **options)

    def output(self, *command, **options):
        done = self.run(*command, **options)
        assert done.returncode == 0, done.stderr
        return done.stdout

    def queue(self, *command, **options):
        """The number of the job that the command submits."""
        return self.output(*command, **options).split()[-1]

    def field(self, job, name):
        return re.search(rf"\b{name}=(\S*)", self.output("scontrol", "show", "job", job))[1]

    def wait(self, job):
        """The state in which the job leaves the queue."""
        wait_for(lambda: not self.output("squeue", "-h", "-j", job), f"the end of job {job}")
        return self.field(job, "JobState")


@contextmanager
def private_slurm():
    with ExitStack() as stack:
        # Not under pytest's folder, whose name can be too long for a socket.
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="slurm-")))
        log = stack.enter_context((folder / "log").open("w"))

        def daemon(*command):
            process = subprocess.Popen(command, stdin=subprocess.DEVNULL, stdout=log, stderr=log)
            stack.callback(_stop, process)
            return process

        # With no address but 127.0.0.1, getaddrinfo tells SLURM that there is no IPv4.
        prepare = "PATH=$1; ip link set lo up && ip address add 127.0.0.2/8 dev lo && "
        prepare += 'hostname localhost && touch "$0" && exec sleep infinity'
        holder = daemon("unshare", "--net", "--uts", "sh", "-c", prepare, folder / "ready", PATH)
        wait_for((folder / "ready").exists, "the namespace", 20)
        slurm = Slurm(folder, holder.pid)
        (folder / "slurm.conf").write_text(CONFIGURATION.format(folder=folder, host="localhost"))
        (folder / "munge.key").touch(0o600)
        (folder / "munge.key").write_bytes(os.urandom(128))
        files = {"socket": "socket", "key-file": "key", "pid-file": "pid", "seed-file": "seed"}
        options = [f"--{option}={folder}/munge.{suffix}" for option, suffix in files.items()]
        daemon(*slurm.enter, "munged", "--foreground", "--force", *options)
        wait_for((folder / "munge.socket").exists, "munged", 20)
        for name in ("slurmctld", "slurmd"):
            daemon(*slurm.enter, name, "-D")
        try:
            wait_for(lambda: "idle" in slurm.run("sinfo", "-h", "-o%T").stdout, "the node", 30)
        except AssertionError as error:
            raise AssertionError(f"{error}\n{(folder / 'log').read_text()}") from None
        try:
            yield slurm
        finally:
            slurm.run("scancel", "--partition=main")
            wait_for(lambda: not slurm.run("squeue", "-h").stdout, "the last jobs", 60)


def _stop(process):
    process.terminate()
    try:
        process.wait(20)
    except subprocess.TimeoutExpired:
        process.kill()
        process.wait()
