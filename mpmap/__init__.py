"""mpmap: maps of I, Q and U from the time-ordered data of CMB polarisation experiments.

The names in `__all__` are the public interface. They load on first use, which keeps the command
line quick.
"""

import importlib
from typing import TYPE_CHECKING, Any

from mpmap._core.version import __version__ as __version__

if TYPE_CHECKING:
    from mpmap.api import MapMaker, estimate_noise, fill_gaps, make_map, read
    from mpmap.errors import InputError, Interrupted, MapWarning
    from mpmap.interop.adapters import from_litebird, from_sotodlib, from_toast
    from mpmap.io.readers.native.writer import write_observation
    from mpmap.matrices import add_matrices
    from mpmap.model.template import Template
    from mpmap.noise.models import CorrelatedNoise, OneOverF, SpectrumModel, TabulatedSpectrum
    from mpmap.pipeline.data import Data
    from mpmap.result import MapResult
    from mpmap.season import coadd
    from mpmap.tod.observation import Observation
    from mpmap.tod.view import TOD

__all__ = [
    "TOD",
    "CorrelatedNoise",
    "Data",
    "InputError",
    "Interrupted",
    "MapMaker",
    "MapResult",
    "MapWarning",
    "Observation",
    "OneOverF",
    "SpectrumModel",
    "TabulatedSpectrum",
    "Template",
    "add_matrices",
    "coadd",
    "estimate_noise",
    "fill_gaps",
    "from_litebird",
    "from_sotodlib",
    "from_toast",
    "make_map",
    "read",
    "write_observation",
]
_HOMES = (
    "errors",
    "noise.models",
    "tod.observation",
    "result",
    "tod.view",
    "model.template",
    "api",
    "season",
    "matrices",
    "io.readers.native.writer",
    "interop.adapters",
)


def __getattr__(name: str) -> Any:
    for home in _HOMES if name in __all__ else ():
        if hasattr(module := importlib.import_module(f"mpmap.{home}"), name):
            return getattr(module, name)
    raise AttributeError(f"module 'mpmap' has no attribute '{name}'")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
