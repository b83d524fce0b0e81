"""A small map-making problem, and ways to interrupt it at a known point."""

import json
import os
import sys

import numpy as np

from mpmap.io.maps.read import read_healpix

MPMAP = [sys.executable, "-m", "mpmap"]
SIMULATION = ["--preset", "demo", "--set", "scan.duration=300", "focal_plane.detectors=4"]
SIMULATION += ["sky.nside=128", "atmosphere.kind=none", "noise.f_knee=0.2"]
OPTIONS = ["--nside", "128", "--tol", "1e-11", "--partial"]


def assert_same_map(folder, reference):
    found, wanted = (read_healpix(str(path / "map.fits")) for path in (folder, reference))
    np.testing.assert_array_equal(found.pixels, wanted.pixels)
    np.testing.assert_allclose(found.maps, wanted.maps, rtol=0, atol=1e-6 * np.std(wanted.maps))


def record_of(folder):
    from mpmap.io.runs.record import NAME

    return json.loads((folder / NAME).read_text())


def hooked(folder, body):
    """An environment in which every rank runs `body` after each iteration.

    The real solves end too soon to be hit from outside. `body` sees `self`, the checkpoint folder,
    and `history`.
    """
    return started_with(folder, _HOOK.format(body=body.replace("\n", "\n        ")))


def started_with(folder, code):
    """An environment in which Python runs `code` as it starts."""
    folder.mkdir(exist_ok=True)
    (folder / "sitecustomize.py").write_text(code)
    paths = [str(folder), *filter(None, [os.environ.get("PYTHONPATH")])]
    return {"PYTHONPATH": os.pathsep.join(paths)}


_HOOK = """\
import os, pathlib, resource, signal, sys, time

if "mpmap" in sys.orig_argv and "map" == sys.orig_argv[sys.orig_argv.index("mpmap") + 1]:
    from mpmap.io.runs.checkpoints import CheckpointFolder

    def offer(self, unknowns, x, history, real=CheckpointFolder.offer):
        {body}
        real(self, unknowns, x, history)

    CheckpointFolder.offer = offer
"""
