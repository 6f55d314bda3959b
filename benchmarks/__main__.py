"""Runs the named benchmarks. Tables go to standard output, progress to standard error."""

import argparse
import sys
import time
import traceback
from collections.abc import Callable, Sequence
from functools import partial
from importlib import import_module
from pathlib import Path

from benchmarks.support.machine import header
from benchmarks.support.product import load_kernels
from benchmarks.support.report import Report, Skipped, progress

_DEFAULT = {
    "sweep": "all branch outages, against lightsim2grid",
    "assess-process": "the whole assess command on 9,241 buses",
    "controls": "saturation, bus switching and islanding, against pypowsybl and pandapower",
    "extensive": "solve, against the extensive form in Ipopt",
    "paper-polish": "chance constraints on 2,383 buses, against one plain OPF",
    "interval": "large-polish2383 cold, and its next interval warm",
    "warm": "quiet intervals warm, cold, and cold by the release",
    "true-risk": "secure results, against 20,000 draws after every outage",
    "sampling": "validate, against a loop of pandapower power flows",
    "large": "the large studies up to 2,869 buses, judged by the referee",
    "ideas": "constraint generation and warm starts, on and off",
    "scaling": "time and memory by grid size and number of sources",
    "solvers": "Ipopt against POUNCE",
    "horizon": "the daemon's cycle on RTS-GMLC, warm and cold, with 4 and 24 steps",
    "soak": "2,000 cycles of the real daemon: memory and file handles",
    "dc-uses": "the DC model as the daemon's last resort",
    "calibration": "the learned error model on BPA's wind projects",
}
_ON_REQUEST = {
    "pglib": "cold plain OPFs against PGLib's baseline",
    "bound": "the lower bound on PGLib's cases, against their published gaps",
    "readers": "network files: intact flows and N-1 violations, against pandapower's and pypowsybl's",
    **{
        f"large-{grid}": "that study alone"
        for grid in ("pegase1354", "goc2000", "polish2383", "pegase2869", "pegase9241")
    },
}


def main(arguments: Sequence[str] | None = None) -> int:
    options = _parse(arguments)
    print(header(options.quick), flush=True)
    failed = []
    for name in options.names or _DEFAULT:
        progress(f"{name}:")
        start = time.perf_counter()
        try:
            load_kernels()
            report = _benchmark(name, options)(options.quick)
        except Skipped as reason:
            report = Report(name, (), notes=[f"Skipped: {reason}."])
        except Exception as error:  # one broken benchmark must not cost a long run the others
            traceback.print_exc()
            report = Report(name, (), faults=[f"it did not finish: {error!r}"])
        print(report.markdown(), flush=True)
        progress(f"{name} took {time.perf_counter() - start:.0f} s")
        failed += [name] * bool(report.faults)
    if failed:
        progress(f"WRONG OR MISSING ANSWERS in: {', '.join(failed)}")
    return int(bool(failed))


def _benchmark(name: str, options: argparse.Namespace) -> Callable[[bool], Report]:
    if name.startswith("large-"):
        return partial(import_module("benchmarks.large").run, studies=(name,))
    run = import_module(f"benchmarks.{name.replace('-', '_')}").run
    if name == "readers":
        return partial(run, paths=options.networks, most_outages=options.outages)
    return partial(run, max_buses=options.max_buses) if name in ("pglib", "bound") else run


def _parse(arguments: Sequence[str] | None) -> argparse.Namespace:
    groups = {"run by default": _DEFAULT, "run only when named": _ON_REQUEST}
    parser = argparse.ArgumentParser(
        prog="python -m benchmarks",
        description="Exit status 1 means a wrong answer or a crash; a missed goal is only reported.",
        epilog="\n\n".join(
            "\n".join([f"{title}:", *(f"  {name:18}{what}" for name, what in group.items())])
            for title, group in groups.items()
        ),
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("names", nargs="*", metavar="NAME", help="the benchmarks to run, in this order")
    parser.add_argument("--quick", action="store_true", help="small stand-ins, timed once")
    parser.add_argument("--max-buses", type=int, metavar="N", help="the largest case of pglib (3500) or bound (3000)")
    parser.add_argument("--networks", nargs="+", type=Path, metavar="PATH", help="the files or folders of readers")
    parser.add_argument("--outages", type=int, metavar="N", help="the most outages of a file in readers (30)")
    options = parser.parse_intermixed_args(arguments)
    if unknown := [name for name in options.names if name not in _DEFAULT | _ON_REQUEST]:
        parser.error(f"unknown benchmark {unknown[0]}; choose from {', '.join(_DEFAULT | _ON_REQUEST)}")
    return options


if __name__ == "__main__":
    sys.exit(main())
