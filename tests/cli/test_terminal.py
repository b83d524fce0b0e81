"""Help, progress, and the reference of the commands."""

import contextlib
import os
import pty
import re
import subprocess
import sys
import termios
from pathlib import Path

import pytest
from cli.scans import assert_refused
from launching import run

from mpmap.cli.main import COMMANDS, parse
from scripts.reference import expanded

DOCS = Path(__file__).parents[2] / "docs"
HELP = """
import contextlib, sys
from mpmap.cli.main import COMMANDS
from mpmap.cli.main import main

for words in [[], *([name] for name in COMMANDS)]:
    with contextlib.suppress(SystemExit):
        main([*words, "--help"])
    assert not {"numpy", "mpi4py"} & set(sys.modules), words
"""


MAP = """
import sys
from mpmap.cli.main import main

words = ["--preset", "array", "--set", "scan.duration=30", "focal_plane.detectors=4"]
tod, maps = f"{sys.argv[2]}/tod", f"{sys.argv[2]}/maps"
if sys.argv[1] == "simulate":
    sys.exit(main(["simulate", *words, "--out", sys.argv[2]]))
assert not main(["map", tod, "--nside", "64", "--out", maps])
assert not {"healpy", "matplotlib"} & set(sys.modules)
"""


@pytest.mark.slow
def test_a_default_map_imports_neither_healpy_nor_matplotlib(tmp_path):
    for step in ("simulate", "map"):
        done = run([sys.executable, "-c", MAP, step, str(tmp_path / "sim")])
        assert done.returncode == 0, done.stderr


def test_help_imports_nothing_heavy():
    done = run([sys.executable, "-c", HELP])
    assert done.returncode == 0, done.stderr
    assert all(f"usage: mpmap {name} " in done.stdout for name in COMMANDS)


def test_help_shows_the_common_options_and_help_all_the_rest(capsys):
    def shown(flag):
        with pytest.raises(SystemExit):
            parse(["map", flag])
        return set(re.findall(r"^  (--[a-z-]+)", capsys.readouterr().out, re.MULTILINE))

    common, every = shown("--help"), shown("--help-all")
    assert {"--out", "--nside"} <= common < every and len(common) < 15
    assert {"--tol", "--ground", "--view", "--each"} <= every - common


def test_a_misspelt_command_gets_the_nearest(mpmap):
    assert_refused(mpmap("mpa", status=2), "did you mean 'map'?")
    assert_refused(mpmap(status=2), "COMMAND")


def test_a_terminal_gets_a_bar(tod, tmp_path):
    ours, theirs = pty.openpty()
    termios.tcsetwinsize(theirs, (24, 100))
    words = [sys.executable, "-m", "mpmap", "map", tod, "--nside", "16", "--out", tmp_path]
    with subprocess.Popen(words, stdin=subprocess.DEVNULL, stdout=theirs, stderr=theirs) as process:
        os.close(theirs)
        shown = b""
        with contextlib.suppress(OSError):  # how Linux says that the other end has closed
            while piece := os.read(ours, 4096):
                shown += piece
    os.close(ours)
    assert process.returncode == 0, shown
    assert re.search(rb"\r[^\r\n]* \d+%\|", shown) and b"the maps are in" in shown


def test_a_log_gets_plain_lines(mpmap, tod, tmp_path, monkeypatch):
    monkeypatch.setattr("mpmap.parallel.progress._LOG_SECONDS", -1)
    words = ["map", tod, "--nside", 16, "--out", tmp_path, "--overwrite"]
    log = mpmap(*words).stderr
    assert re.search(r"^iteration: \d+%", log, re.MULTILINE) and not set("\r\x1b") & set(log)
    assert mpmap(*words, "--quiet").stderr == ""


def test_a_reader_that_stops_early_is_no_error(tod):
    reading, writing = os.pipe()
    os.close(reading)
    words = [sys.executable, "-m", "mpmap", "info", tod]
    done = subprocess.run(words, stdout=writing, stderr=subprocess.PIPE, text=True, check=False)
    os.close(writing)
    assert (done.returncode, done.stderr) == (141, "")


@pytest.mark.parametrize("command", COMMANDS)
def test_the_reference_has_every_flag(command, capsys):
    page = (DOCS / "commands.md").read_text(encoding="utf-8")
    assert f"`mpmap {command}`" in page and f"<!-- options: {command} -->" in page
    reference = expanded(f"<!-- options: {command} -->")
    if "groups of `mpmap map`" in reference:
        reference += expanded("<!-- options: map -->")
    with pytest.raises(SystemExit):
        parse([command, "--help-all"])
    flags = set(re.findall(r"\[(--[a-z-]+)", capsys.readouterr().out)) - {"--help-all"}
    assert flags and not flags - set(re.findall(r"--[a-z-]+", reference))
