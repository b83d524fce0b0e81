"""The settings of a simulation. Angles are in degrees, times in seconds, lengths in metres."""

import json
import re
from collections.abc import Mapping
from dataclasses import asdict, dataclass, field
from typing import Any, Literal

from mpmap._core.settings import build, normalise_keys, setting
from mpmap.errors import InputError, suggestion
from mpmap.sim.error_config import (
    BandsConfig,
    DipoleConfig,
    ErrorsConfig,
    ForegroundConfig,
    HwpSignalConfig,
    ScanSignalConfig,
    SourceConfig,
)
from mpmap.sim.presets import PRESETS

VERSION = 1
MAX_NSIDE = 8192
# The pointing of an observation is held whole, and takes about 150 bytes a sample to compute.
MAX_SAMPLES = 10**8
_MOST_BEAM_ERROR = 0.3  # a much narrower beam would undo the sky's own, and amplify its rounding


@dataclass(frozen=True, kw_only=True)
class ScanConfig:
    kind: Literal["sabre", "fence", "satellite"] = setting("sabre", "the scanning strategy")
    passes: int = setting(10, "number of passes", at_least=1, at_most=10**5)
    duration: float = setting(4320.0, "length of one pass", above=0, at_most=1e9)
    join: bool = setting(False, "put the passes end to end in one observation")
    sample_rate: float = setting(100.0, "in Hz", at_least=1e-6, at_most=1e6)
    ra: float = setting(60.0, "right ascension of the field", at_least=-360, at_most=360)
    dec: float = setting(-45.0, "declination of the field", at_least=-90, at_most=90)
    speed: float = setting(1.0, "peak speed on the sky, degrees a second", above=0, at_most=360)
    latitude: float = setting(-23.0, "sabre: of the site", above=-90, below=90)
    longitude: float = setting(-68.0, "sabre: of the site, east", at_least=-360, at_most=360)
    elevation: float = setting(45.0, "sabre: of the boresight", above=0, below=90)
    throw: float = setting(9.5, "sabre: azimuth to either side", at_least=1e-3, at_most=180)
    side: float = setting(13.7, "fence: of the square field", at_least=1e-3, below=180)
    spin_angle: float = setting(50.0, "satellite: boresight to spin axis", at_least=0, at_most=180)
    spin_period: float = setting(600.0, "satellite: one turn about the spin axis", at_least=1e-3)
    precession_angle: float = setting(
        45.0, "satellite: spin axis to anti-sun", at_least=0, at_most=180
    )
    precession_period: float = setting(5800.0, "satellite: one precession", at_least=1e-3)
    year: float = setting(31558150.0, "satellite: one orbit of the sun", at_least=1e-3)

    def __post_init__(self) -> None:
        if self.pass_samples < 2:
            raise InputError("scan.duration x scan.sample_rate must give at least 2 samples")
        if self.samples > MAX_SAMPLES:
            raise InputError(
                f"an observation would have {self.samples:.3g} samples, and the limit is "
                f"{MAX_SAMPLES:.0e}; use more and shorter passes, and do not join them"
            )

    @property
    def pass_samples(self) -> int:
        return round(self.duration * self.sample_rate)

    @property
    def samples(self) -> int:
        """The number of samples of one detector in one observation."""
        return self.pass_samples * (self.passes if self.join else 1)


@dataclass(frozen=True, kw_only=True)
class FocalPlaneConfig:
    detectors: int = setting(1, "one, or an even number", at_least=1, at_most=10**5)
    radius: float = setting(1.0, "within which the pairs lie", at_least=0, at_most=45)
    hwp_rate: float = setting(
        5.0, "turns of the half-wave plate a second; 0 for none", at_least=-1e6, at_most=1e6
    )

    def __post_init__(self) -> None:
        if self.detectors > 1 and self.detectors % 2:
            raise InputError(
                f"focal_plane.detectors must be 1 or even, to make pairs, not {self.detectors}"
            )


