"""The options of every command that reads time-ordered data."""

import argparse
from collections.abc import Mapping
from typing import Any

from mpmap.cli.flags import add_settings
from mpmap.io.readers.options import ReadOptions
from mpmap.options import DataOptions
from mpmap.pipeline.options import MapOptions


def add_data_arguments(
    parser: argparse.ArgumentParser, defaults: Mapping[str, Any] | None = None
) -> None:
    add_settings(parser, DataOptions, "data")
    add_settings(parser, MapOptions, "map-making", defaults)
    add_settings(parser, ReadOptions, "reading")
