"""Reproduce the four simulation sets of Sutton et al., and draw their tables and figures.

Run it alone or under mpiexec. Run it again to continue, on any number of ranks.
"""

import argparse
import os
import sys
from pathlib import Path

from benchmarks.paper import plan
from mpmap.errors import InputError

_PARTS = (*plan.SETS, "array")


def parse() -> argparse.Namespace:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.paper", description=__doc__)
    add = parser.add_argument
    add("--out", type=Path, required=True, metavar="DIR", help="the folder for the results")
    add("--quick", action="store_true", help="a few small realisations, which show the trends")
    add("--sets", nargs="+", choices=_PARTS, default=_PARTS, help="make only these")
    add("--realisations", type=int, metavar="N", help="N + N for each set, in place of the plan's")
    add("--redraw", action="store_true", help="solve nothing, and draw what DIR holds")
    add("--publish", type=Path, metavar="PAGE", help="put a full run's results in docs/paper.md")
    arguments = parser.parse_args()
    if arguments.realisations is not None and not 2 <= arguments.realisations <= 10_000:
        parser.error("--realisations must be between 2 and 10000")
    return arguments


def main() -> int:
    arguments = parse()
    # Read when numpy loads. Every core has a rank already.
    for variable in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"):
        os.environ.setdefault(variable, "1")
    from benchmarks.paper import report, reuse, runs
    from mpmap.parallel import launch

    size = plan.QUICK if arguments.quick else plan.FULL
    sets = [name for name in plan.SETS if name in arguments.sets]
    counts = {name: arguments.realisations or size.realisations[name] for name in sets}
    try:
        comm = launch.world()
        with comm.guard():
            if not arguments.redraw:
                runs.run_sets(arguments.out, size, counts, comm)
                if "array" in arguments.sets:
                    comm.on_first(lambda: reuse.measure_reuse(arguments.out, size))
            comm.on_first(lambda: report.write_report(arguments.out, arguments.publish))
    except InputError as error:
        if launch.is_first_task():
            print(f"benchmarks.paper: {error}", file=sys.stderr, flush=True)
        return 2
    if comm.rank == 0:
        print(f"the tables are in {arguments.out / 'paper.md'}, and the figures beside it")
    return 0


if __name__ == "__main__":
    sys.exit(main())
