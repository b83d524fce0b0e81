"""What users can say about files that the files do not say themselves."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

from mpmap._core.settings import setting
from mpmap.errors import InputError
from mpmap.pointing.site import Described, Site, spelt


@dataclass(frozen=True, kw_only=True)
class ReadOptions:
    input_coord: Literal["C", "E", "G"] | None = setting(
        None, "sky frame of files that do not record it (TOAST: C unless given)"
    )
    input_polconv: Literal["COSMO", "IAU"] = setting(
        "COSMO", "IAU negates the U weights of TOAST files, as TOAST's IAU=True does"
    )
    input_unit: str | None = setting(None, "the signal's unit in files that record none", "UNIT")
    site: Described | None = setting(
        None,
        "for pointing in azimuth and elevation, and for parallax: so, so_lat, so_sat1 to 3, act, "
        "or LON,LAT,METRES in degrees (default: the file's; for sotodlib, so)",
        "SITE",
        as_given=True,
    )
    weather: Described | None = setting(
        None,
        "for refraction: typical, toco, vacuum, or MBAR,CELSIUS,HUMIDITY (default: the file's, or "
        "typical for the site's height)",
        "WEATHER",
        as_given=True,
    )
    signal_field: str | None = setting(
        None,
        "the signal's name in the files (default: signal, or tod for litebird_sim, whose "
        "components can be summed as in tod+noise; for sotodlib, demodulated streams if present)",
        "NAME",
    )
    noise_field: str | None = setting(
        None,
        "the stored noise model (TOAST: noise_model; mpmap: noise); 'none' ignores it",
        "NAME",
    )
    aux: Sequence[str] = setting(
        (), "further time streams to read for templates, such as a thermometer's", "NAME"
    )
    boresight_field: str = setting("boresight_radec", "TOAST's shared boresight", "NAME")
    hwp_field: str | None = setting(
        None, "the HWP angle of TOAST or sotodlib (default: hwp_angle); 'none' ignores it", "NAME"
    )
    shared_flag_mask: int | None = setting(
        None,
        "bits of the shared flags that drop a sample (default: 15 for TOAST, else all)",
        "BITS",
        at_least=0,
    )
    detector_flag_mask: int | None = setting(
        None,
        "bits of a detector's flags that drop a sample or the detector (default: 7 for TOAST, "
        "else all)",
        "BITS",
        at_least=0,
    )
    view: str | None = setting(
        None, "keep only samples within these TOAST intervals, such as scanning", "NAME"
    )
    weights_field: str | None = setting(
        None, "TOAST's stored Stokes weights (default: weights); 'none' ignores them", "NAME"
    )
    gain_field: str | None = setting(
        None,
        "TOAST's gains, used without stored weights (default: cal); 'none' ignores them",
        "NAME",
    )
    demod_frame: Literal["sky", "horizon"] | None = setting(
        None, "the frame of the Stokes weights with which TOAST demodulated"
    )
    bandwidth: float | None = setting(
        None, "cut-off of demodulated streams (default: 0.95 of the HWP's frequency)", "HZ", above=0
    )
    cuts_field: str | None = setting(
        None, "sotodlib's cuts (default: flags.glitch_flags); 'none' ignores them", "NAME"
    )
    wobble_field: str | None = setting(
        None, "sotodlib's deflection by the HWP (default: wobble_params); 'none' ignores it", "NAME"
    )
    group: str | None = setting(None, "read only this one of a file's AxisManagers", "NAME")
    hwp_start: Literal["file", "first-piece"] | None = setting(
        None,
        "where litebird_sim's plate had its start angle, if the files leave it open: in each "
        "file, or in the first piece of an observation that MPI split in time",
    )

    def __post_init__(self) -> None:
        for name in self.aux:
            if not name.strip() or not name.isprintable():
                raise InputError(f"option 'aux' must name fields, and cannot hold {name!r}")
        Site.of("so" if self.site is None else self.site, self.weather)
        for name in ("site", "weather"):
            if (given := getattr(self, name)) is not None:
                object.__setattr__(self, name, spelt(given))

    def unit(self, recorded: str) -> str:
        """The unit of a file that records `recorded`, which may be empty."""
        return recorded if recorded.strip() else self.input_unit or ""

    def frame(self, recorded: str | None) -> str | None:
        """The frame of a file that records `recorded`, which `input_coord` may not contradict."""
        if recorded and self.input_coord and recorded != self.input_coord:
            raise InputError(
                f"its pointing is in frame {recorded}, but input_coord is {self.input_coord}; "
                "leave input_coord out, and choose the frame of the map with coord"
            )
        return recorded or self.input_coord


def chosen_field(given: str | None, default: str, default_exists: bool) -> str | None:
    """The name of an optional field, or None. One that the user named is not optional."""
    if given is None:
        return default if default_exists else None
    return None if given.lower() == "none" else given