@dataclass(frozen=True, kw_only=True)
class SkyConfig:
    kind: Literal["none", "cmb", "file"] = setting("cmb", "what the sky holds")
    nside: int = setting(512, "of the sky; a file keeps its own", at_least=1, at_most=MAX_NSIDE)
    smooth: bool = setting(False, "scan it at each sample's own position, and not by pixels")
    lmax: int | None = setting(None, "by default 2 nside", at_least=2, at_most=4 * MAX_NSIDE)
    r: float = setting(0.1, "cmb: tensor-to-scalar ratio", at_least=0, at_most=1e6)
    lensing: bool = setting(True, "cmb: use the lensed spectra")
    fwhm: float = setting(10.0, "of the Gaussian beam, in arcminutes", at_least=0, at_most=10800)
    spectra: str | None = setting(None, "cmb: a CAMB file, which replaces r and lensing")
    file: str | None = setting(None, "file: a HEALPix map of I, or of I, Q and U")
    unit: str | None = setting(None, "file: its unit, in place of TUNIT")
    coord: Literal["C", "E", "G"] | None = setting(None, "file: its frame, in place of COORDSYS")

    def __post_init__(self) -> None:
        if self.nside & (self.nside - 1):
            raise InputError(f"sky.nside must be a power of 2, not {self.nside}")
        if (self.kind == "file") != (self.file is not None):
            raise InputError('sky.file and sky.kind = "file" must be given together')
        if self.spectra is not None and self.kind != "cmb":
            raise InputError('sky.spectra needs sky.kind = "cmb"')


@dataclass(frozen=True, kw_only=True)
class NoiseConfig:
    net: float = setting(0.484e-6, "white level, in K sqrt(s)", at_least=1e-30, at_most=1e30)
    f_knee: float = setting(0.2, "in Hz; 0 for white noise", at_least=0, at_most=1e6)
    alpha: float = setting(1.9, "slope of the spectrum", above=0, at_most=5)
    f_min: float = setting(0.0, "where the spectrum levels off, in Hz", at_least=0, at_most=1e6)
    periodic: bool = setting(False, "make the end of an observation run on into its start")
    net_scatter: float = setting(0.0, "rms of ln(net) over detectors", at_least=0, at_most=3)
    knee_scatter: float = setting(0.0, "rms of ln(f_knee) over detectors", at_least=0, at_most=3)
    add: bool = setting(True, "false keeps the model, but adds no noise, atmosphere or spikes")


@dataclass(frozen=True, kw_only=True)
class AtmosphereConfig:
    kind: Literal["none", "common", "screen"] = setting("none", "what the detectors share")
    f_knee: float = setting(1.0, "where it equals the white level, in Hz", above=0, at_most=1e6)
    alpha: float = setting(1.9, "common: slope of the spectrum", above=0, at_most=5)
    coupling_scatter: float = setting(
        0.0, "rms of ln(coupling) over detectors", at_least=0, at_most=3
    )
    height: float = setting(1000.0, "screen: above the telescope", at_least=1, at_most=1e5)
    wind_speed: float = setting(10.0, "screen: in metres a second", at_least=0, at_most=1e3)
    wind_from: float = setting(270.0, "screen: azimuth of the wind", at_least=-360, at_most=360)
    outer_scale: float = setting(1000.0, "screen: of the turbulence", at_least=1, at_most=1e6)
    aperture: float = setting(2.0, "screen: the beam's width at the telescope", above=0, below=1e3)
    heights: tuple[float, ...] = setting(
        (), "screen: of several layers, in place of height", at_least=1, at_most=1e5
    )
    wind_speeds: tuple[float, ...] = setting(
        (), "screen: for each of heights; by default wind_speed", at_least=0, at_most=1e3
    )
    winds_from: tuple[float, ...] = setting(
        (), "screen: for each of heights; by default wind_from", at_least=-360, at_most=360
    )
    strengths: tuple[float, ...] = setting(
        (), "screen: relative variance of each of heights; by default equal", above=0, at_most=1e12
    )

    def __post_init__(self) -> None:
        for name in ("wind_speeds", "winds_from", "strengths"):
            if (count := len(getattr(self, name))) not in (0, len(self.heights)):
                raise InputError(
                    f"atmosphere.{name} has {count} values, and atmosphere.heights "
                    f"{len(self.heights)}; give one for each layer, or none"
                )
        if self.heights and self.kind == "common":
            raise InputError('atmosphere.heights needs atmosphere.kind = "screen"')


