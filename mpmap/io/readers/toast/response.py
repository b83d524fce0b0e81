"""How a TOAST detector responds to the sky: by its focal plane, gain, or stored Stokes weights."""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from mpmap._core.arrays import Array, doubles
from mpmap.io.readers.options import ReadOptions
from mpmap.io.readers.toast.content import Fields
from mpmap.pointing.representations import (
    Boresight,
    Pointing,
    QuaternionPointing,
    Reweighted,
    polarised_weights,
)

DEMODULATED = ("demod0", "demod4r", "demod4i")
_PROBES, _ANGLE_ERROR, _SCALE_ERROR = 64, 1e-3, 1e-5


@dataclass(frozen=True)
class Detector:
    row: int
    offset: Array
    angle: float
    efficiency: float
    gain: float
    kind: str | None
    """One of `DEMODULATED`, or None."""


class Span:
    """The pointing of any detector over some samples. `invalid` is what the shared flags drop."""

    def __init__(
        self,
        fields: Fields,
        span: slice,
        invalid: Array | None,
        frame: str | None,
        options: ReadOptions,
    ) -> None:
        self._fields, self._span, self._frame, self._options = fields, span, frame, options
        self._attitude, self._invalid = fields.boresight[span], invalid
        self.hwp = None if fields.hwp is None else fields.hwp[span]
        self._modulated = Boresight(self._attitude, self.hwp, frame)

    def pointing(self, detector: Detector) -> Pointing:
        gain = detector.gain
        if self._fields.weights is not None:
            weights = doubles(self._fields.weights[detector.row, self._span])
            known = self._fields.weights_frame is not None
            if known or detector.kind or not self._are_nominal_angles(detector, weights):
                return self._as_stored(detector, weights)
            pointing = self._scaled(detector, weights)
        elif detector.kind:
            pointing = self._demodulated(detector)
        else:
            pointing = self._nominal(self._modulated, detector, gain * detector.efficiency, gain)
        if self._options.input_polconv == "COSMO":
            return pointing
        # U changes sign in the file's frame, before any rotation.
        return Reweighted(pointing, 1.0, np.exp(-2j * np.angle(polarised_weights(pointing))))

    @cached_property
    def _bare(self) -> Boresight:
        return Boresight(self._attitude, None, self._frame)

    @cached_property
    def _horizon(self) -> Boresight:
        return Boresight(self._fields.horizon[self._span], None, None)

    @staticmethod
    def _nominal(
        boresight: Boresight, detector: Detector, efficiency: float = 1.0, gain: float = 1.0
    ) -> Pointing:
        return QuaternionPointing(boresight, detector.offset, detector.angle, efficiency, gain)

    def _demodulated(self, detector: Detector) -> Pointing:
        """The streams are I, Q and U in the frame of the weights that demodulated them."""
        bare = QuaternionPointing(self._bare, detector.offset)
        if detector.kind == "demod0":
            return replace(bare, efficiency=0.0, intensity=detector.gain)
        on_ground = self._options.demod_frame == "horizon"
        reference = replace(bare, boresight=self._horizon) if on_ground else bare
        u_axis = -1j if self._options.input_polconv == "IAU" else 1j
        axis = detector.gain * detector.efficiency * (1 if detector.kind == "demod4r" else u_axis)
        return Reweighted(bare, 0.0, axis * polarised_weights(reference).conj())

    def _as_stored(self, detector: Detector, weights: Array) -> Pointing:
        bare = QuaternionPointing(self._bare, detector.offset)
        wanted = weights[:, 1] + 1j * weights[:, 2]
        return Reweighted(
            bare, weights[:, 0], wanted * polarised_weights(bare, self._fields.weights_frame).conj()
        )

    def _scaled(self, detector: Detector, weights: Array) -> Pointing:
        """The stored gain and efficiency. TOAST leaves zeros outside the view that it was given."""
        known = weights[:, 0] != 0
        scales = np.array([weights[:, 0], np.copysign(np.hypot(*weights[:, 1:].T), weights[:, 0])])
        usual = detector.gain * np.array([[1], [detector.efficiency]])
        if np.allclose(scales[:, known], usual, _SCALE_ERROR, 0):
            return self._nominal(self._modulated, detector, usual[1, 0], usual[0, 0])
        scales[:, ~known] = np.median(scales[:, known], axis=1, keepdims=True)
        return Reweighted(self._nominal(self._modulated, detector), scales[0], scales[1])

    def _are_nominal_angles(self, detector: Detector, weights: Array) -> bool:
        """Whether the stored angles are the focal plane's, in some frame and with either sign.

        TOAST records neither the frame nor the sign of U. If the angles match, only the weights'
        gain and efficiency are used; otherwise the weights are used as they are stored.
        """
        usable = weights[:, 1:].any(axis=1) & np.isfinite(weights).all(axis=1)
        chosen = np.flatnonzero(usable if self._invalid is None else usable & ~self._invalid)
        if not len(chosen := chosen[:: len(chosen) // _PROBES + 1]):
            return True
        stored = np.copysign(1, weights[chosen, 0]) * (weights[chosen, 1:] @ [1, 1j])
        stored /= np.abs(stored)
        return any(
            np.abs(stored - signed).max() < _ANGLE_ERROR
            for nominal in self._in_each_frame(detector, chosen)
            for signed in (nominal, nominal.conj())
        )

    def _in_each_frame(self, detector: Detector, chosen: Array) -> Iterator[Array]:
        hwp = None if self.hwp is None else self.hwp[chosen]

        def seen(attitude: Array, source: str | None = None, target: str | None = None) -> Array:
            boresight = Boresight(attitude[chosen], hwp, source)
            return polarised_weights(self._nominal(boresight, detector), target)

        yield seen(self._attitude)
        if self._fields.horizon is not None:
            yield seen(self._horizon.components(None).T)
        yield from (seen(self._attitude, *pair) for pair in itertools.permutations("CEG", 2))
