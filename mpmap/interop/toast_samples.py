"""An observation as one of TOAST's map-makers sees it: its flags, pointing and weights."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from mpmap._core.arrays import Array
from mpmap.errors import InputError, suggestion
from mpmap.interop.in_memory_toast import ByNumber, InMemoryObservation, Row
from mpmap.interop.toast_settings import is_plain
from mpmap.io.readers.flags import flagged
from mpmap.io.readers.options import ReadOptions
from mpmap.pointing.quaternions import from_angles, multiply


@dataclass(frozen=True)
class Flags:
    """Which samples an operator leaves out. `shared` and `own` pair fields with bit masks."""

    shared: frozenset[tuple[str | None, int]]
    views: frozenset[str | None]
    own: tuple[str | None, int]
    det_mask: int

    @classmethod
    def of(cls, flagging: Any, binning: Any = None, *views: str | None) -> "Flags":
        """The flags of the operator `flagging`, and samples that `binning` gives no pointing."""
        pointing = [] if binning is None else [binning.pixel_pointing, binning.stokes_weights]
        looks = [o.detector_pointing for o in pointing if getattr(o, "detector_pointing", None)]
        shared = [(one.shared_flags, one.shared_flag_mask) for one in (flagging, *looks)]
        views += tuple(getattr(one, "view", None) for one in (flagging, *pointing, *looks))
        own = flagging.det_flags, flagging.det_flag_mask
        return cls(frozenset(shared), frozenset(views), own, flagging.det_mask)

    def common(self, observation: Any) -> Array:
        """The flags (N) that all detectors share: shared flags, and samples outside a view."""
        flags = np.zeros(observation.n_local_samples, bool)
        for name, mask in self.shared:
            if _is_held(observation, "shared", name):
                flags |= flagged(observation.shared[name].data, mask)
        for view in self.views - {None}:
            outside = np.ones_like(flags)
            for span in spans_of(observation, view):
                outside[span] = False
            flags |= outside
        return flags

    def rows(self, observation: Any) -> Row:
        common, (field, mask) = self.common(observation), self.own
        held = _is_held(observation, "detdata", field)

        def row(name: str, span: slice) -> Array:
            flags = common[span] | bool(observation.local_detector_flags[name] & self.det_mask)
            return flags | flagged(observation.detdata[field][name][span], mask) if held else flags

        return row


def _is_held(observation: Any, kind: str, name: str | None) -> bool:
    """Whether the observation has these flags. Unless named "flags", they must not be missing."""
    if name is None or (name == "flags" and name not in getattr(observation, kind)):
        return False
    return member(observation, kind, name) is not None


def member(observation: Any, kind: str, name: str | None) -> Any:
    if name not in (fields := getattr(observation, kind)):
        hint = suggestion(str(name), filter(None, fields.keys()))
        raise InputError(f"{observation.name}: '{kind}/{name}' is missing; {hint}")
    return fields[name]


def spans_of(observation: Any, view: str | None) -> list[slice]:
    if view is None:
        return [slice(0, observation.n_local_samples)]
    return [slice(one.first, one.last) for one in member(observation, "intervals", view)]


class MappedObservation(InMemoryObservation):
    """An observation with computed fields: shared ones in `common`, and detectors' in `rows`."""

    def __init__(
        self,
        observation: Any,
        options: ReadOptions,
        detectors: Sequence[str],
        keys: Mapping[str, str | None],
    ) -> None:
        super().__init__(observation, options, detectors, keys)
        self.common: dict[str, Array] = {}
        self.rows: dict[str, Row] = {}

    def follow(self, binning: Any, flags: Flags, options: ReadOptions) -> None:
        """Take the shared flags, as their lowest bit, and the pointing. Not collective."""
        observation, weights = self._observation, binning.stokes_weights
        looks = binning.pixel_pointing.detector_pointing
        self.common["flags"] = flags.common(observation).view(np.uint8)
        _is_held(observation, "detdata", flags.own[0])  # raises if the named flags are missing
        if looks.hwp_deflection_radius is not None:
            self.common[options.boresight_field] = _deflected(observation, looks, options)
        if not is_plain(binning) and options.weights_field == weights.weights:
            self.weights_frame = looks.coord_out or options.input_coord or "C"
            self.rows[weights.weights] = _weights_of(observation, weights)

    def has(self, path: str) -> bool:
        kind, _, name = path.partition("/")
        return name in self._computed(kind) or super().has(path)

    def names(self, kind: str) -> list[str]:
        return [*super().names(kind), *self._computed(kind)]

    def shared(self, name: str, shape: tuple[int | None, ...]) -> Any:
        return self.common[name] if name in self.common else super().shared(name, shape)

    def detdata(self, name: str, shape: tuple[int, ...]) -> Any:
        if name in self.rows:
            return ByNumber(self.rows[name], self.detectors)
        return super().detdata(name, shape)

    def sample_shape(self, name: str) -> tuple[int, ...]:
        return () if name in self.rows else super().sample_shape(name)

    def _computed(self, kind: str) -> Mapping[str, Any]:
        return self.common if kind == "shared" else self.rows if kind == "detdata" else {}


def _deflected(observation: Any, looks: Any, options: ReadOptions) -> Array:
    """The boresight, tilted towards the direction that the HWP's angle gives."""
    towards = member(observation, "shared", looks.hwp_angle).data
    towards = towards + looks.hwp_angle_offset.to_value("rad")
    tilt = from_angles(looks.hwp_deflection_radius.to_value("rad"), towards, -towards)
    return multiply(member(observation, "shared", options.boresight_field).data, tilt)


def _weights_of(observation: Any, operator: Any) -> Row:
    """The stored weights of any mode, as those (n, 3) of I, Q and U in the COSMO convention."""
    stored = member(observation, "detdata", operator.weights)
    if math.prod(stored.detector_shape[1:]) != len(operator.mode):
        raise InputError(f"{observation.name}: '{operator.weights}' are not of {operator.mode}")
    signs = np.diag([1.0, 1.0, -1.0 if getattr(operator, "IAU", False) else 1.0])
    placing = signs[["IQU".index(component) for component in operator.mode]]
    return lambda name, span: stored[name][span].reshape(-1, len(placing)) @ placing
