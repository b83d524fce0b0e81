"""Running the examples of a page of the manual, in order and in the working directory.

Python blocks share their names. A TOML block whose first line is a comment becomes the file that it
names. A block that cannot run here must follow a line `<!-- not run: REASON -->`.
"""

import glob
import re
import shlex
import sys
import textwrap
from dataclasses import replace
from pathlib import Path

import healpy
import numpy as np
from launching import TESTS, in_process, python, run

import mpmap
from mpmap.sim.config import configure
from mpmap.sim.simulation import Simulation

BLOCK = re.compile(
    r"^(?P<excuse><!-- not run: [^\n]+ -->\n+)?```(?P<language>\w*)\n(?P<fenced>(?s:.*?))^```"
    r"|(?<=\n\n)(?P<indented>    (?:mpmap|mpiexec|python) .*\n(?:    .*\n)*)",
    re.M,
)
STAGE = {
    "scan": {"kind": "fence", "side": 15, "passes": 2, "duration": 3600, "sample_rate": 20},
    "focal_plane": {"detectors": 4, "radius": 0.3, "hwp_rate": 1.1},
    "noise": {"net": 20e-6, "f_knee": 0.02, "alpha": 1},
}


def of(page):
    """The language and text of each example."""
    found = [
        ("sh", textwrap.dedent(m["indented"])) if m["indented"] else (m["language"], m["fenced"])
        for m in BLOCK.finditer(page.read_text())
        if not m["excuse"]
    ]
    return [(language, text) for language, text in found if language not in ("", "text")]


def write_stage(folder):
    """What a page may take its reader to have."""
    simulation, names = Simulation(configure(None, STAGE)), ["d0000A", "d0000B", "d0102A", "d0102B"]
    (folder / "tod").mkdir()
    for index in range(simulation.count):
        observation = replace(simulation.observation(index), detectors=names)
        mpmap.write_observation(folder / "tod" / f"{index}.h5", observation)
    healpy.write_map(folder / "sky.fits", np.random.default_rng(0).normal(size=(3, 12288)))
    return folder


def run_all(blocks):
    names = {"__name__": "__main__"}
    for language, text in blocks:
        if language in ("python", "py"):
            exec(text, names)
        elif language == "toml":
            Path(text.partition("\n")[0].removeprefix("# ")).write_text(text)
        else:
            assert language == "sh", f"there is no way to run {language}"
            for line in text.replace("\\\n", " ").splitlines():
                if words := shlex.split(line, comments=True):
                    run_command(words)


def run_command(words):
    ranks, output = 1, None
    if words[0] == "mpiexec":
        ranks, words = min(int(words[2]), 2), words[3:]
    if ">" in words:
        *words, _, output = words
    program, *rest = (one for word in words for one in sorted(glob.glob(word)) or [word])
    if program in ("sbatch", "source"):
        # These ask for many nodes. The tests of SLURM submit the same scripts on this one.
        (script,) = (word for word in rest if word.startswith("jobs/"))
        assert (TESTS.parent / script).is_file(), script
        return
    if words[:2] == ["pip", "install"]:
        assert words[2:] == [".[mpich]"], "the Makefile and tests/installed.py install only this"
        return
    if rest[:1] == ["submit"]:
        rest.insert(1, "--dry-run")
    if program == "mpmap" and ranks == 1:
        done = in_process(*rest)
    elif program == "mpmap":
        done = python("-m", "mpmap", *rest, ranks=ranks)
    else:
        assert program == "python", f"there is no way to run {program}"
        done = run([sys.executable, *rest], ranks)
    assert done.returncode == 0, f"{shlex.join(words)}\n{done.stderr}"
    if output:
        Path(output).write_text(done.stdout)
