"""Measure jaxal beside plain baselines, and print the tables of docs/performance.md."""

import argparse
import os
import sys
import tempfile
import time
from pathlib import Path

# The baselines' matrices are too small to share among threads, which would only slow them.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import jaxal
from benchmarks import answers, closed_loop, exploring, live, open_loop, rig, sizes
from benchmarks.process import BOEING, Meter
from reporting import tables

PAGE = Path(__file__).resolve().parents[1] / "docs" / "performance.md"
SECTIONS = {
    section.__name__: section
    for section in (
        open_loop.studies,
        closed_loop.tracking,
        closed_loop.price_of_safety,
        open_loop.dask,
        open_loop.stages,
        open_loop.states,
        exploring.look_ahead,
        exploring.joint,
        exploring.own_rule,
        closed_loop.gains,
        sizes.gpu_sizes,
        answers.answers,
        rig.logs,
        live.live,
    )
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=SECTIONS, default=list(SECTIONS))
    mode = parser.add_mutually_exclusive_group()
    mode.add_argument("--write", action="store_true", help="rewrite the page's tables too")
    mode.add_argument("--quick", action="store_true", help="tiny sizes, to check the script")
    options = parser.parse_args()

    with tempfile.TemporaryDirectory(prefix="jaxal-benchmark-") as scratch:
        meter = Meter(Path(scratch), options.quick)
        for name in options.only:
            started = time.perf_counter()
            show(list(SECTIONS[name](meter)), options.write)
            print(f"{name} took {time.perf_counter() - started:.0f} s", file=sys.stderr)
    probe = jaxal.run_study(BOEING, overrides={"trials": 1, "gain.lmi": "off"}, quiet=True)
    show(tables.machine(probe.manifest), options.write)


def show(entries: list[tables.Entry], write: bool) -> None:
    for table in dict.fromkeys(entry.table for entry in entries):
        print(tables.as_markdown([entry for entry in entries if entry.table == table]), flush=True)
    if write:
        PAGE.write_text(tables.fill_page(PAGE.read_text("utf-8"), entries), "utf-8")


if __name__ == "__main__":
    main()