@dataclass(frozen=True, kw_only=True)
class FlagsConfig:
    turnarounds: float = setting(0.0, "share of the time flagged at turns", at_least=0, below=1)
    glitches: float = setting(0.0, "share of the time flagged as glitches", at_least=0, below=1)
    glitch_length: float = setting(1.0, "of one glitch", above=0, at_most=1e9)
    glitch_height: float = setting(1000.0, "in white sigmas", at_least=0, at_most=1e30)


@dataclass(frozen=True, kw_only=True)
class GainErrorsConfig:
    detector: float = setting(0.0, "rms of ln(gain) over detectors", at_least=0, at_most=3)
    observation: float = setting(
        0.0, "rms of ln(gain) over one detector's observations", at_least=0, at_most=3
    )

    def __bool__(self) -> bool:
        return bool(self.detector or self.observation)


@dataclass(frozen=True, kw_only=True)
class SimulationConfig:
    version: int = setting(VERSION, "of this layout of settings", at_least=1, at_most=VERSION)
    seed: int = setting(0, "of every random draw", at_least=0, below=2**63)
    scan: ScanConfig = field(default_factory=ScanConfig)
    focal_plane: FocalPlaneConfig = field(default_factory=FocalPlaneConfig)
    sky: SkyConfig = field(default_factory=SkyConfig)
    noise: NoiseConfig = field(default_factory=NoiseConfig)
    atmosphere: AtmosphereConfig = field(default_factory=AtmosphereConfig)
    flags: FlagsConfig = field(default_factory=FlagsConfig)
    gain_errors: GainErrorsConfig = field(default_factory=GainErrorsConfig)
    angle_errors: ErrorsConfig = field(default_factory=ErrorsConfig)
    efficiency_errors: ErrorsConfig = field(default_factory=ErrorsConfig)
    lag_errors: ErrorsConfig = field(default_factory=ErrorsConfig)
    pointing_errors: ErrorsConfig = field(default_factory=ErrorsConfig)
    beam_errors: ErrorsConfig = field(default_factory=ErrorsConfig)
    bandpass_errors: ErrorsConfig = field(default_factory=ErrorsConfig)
    dipole: DipoleConfig = field(default_factory=DipoleConfig)
    foreground: ForegroundConfig = field(default_factory=ForegroundConfig)
    bands: BandsConfig = field(default_factory=BandsConfig)
    source: SourceConfig = field(default_factory=SourceConfig)
    hwp_signal: HwpSignalConfig = field(default_factory=HwpSignalConfig)
    scan_signal: ScanSignalConfig = field(default_factory=ScanSignalConfig)

    def __post_init__(self) -> None:
        if self.flags.turnarounds and self.scan.kind == "satellite":
            raise InputError("a satellite scan never turns round; set flags.turnarounds to 0")
        if self.atmosphere.kind == "screen" and self.scan.kind != "sabre":
            raise InputError("the atmosphere's screen needs the sabre scan, which has a site")
        if self.atmosphere.kind == "screen" and self.noise.periodic:
            raise InputError("the atmosphere's screen cannot be periodic; unset noise.periodic")
        for wrong, message in self._conflicts():
            if wrong:
                raise InputError(message)

    @property
    def count(self) -> int:
        """The number of observations."""
        return 1 if self.scan.join else self.scan.passes

    def _conflicts(self) -> list[tuple[object, str]]:
        """Pairs of a condition under which settings do not fit together, and its message."""
        sky, wide = self.sky, max(asdict(self.beam_errors).values()) > _MOST_BEAM_ERROR
        return [
            (
                self.bandpass_errors and not self.foreground.rms,
                "bandpass_errors need foreground.rms",
            ),
            (
                (self.bands.foregrounds or self.foreground.polarisation)
                and not self.foreground.rms,
                "bands.foregrounds and foreground.polarisation need foreground.rms",
            ),
            (
                self.bands.couplings and self.atmosphere.kind == "none",
                "bands.couplings needs an atmosphere.kind",
            ),
            (self.beam_errors and not sky.smooth, "beam_errors need sky.smooth"),
            (wide, f"beam_errors are of ln(width), and must be at most {_MOST_BEAM_ERROR}"),
            (
                max(asdict(self.efficiency_errors).values()) > 1,
                "efficiency_errors are of ln(efficiency), and must be at most 1",
            ),
            (
                (self.beam_errors or self.source.peak) and not sky.fwhm,
                "beam_errors and a source need a beam, so sky.fwhm cannot be 0",
            ),
            (
                any(self.hwp_signal.amplitudes) and not self.focal_plane.hwp_rate,
                "hwp_signal needs a plate that turns, so focal_plane.hwp_rate cannot be 0",
            ),
            (
                max(self.source.observations, default=0) >= self.count,
                f"source.observations count from 0, and the last is {self.count - 1}",
            ),
        ]


