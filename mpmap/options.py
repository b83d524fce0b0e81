"""The options for a run's input and output. Those of map-making are in `pipeline/options.py`."""

from collections.abc import Sequence
from dataclasses import dataclass

from mpmap._core.settings import setting
from mpmap.errors import InputError

MAX_NSIDE = 32768


NOISE_HELP = (
    "auto (stored models, or else estimated), stored, estimate, a model that mpmap noise saved, "
    "or a table of frequency and PSD"
)


@dataclass(frozen=True, kw_only=True)
class OutputOptions:
    out: str | None = setting(None, "the folder for the maps and checkpoints", "DIR")
    overwrite: bool = setting(False, "replace results that are there")
    partial: bool = setting(False, "write only the observed pixels, and not the whole sky")
    single_precision: bool = setting(False, "write real numbers in 4 bytes, and not in 8")
    save_offsets: bool = setting(False, "write the offsets and template amplitudes to offsets.h5")
    save_cleaned: bool = setting(False, "write the cleaned time streams to cleaned.h5")
    save_flags: bool = setting(False, "write why each sample was left out to flags.h5")
    save_matrix: bool = setting(False, "write the observation matrix of method filterbin")
    checkpoint_every: float = setting(600.0, "time between checkpoints", "SECONDS", at_least=0)
    resume: bool = setting(False, "continue from the folder's checkpoint, if there is one")

    @property
    def folder(self) -> str:
        """`out`, where it is needed."""
        # Empty, it is usually an unset shell variable, and would mean the working directory.
        if not self.out:
            raise InputError(f"option 'out' is {'required' if self.out is None else 'empty'}")
        return self.out


@dataclass(frozen=True, kw_only=True)
class DataOptions:
    """What a command is to map."""

    inputs: Sequence[str] = setting((), "files, or folders to search", "INPUT")
    noise: str = setting("auto", NOISE_HELP, "SOURCE")
    mask: str | None = setting(
        None, "a FITS map that is 0 where the sky must not be used to solve for noise", "FILE"
    )


def require_inputs(inputs: Sequence[str]) -> None:
    if not inputs:
        raise InputError("no input is given; name the files or folders of time-ordered data")
