"""Adding maps from Python."""

import sys
import warnings
from dataclasses import KW_ONLY, MISSING, dataclass
from typing import Any

import numpy as np

from mpmap._core.settings import build, part_of, setting, takes
from mpmap.errors import MapWarning
from mpmap.parallel.launch import wrap
from mpmap.parallel.progress import Progress
from mpmap.parallel.threads import serial_libraries
from mpmap.pipeline.season import coadd as adding
from mpmap.pipeline.season.options import CoaddOptions
from mpmap.result import MapResult


@dataclass(frozen=True)
class _CoaddArguments(CoaddOptions):
    parts: Any = setting(
        MISSING, "results, or folders of runs, coadds or seasons, in any iterable", as_given=True
    )
    _: KW_ONLY
    comm: Any = setting(
        None, "an mpi4py communicator, whose ranks share the work; by default this process alone"
    )


@takes(_CoaddArguments)
def coadd(parts: Any, *, comm: Any = None, **options: Any) -> MapResult:
    """Add maps, each weighted by the inverse of its white-noise covariance.

    Binned and filtered parts give exactly the map of all their data. Destriped parts each lack
    their own mean, so those levels are fitted where the parts overlap. Bundles, null maps and noise
    maps are among the result's `splits`. With `comm`, every rank passes the same parts and gets
    the whole result.

    Parameters
    ----------
    {parameters}

    Examples
    --------
    >>> import mpmap
    >>> def night(signal):
    ...     scan = mpmap.Observation(
    ...         signal=signal, pixels=[2] * len(signal), sample_rate=1.0, noise=mpmap.OneOverF(1.0)
    ...     )
    ...     return mpmap.make_map([scan], nside=1, method="bin")
    >>> total = mpmap.coadd([night([1.0, 2.0, 3.0]), night([6.0])])
    >>> total.maps.round(9), total.hits
    (array([[3.]]), array([4]))
    """
    ranks = wrap(comm)
    with ranks.guard(), serial_libraries():
        with ranks.together():
            chosen = part_of(CoaddOptions, build(_CoaddArguments, {"parts": parts, **options}))
        with np.printoptions(threshold=sys.maxsize):  # an array of weights is compared whole
            ranks.require_same(repr(chosen), "options")
        result = adding.coadd(parts, chosen, Progress(ranks, loud=False), ranks)
    for text in result.warnings if ranks.rank == 0 else ():
        warnings.warn(text, MapWarning, stacklevel=2)
    return result
