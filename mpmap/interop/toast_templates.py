"""TOAST's templates, as mpmap's baselines and as templates beside them."""

import math
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from numpy.polynomial import legendre
from scipy import sparse

from mpmap._core.arrays import Array
from mpmap.errors import InputError
from mpmap.interop.toast_samples import member, spans_of
from mpmap.io.readers.flags import flagged
from mpmap.model.built_in import BuiltIn
from mpmap.model.template import Template
from mpmap.tod.view import TOD

WHOLE_STREAM = 1e10  # seconds
_ADVICE = {
    "Fourier2D": "prior 'correlated' models what the detectors share",
    "GainTemplate": "fit 'gain' measures the gains",
}


@dataclass(frozen=True)
class Piecewise:
    """A polynomial in each piece of a stream: an interval, a baseline, or a bin of some value."""

    name: str
    places: Callable[[Any], Array]
    """Gives each sample (N) of an observation its piece's number, plus a position in the piece
    from 0 to 1/2. A sample in no piece gets -1."""
    order: int = 0
    pattern: str | None = None
    """A regular expression for the names of the detectors that have this template."""
    fewest: int = 0
    """A piece with fewer unflagged samples is held at zero."""
    reported: bool = True
    """Whether the result lists its amplitudes and their errors."""

    def template(self) -> Template | BuiltIn:
        """The template, which reads the `places` from the auxiliary stream of the same name."""
        template = Template(self.name, self._columns)
        return template if self.reported else BuiltIn(self.name, template.columns)

    def _columns(self, tod: TOD) -> Any:
        places = tod.aux[self.name]
        inside = (places >= 0) & bool(re.match(self.pattern or "", tod.detector))
        along, pieces = np.modf(np.where(inside, places, 0))
        pieces = np.where(inside, pieces - pieces[inside].min(initial=math.inf), 0).astype(int)
        inside &= np.bincount(pieces, inside & ~tod.flags)[pieces] >= self.fewest
        values, width = legendre.legvander(4 * along - 1, self.order), self.order + 1
        rows = (width * pieces[:, None] + np.arange(width)).ravel()
        stored = (values * inside[:, None]).ravel(), rows, width * np.arange(len(tod) + 1)
        return sparse.csc_array(stored, shape=(rows.max() + 1, len(tod)))


@dataclass(frozen=True)
class Baselines:
    """Constant baselines, which TOAST and libmadam begin afresh in each interval of the `view`."""

    seconds: float = WHOLE_STREAM
    prior: bool = False
    view: str | None = None

    def options(self) -> dict[str, Any]:
        prior = "detector" if self.prior else "none"
        return {"method": "destripe", "prior": prior, "baseline": self.seconds}

    def piecewise(self, times: str) -> Piecewise:
        return Piecewise("toast-offsets", partial(self._places, times), reported=False)

    def _places(self, times: str, observation: Any) -> Array:
        places, steps = np.full(observation.n_local_samples, -1.0), 0
        step = np.median(np.diff(member(observation, "shared", times).data))
        length = max(round(self.seconds / step), 1)
        for span in spans_of(observation, self.view):
            places[span] = steps + np.arange(span.stop - span.start) // length
            steps += -((span.start - span.stop) // length)
        return places


def translated(
    templates: Sequence[Any], view: str | None, noise_model: str
) -> tuple[Baselines, list[Piecewise]]:
    """mpmap's equivalents of TOAST's `templates`. `view` serves those without their own."""
    baselines, others = [], []
    for number, one in enumerate(templates):
        kind, name, own = type(one).__name__, f"toast-{number}-{one.name}", one.view or view
        if kind == "Offset":
            if one.use_noise_prior and one.noise_model not in (None, noise_model):
                raise InputError(f"the trait 'noise_model' of {one.name} must equal its binning's")
            baselines.append(Baselines(one.step_time.to_value("s"), one.use_noise_prior, own))
        elif kind == "SubHarmonic":
            others.append(Piecewise(name, partial(_intervals, own), one.order, one.pattern))
        elif kind == "Periodic":
            if (one.bins is None) == (one.increment is None):
                raise InputError(f"set one of the traits 'bins' and 'increment' of {one.name}")
            places = partial(_bins, one, own)
            others.append(Piecewise(name, places, 0, one.pattern, one.minimum_bin_hits))
        else:
            advice = _ADVICE.get(kind, "an mpmap.Template can stand for it")
            raise InputError(
                f"mpmap cannot follow the template {kind}; put a method among the options, where "
                + advice
            )
    if len(baselines) > 1:
        raise InputError("mpmap follows a single Offset template, and there are several")
    return (*baselines, Baselines())[0], others


def _intervals(view: str | None, observation: Any) -> Array:
    places = np.full(observation.n_local_samples, -1.0)
    for number, span in enumerate(spans_of(observation, view)):
        places[span] = number + np.linspace(0, 0.5, span.stop - span.start)
    return places


def _bins(periodic: Any, view: str | None, observation: Any) -> Array:
    """Equal bins over the range of the key's values. The last takes any remainder."""
    values = member(observation, "shared", periodic.key).data
    used = _intervals(view, observation) >= 0
    if periodic.flags is not None:
        used &= ~flagged(member(observation, "shared", periodic.flags).data, periodic.flag_mask)
    low, span = (values[used].min(), np.ptp(values[used])) if used.any() else (0, 0)
    width = periodic.increment or span / max(periodic.bins or 0, 1)
    count = periodic.bins or (width and int(span / width))
    if not (span > 0 and count > 0):
        raise InputError(f"{observation.name}: '{periodic.key}' spans no bin of {periodic.name}")
    return np.where(used, np.minimum(np.floor((values - low) / width), count - 1), -1.0)
