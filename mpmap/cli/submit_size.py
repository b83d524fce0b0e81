"""The ranks, memory and time that `mpmap submit --size` asks for."""

from __future__ import annotations

import math
import sys
from dataclasses import replace
from typing import TYPE_CHECKING

from mpmap.cli.submit_script import Request, seconds_of

if TYPE_CHECKING:
    from mpmap.pipeline.plan import Plan

_BYTES_A_CORE = 2e9  # which most clusters have
_SECONDS = 4 * 3600  # a job that is short enough for most queues
_MORE_MEMORY = 1.5  # times the forecast, since arrays may fill only 70% of a limit
_MORE_TIME = 2.0  # times the forecast, which may be off by as much
_START_SECONDS = 300  # for launching, and for compiling if the node's cache is empty
_LEAST_GAIN = 0.9  # twice the ranks must bring the memory or the time down to this share


def sized(request: Request, plan: Plan, threads: int, gigabytes: float | None) -> Request:
    """`request`, with what it leaves open filled in. `gigabytes` is any limit on a rank."""
    room = threads * _BYTES_A_CORE if gigabytes is None else 1e9 * gigabytes
    allowed = seconds_of(request.time) or _SECONDS
    cost = plan.cost(request.ntasks or request.nodes or 1)
    while request.ntasks is None and 2 * cost.ranks <= len(plan.dataset.streams):
        large, long = _MORE_MEMORY * cost.memory > room, _MORE_TIME * cost.seconds > allowed
        if not (large or long):
            break
        # More ranks may not help: Python and the map cost each rank the same however many run.
        more = plan.cost(2 * cost.ranks)
        smaller = more.memory < _LEAST_GAIN * cost.memory
        if not ((large and smaller) or (long and more.seconds < _LEAST_GAIN * cost.seconds)):
            break
        cost = more
    print(
        f"forecast for {cost.ranks:,} rank{'s' * (cost.ranks > 1)}: {cost.memory / 1e9:.3g} GB "
        f"each, {cost.seconds:,.0f} s, {cost.core_hours:.3g} core-hours",
        file=sys.stderr,
    )
    size = _MORE_MEMORY * cost.memory if gigabytes is None else room
    minutes = math.ceil((_MORE_TIME * cost.seconds + _START_SECONDS) / 60)
    return replace(
        request,
        ntasks=cost.ranks,
        time=request.time or str(minutes),
        mem_per_cpu=f"{math.ceil(size / threads / 2**20)}M",
    )
