"""The options of every command that reads time-ordered data."""

import argparse
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from mpmap._core.settings import setting
from mpmap.cli.flags import add_settings
from mpmap.errors import InputError
from mpmap.io.readers.options import ReadOptions
from mpmap.options import MapOptions


@dataclass(frozen=True, kw_only=True)
class DataOptions:
    inputs: tuple[str, ...] = setting((), "files, or folders to search", "INPUT")
    noise: str = setting(
        "auto",
        "auto (stored models, or else estimated), stored, estimate, a model that mpmap noise "
        "saved, or a table of frequency and PSD",
        "SOURCE",
    )
    mask: str | None = setting(
        None, "a HEALPix map that is 0 where the sky must not be used to solve for offsets", "FILE"
    )

    def require_inputs(self) -> None:
        require_inputs(self.inputs)


def require_inputs(inputs: Sequence[str]) -> None:
    if not inputs:
        raise InputError("no input is given; name the files or folders of time-ordered data")


def add_data_arguments(
    parser: argparse.ArgumentParser, defaults: Mapping[str, Any] | None = None
) -> None:
    add_settings(parser, DataOptions, "data")
    add_settings(parser, MapOptions, "map-making", defaults)
    add_settings(parser, ReadOptions, "reading")
