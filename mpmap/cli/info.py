"""Say what files of time-ordered data hold, from their headers.

With --nside, --car or --geometry, and any other options of map-making, also forecast that run's
memory and time, by mapping a small part of the data.
"""

from __future__ import annotations

import argparse
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

from mpmap._core.settings import setting
from mpmap.cli.data_options import add_data_arguments
from mpmap.cli.flags import add_settings, read_settings
from mpmap.errors import InputError
from mpmap.io.readers.options import ReadOptions
from mpmap.options import DataOptions, require_inputs
from mpmap.pipeline.options import MapOptions

if TYPE_CHECKING:
    from mpmap.parallel.communicator import Communicator
    from mpmap.tod.source import Header

USAGE = "INPUT... [--nside N]"
COMMON = {"the data": ("inputs", "all", "config"), "a forecast": ("nside", "car", "plan_ranks")}
_SHOWN = 12


@dataclass(frozen=True, kw_only=True)
class InfoOptions:
    all: bool = setting(False, "list every observation and detector")
    plan_ranks: int = setting(1, "the number of ranks to forecast", "N", at_least=1, at_most=1e6)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_settings(parser, InfoOptions)
    add_data_arguments(parser)


def run(arguments: argparse.Namespace, comm: Communicator) -> int:
    comm.on_first(lambda: _report(arguments))
    return 0


def _report(arguments: argparse.Namespace) -> None:
    kinds = InfoOptions, DataOptions, ReadOptions, MapOptions
    options, data, reading, mapping = read_settings(arguments, *kinds, optional=MapOptions)
    if mapping is None and (options.plan_ranks > 1 or data != DataOptions(inputs=data.inputs)):
        raise InputError("a forecast needs option 'nside', or else 'geometry' or 'car'")
    _show(data.inputs, options, reading)
    if mapping is not None:
        from mpmap.pipeline.plan import Plan

        print(flush=True)
        print(*Plan(data, mapping, reading).lines(options.plan_ranks), sep="\n")


def _show(inputs: Sequence[str], options: InfoOptions, reading: ReadOptions) -> None:
    from mpmap.io.readers.inputs import find_files, no_data, open_sources

    require_inputs(inputs)
    files = find_files(inputs)
    sources = (source for file in files for source in open_sources(file, reading))
    headers = sorted((source.header for source in sources), key=lambda header: header.start_time)
    strays = len(files) - len({header.origin for header in headers})
    if not headers:
        raise no_data(inputs)
    most = None if options.all else _SHOWN
    for label, text in _summary(headers, strays, most):
        print(f"{label + ':':15}{text}")
    print(f"\n{'start, s':>16} {'length, s':>10} {'rate, Hz':>9} {'detectors':>9}  observation")
    for h in headers[:most]:
        sizes = f"{h.seconds:10.1f} {h.sample_rate:9.6g} {len(h.detectors):9}"
        print(f"{h.start_time:16.3f} {sizes}  {h.name}")
    if most and len(headers) > most:
        print(f"and {len(headers) - most} more; --all lists them")


def _summary(headers: Sequence[Header], strays: int, most: int | None) -> Iterator[tuple[str, str]]:
    def varied(values: Iterable[object]) -> str:
        counts = Counter(map(str, values))
        return ", ".join(f"{v} (in {n})" if len(counts) > 1 else v for v, n in counts.items())

    def either(values: Iterable[bool]) -> str:
        return varied("yes" if value else "no" for value in values)

    names = list(dict.fromkeys(name for header in headers for name in header.detectors))
    listed = ", ".join(names[:most]) + (", ..." if most and len(names) > most else "")
    files = len({header.origin for header in headers})
    yield "files", f"{files}" + (f", and {strays} that hold no data" if strays else "")
    yield "format", varied(header.format for header in headers)
    yield "observations", f"{len({(header.name, header.start_time) for header in headers})}"
    yield "detectors", f"{len(names)}: {listed}"
    yield "samples", f"{sum(header.samples * len(header.detectors) for header in headers):,}"
    yield "sample rate", varied(f"{header.sample_rate:.6g} Hz" for header in headers)
    yield "jumps in time", _jumps(headers)
    yield "unit", varied(header.unit or "none" for header in headers)
    yield "frame", varied(header.frame or "not recorded" for header in headers)
    yield "polarisation", either(header.polarised for header in headers)
    yield "wave plate", either(header.has_hwp for header in headers)
    yield "azimuth", either(header.has_azimuth for header in headers)
    yield "noise model", varied(_noise(header) for header in headers)
    yield from _properties(headers, most)
    for (name, reason), count in Counter(i for h in headers for i in h.left_out).most_common(most):
        yield "left out", f"{name}, in {count} of the files: {reason}"


def _properties(headers: Sequence[Header], most: int | None) -> Iterator[tuple[str, str]]:
    from mpmap.tod.properties import Value, is_known

    found: dict[str, dict[Value, None]] = {}
    for header in headers:
        whole = {name: (value,) for name, value in header.properties.items()}
        for name, column in {**whole, **header.detector_properties}.items():
            found.setdefault(name, {}).update(dict.fromkeys(filter(is_known, column)))
    for name in sorted(found, key=lambda name: (name not in ("band", "wafer"), name)):
        numbers = sorted(value for value in found[name] if not isinstance(value, str))
        texts = sorted(value for value in found[name] if isinstance(value, str))
        shown = [*texts[:most], *["..."] * bool(most and len(texts) > most)]
        if numbers:
            shown.append(" to ".join(dict.fromkeys(f"{v:.6g}" for v in (numbers[0], numbers[-1]))))
        if shown:
            yield "property", f"{name} = {', '.join(shown)}"


def _jumps(headers: Sequence[Header]) -> str:
    jumps = [(jump.missing / h.sample_rate) for h in headers for jump in h.jumps]
    gaps, back = [seconds for seconds in jumps if seconds > 0], sum(s < 0 for s in jumps)
    if not jumps:
        return "0"
    lost = f"{sum(gaps):.6g} s are missing, at most {max(gaps, default=0):.3g} s at a time"
    return f"{len(jumps)}: {lost}" + (f"; {back} run back" if back else "")


def _noise(header: Header) -> str:
    models = [model for model in header.noise if model is not None]
    if len(models) < len(header.noise):
        return "for some detectors" if models else "none; it will be estimated"
    return "stored, with shared modes" if any(model.modes for model in models) else "stored"
