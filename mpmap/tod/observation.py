"""Time-ordered data in arrays."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from mpmap.noise.models import NoiseModel


@dataclass(frozen=True, kw_only=True, eq=False)
class Observation:
    """D detectors over N evenly spaced samples. Angles are in radians; no array is ever changed.

    Say where the detectors look with `pixels`, with `theta` and `phi`, or with `boresight` and
    `focal_plane`. The first two need `weights` or `psi` to map polarisation. Arrays are checked
    when they are used, so that all ranks can fail together.
    """

    signal: Any
    """(D, N), or (N) for one detector, as for every array below that starts with D."""
    sample_rate: float
    """In Hz."""
    pixels: Any = None
    """(D, N) in the map's nside and ordering; negative for no pixel."""
    theta: Any = None
    """(D, N) colatitude."""
    phi: Any = None
    """(D, N) longitude."""
    boresight: Any = None
    """(N, 4) quaternions (x, y, z, w) from the telescope to the sky."""
    focal_plane: Any = None
    """(D, 4) quaternions from each detector to the telescope, polarisation angle included."""
    weights: Any = None
    """(D, N, 3), the whole response to I, Q and U."""
    psi: Any = None
    """(D, N) polarisation angle, from south towards east, without `hwp_angle`."""
    hwp_angle: Any = None
    """(N); twice this is added to the polarisation angle, unless `weights` are given."""
    efficiency: Any = None
    """Polarisation efficiency, one or (D)."""
    flags: Any = None
    """(N) or (D, N); True or non-zero leaves the sample out."""
    azimuth: Any = None
    """(N), needed for the ground template."""
    noise: NoiseModel | None = None
    """One spectrum, one for each detector, or a CorrelatedNoise. None has it estimated."""
    detectors: Sequence[str] | None = None
    name: str | None = None
    """Observations of the same name and start are simultaneous, on whichever rank they lie."""
    start_time: float = 0.0
    """In seconds."""
    unit: str = ""
    """Of the signal and the noise model. Maps of a temperature come out in kelvin."""
    coord: str | None = None
    """The frame of the pointing: C, E or G."""
