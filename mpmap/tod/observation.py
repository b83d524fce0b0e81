"""Time-ordered data in arrays."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from mpmap.noise.models import NoiseModel
from mpmap.pointing.site import Described


@dataclass(frozen=True, kw_only=True, eq=False)
class Observation:
    """D detectors over N evenly spaced samples. Angles are in radians; no array is ever changed.

    Say where the detectors look with `pixels`, with `theta` and `phi`, or with `focal_plane` and
    either `boresight` or `azimuth` and `elevation`. The first two need `weights` or `psi` to map
    polarisation. Arrays are checked when they are used, so that all ranks can fail together.

    Parameters
    ----------
    signal : (D, N) of any real type
    sample_rate : in Hz
    pixels, or theta and phi : (D, N)
    boresight, focal_plane : quaternions (N, 4) and (D, 4), in place of those
    azimuth, elevation, roll : (N), in place of boresight, with site, weather and start_time
    weights : (D, N, 3), or psi : (D, N), with hwp_angle : (N) and efficiency : (D)
    flags : (N) or (D, N), true where a sample is left out
    azimuth, elevation : (N), beside any pointing, for the ground and airmass templates
    aux : further time streams by name, each (N) or (D, N), for templates
    velocity : (N, 3) in km/s, in the frame of the pointing, for the dipole
    bands : (D) names, and properties : by name, each one value or (D), to select and split by
    noise : a noise model, or None to have it estimated
    detectors, name, start_time, unit, coord : what the data are

    Examples
    --------
    >>> import numpy as np, mpmap
    >>> time = np.arange(6000) / 100
    >>> scan = mpmap.Observation(
    ...     signal=np.zeros(6000),
    ...     theta=1.0 + 1e-3 * time,
    ...     phi=0.05 * np.sin(time),
    ...     sample_rate=100.0,
    ...     unit="uK_CMB",
    ... )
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
    """(N) from north through east; also needed for the ground template."""
    elevation: Any = None
    """(N), as observed, with refraction. It needs `site`, and `start_time` in Unix seconds."""
    roll: Any = None
    """(N) or one, about the line of sight. At 0 the telescope's x axis points down."""
    site: Described | None = None
    """A name such as "so_lat", or longitude and latitude in degrees and height in metres.

    With any pointing it gives the parallax of `avoid` and `centre`. For those it may be "L2".
    """
    weather: Described | None = None
    """The name "typical" or "vacuum", or mbar, Celsius and humidity; by default typical there."""
    aux: Mapping[str, Any] | None = None
    """Further time streams by name, such as a thermometer's: (N), or (D, N) with a row for each."""
    velocity: Any = None
    """(N, 3) in km/s about the barycentre of the solar system, in the frame of the pointing."""
    noise: NoiseModel | None = None
    """One spectrum, one for each detector, or a CorrelatedNoise. None has it estimated."""
    detectors: Sequence[str] | None = None
    bands: Sequence[str] | str | None = None
    """The name of each detector's frequency band, or one name for all."""
    properties: Mapping[str, Any] | None = None
    """Text or numbers by name: (D), such as a wafer, or one value, such as the weather's pwv."""
    name: str | None = None
    """Observations of the same name and start are simultaneous, on whichever rank they lie."""
    start_time: float = 0.0
    """In seconds."""
    unit: str = ""
    """Of the signal and the noise model. Maps of a temperature come out in kelvin."""
    coord: str | None = None
    """The frame of the pointing: C, E or G."""
