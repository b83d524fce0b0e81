"""The settings of a simulation's instrument errors, and of the signals that are no fixed sky."""

from dataclasses import dataclass
from typing import Literal

from mpmap._core.settings import setting
from mpmap.errors import InputError

_MOST_BANDS = 64  # as many as one run can map


@dataclass(frozen=True, kw_only=True)
class ErrorsConfig:
    """A Gaussian error, which is the sum of three parts."""

    detector: float = setting(0.0, "rms over detectors", at_least=0, at_most=1e6)
    observation: float = setting(
        0.0, "rms over one detector's observations", at_least=0, at_most=1e6
    )
    common: float = setting(
        0.0, "rms over observations, for all detectors", at_least=0, at_most=1e6
    )

    def __bool__(self) -> bool:
        return bool(self.detector or self.observation or self.common)


@dataclass(frozen=True, kw_only=True)
class DipoleConfig:
    kind: Literal["none", "orbital", "total"] = setting("none", "the CMB dipole that is added")


@dataclass(frozen=True, kw_only=True)
class ForegroundConfig:
    rms: float = setting(0.0, "of a foreground's I, in K", at_least=0, at_most=1e30)
    lmax: int = setting(128, "its band limit", at_least=2, at_most=8192)
    polarisation: float = setting(0.0, "its rms of Q + iU, over that of I", at_least=0, at_most=1)


@dataclass(frozen=True, kw_only=True)
class BandsConfig:
    centres: tuple[int, ...] = setting(
        (), "in GHz; each band has its own copy of the focal plane", at_least=1, at_most=10**5
    )
    couplings: tuple[float, ...] = setting(
        (), "each band's factor on the atmosphere; by default 1", at_least=0, at_most=1e6
    )
    foregrounds: tuple[float, ...] = setting(
        (), "each band's factor on the foreground; by default 1", at_least=-1e6, at_most=1e6
    )
    nets: tuple[float, ...] = setting(
        (), "each band's factor on the detectors' own noise; by default 1", above=0, at_most=1e6
    )

    def __post_init__(self) -> None:
        if len(set(self.centres)) < len(self.centres) or len(self.centres) > _MOST_BANDS:
            raise InputError(f"bands.centres must all differ, and be at most {_MOST_BANDS}")
        for name in ("couplings", "foregrounds", "nets"):
            if (count := len(getattr(self, name))) not in (0, len(self.centres)):
                raise InputError(
                    f"bands.{name} has {count} values, and bands.centres {len(self.centres)}; "
                    "give one for each band, or none"
                )

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(f"f{centre:03d}" for centre in self.centres)

    def factor(self, quantity: str, band: str | None) -> float:
        """The named band's entry in "couplings", "foregrounds" or "nets"; 1 for None."""
        factors = getattr(self, quantity)
        return factors[self.names.index(band)] if factors and band else 1.0


@dataclass(frozen=True, kw_only=True)
class SourceConfig:
    peak: float = setting(0.0, "of a point source in the beam, in K", at_least=0, at_most=1e30)
    longitude: float | None = setting(
        None, "where it starts; by default the field's centre, or 0", at_least=-360, at_most=360
    )
    latitude: float | None = setting(None, "likewise", at_least=-90, at_most=90)
    speed: float = setting(0.0, "degrees of longitude a day", at_least=-1e6, at_most=1e6)
    observations: tuple[int, ...] = setting((), "those that see it; by default all", at_least=0)


@dataclass(frozen=True, kw_only=True)
class HwpSignalConfig:
    amplitudes: tuple[float, ...] = setting(
        (), "of the harmonics 1, 2, 3 and so on, in K", at_least=0, at_most=1e30
    )
    drift: float = setting(0.0, "their relative rms within a pass", at_least=0, at_most=10)
    drift_time: float = setting(100.0, "over which they are correlated", at_least=1e-3, at_most=1e9)

    def __post_init__(self) -> None:
        if self.drift and not any(self.amplitudes):
            raise InputError("hwp_signal.drift needs hwp_signal.amplitudes")


@dataclass(frozen=True, kw_only=True)
class ScanSignalConfig:
    rms: float = setting(
        0.0, "of a signal that repeats with the scan, in K", at_least=0, at_most=1e30
    )
    harmonics: int = setting(4, "of the scan's period that it holds", at_least=1, at_most=100)
    scatter: float = setting(
        0.0, "rms of each stream's own such signal, relative to that", at_least=0, at_most=1e6
    )