def configure(preset: str | None, table: Mapping[str, Any]) -> SimulationConfig:
    """A preset with the keys of `table` in place of its own.

    `table` may itself name a `preset`, which counts if the argument is None.
    """
    values = normalise_keys(table)
    named = values.pop("preset", None)
    version = values.get("version")
    # Checked first, since a newer file would otherwise be refused for a key that we do not know.
    if isinstance(version, int) and version > VERSION:
        raise InputError(
            f"these settings are of version {version}, and this mpmap reads up to {VERSION}"
        )
    _refuse_misplaced(values)
    return build(SimulationConfig, merge(_preset(named if preset is None else preset), values))


def merge(base: Mapping[str, Any], changes: Mapping[str, Any]) -> dict[str, Any]:
    """`base` with `changes`, key by key in nested tables too. Neither is modified."""
    result = normalise_keys(base)
    for key, value in normalise_keys(changes).items():
        nested = isinstance(value, Mapping) and isinstance(result.get(key), Mapping)
        result[key] = merge(result[key], value) if nested else value
    return result


def as_table(assignment: str) -> dict[str, Any]:
    """`scan.passes=4` as nested tables. Numbers stay text, which the settings convert.

    A list is written as in TOML: `atmosphere.heights=[100,400]`.
    """
    key, equals, text = (part.strip() for part in assignment.partition("="))
    if not (key and equals):
        raise InputError(f"--set needs KEY=VALUE, such as scan.passes=4, not '{assignment}'")
    value: Any = {"true": True, "false": False, "": None}.get(text.lower(), text)
    if len(text) > 1 and text[0] == text[-1] in "'\"":
        value = text[1:-1]
    elif re.fullmatch(r"\[[-+\d\s.,eE]*\]", text):
        value = text[1:-1].replace(",", " ").split()
    for name in reversed(key.split(".")):
        value = {name: value}
    return value


def to_toml(config: SimulationConfig) -> str:
    """Every setting, as TOML text from which `configure` makes the same configuration."""
    lines = []
    for key, value in asdict(config).items():
        if isinstance(value, dict):
            lines += ["", f"[{key}]", *(_line(*item) for item in value.items())]
        else:
            lines.append(_line(key, value))
    return "\n".join(lines) + "\n"


def _refuse_misplaced(values: Mapping[str, Any]) -> None:
    """Name the table of a key that was given outside it."""
    tables = {k: v for k, v in asdict(SimulationConfig()).items() if isinstance(v, dict)}
    for key in values:
        if homes := [f"'{name}.{key}'" for name, table in tables.items() if key in table]:
            raise InputError(f"unknown option '{key}'; did you mean {' or '.join(homes)}?")


def _line(key: str, value: object) -> str:
    # JSON spells numbers, booleans and strings as TOML does, but for one control character.
    text = json.dumps(value, ensure_ascii=False).replace("\x7f", "\\u007f")
    return f"# {key} is not set" if value is None else f"{key} = {text}"


def _preset(name: object) -> Mapping[str, Any]:
    if name is None:
        return {}
    word = str(name).strip().lower().replace("_", "-")
    if word not in PRESETS:
        raise InputError(f"unknown preset {name!r}; {suggestion(word, PRESETS)}")
    return PRESETS[word].changes
