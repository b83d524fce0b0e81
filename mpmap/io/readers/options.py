"""What users can say about files that the files do not say themselves."""

from dataclasses import dataclass
from typing import Literal

from mpmap._core.settings import setting
from mpmap.errors import InputError


@dataclass(frozen=True, kw_only=True)
class ReadOptions:
    input_coord: Literal["C", "E", "G"] | None = setting(
        None, "sky frame of files that do not record it (TOAST: C unless given)"
    )
    input_polconv: Literal["COSMO", "IAU"] = setting(
        "COSMO", "IAU negates the U weights of TOAST files, as TOAST's IAU=True does"
    )
    signal_field: str | None = setting(
        None,
        "the signal's name in the files (default: signal, or tod for litebird_sim, whose "
        "components can be summed as in tod+noise)",
        "NAME",
    )
    noise_field: str | None = setting(
        None,
        "the stored noise model (TOAST: noise_model; mpmap: noise); 'none' ignores it",
        "NAME",
    )
    boresight_field: str = setting("boresight_radec", "TOAST's shared boresight", "NAME")
    hwp_field: str | None = setting(
        None, "TOAST's shared plate angle (default: hwp_angle); 'none' ignores it", "NAME"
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
    hwp_start: Literal["file", "first-piece"] | None = setting(
        None,
        "where litebird_sim's plate had its start angle, if the files leave it open: in each "
        "file, or in the first piece of an observation that MPI split in time",
    )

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
