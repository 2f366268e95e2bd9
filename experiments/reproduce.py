"""Run the paper's experiments, draw plots/, and rewrite the docs' tables of results."""

import argparse
import os
import shutil
import sys
import time
from pathlib import Path

import jaxal
from paper import feasibility, reach, timing, tracking, volumes
from paper.bench import Bench
from reporting import tables

ROOT = Path(__file__).resolve().parents[1]
PLOTS, PAGES = ROOT / "plots", (ROOT / "docs" / "paper.md", ROOT / "docs" / "exploring.md")
EXPERIMENTS = (
    volumes.scalar,
    feasibility.three_state,
    tracking.tracking,
    feasibility.boeing747,
    timing.timing,
    volumes.tight_against_ase,
    feasibility.boeing747_map,
    reach.noise,
    reach.long_runs,
)


def parse_options() -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--out", type=Path, help="write plots, pages and runs to this folder instead"
    )
    parser.add_argument(
        "--quick", action="store_true", help="tiny studies, as a check; needs --out"
    )
    parser.add_argument("--pdf", action="store_true", help="write each figure as a PDF too")
    parser.add_argument("--fresh", action="store_true", help="discard earlier runs; do not resume")
    parser.add_argument("--workers", type=int, help="solver processes; one per core by default")
    options = parser.parse_args()
    if options.quick and (options.out is None or options.out.resolve() == PLOTS):
        parser.error("--quick needs an --out other than plots/, whose figures it would spoil")
    return options


def main() -> None:
    options, started = parse_options(), time.monotonic()
    if options.quick:
        # Compiling is nearly all the work of a tiny study.
        os.environ.setdefault("XLA_FLAGS", "--xla_backend_optimization_level=0")
    plots = options.out or PLOTS
    runs = (options.out or ROOT) / "runs" / ("paper-quick" if options.quick else "paper")
    if options.fresh and runs.exists():
        shutil.rmtree(runs)
    plots.mkdir(parents=True, exist_ok=True)
    bench = Bench(runs, plots, options.quick, options.pdf, options.workers)
    try:
        entries = [entry for experiment in EXPERIMENTS for entry in experiment(bench)]
    except jaxal.InputError as error:
        sys.exit(f"Error: {error}. If a study file has changed, add --fresh.")

    (plots / "paper_numbers.csv").write_text(tables.as_csv(entries), encoding="utf-8")
    for path in PAGES:
        page = path.read_text(encoding="utf-8")
        page = tables.fill_page(page, [e for e in entries if e.table in tables.marked(page)])
        if options.out:
            path, page = plots / path.name, page.replace("../plots/", "")
        path.write_text(page, encoding="utf-8")
    print(f"Wrote {plots} in {time.monotonic() - started:.0f} s")


if __name__ == "__main__":
    main()
