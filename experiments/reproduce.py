"""Run the experiments behind the docs, draw plots/, and rewrite the docs' tables of results."""

import argparse
import shutil
import sys
import time
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path

import jax

import jaxal
from identification import coverage, untuned
from paper import feasibility, reach, rivals, timing, tracking, volumes
from paper.bench import Bench
from reporting import tables
from robustness import guarantee, outcomes

Experiment = Callable[[Bench], Iterable[tables.Entry]]

ROOT = Path(__file__).resolve().parents[1]
PLOTS = ROOT / "plots"
# benchmark.py fills performance.md, and has table names of its own.
PAGES = [page for page in sorted(ROOT.glob("docs/*.md")) if page.name != "performance.md"]
PARTS: dict[str, tuple[Experiment, ...]] = {
    "sets": (volumes.scalar, volumes.tight_against_ase),
    "identification": (coverage.by_law, coverage.gains, coverage.wrong_bound, untuned.untuned),
    "gains": (feasibility.three_state, feasibility.boeing747, feasibility.boeing747_map),
    "tracking": (tracking.tracking,),
    "timing": (timing.timing,),
    "exploring": (reach.noise, reach.long_runs),
    "robustness": (outcomes.sensor, outcomes.pendulum, outcomes.actuator),
    "guarantee": (guarantee.guarantee,),
    "rivals": (rivals.four_tank, rivals.flexible_transmission, rivals.tracking),
}


def parse_options() -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--only",
        nargs="+",
        choices=PARTS,
        default=list(PARTS),
        metavar="PART",
        help=f"run these parts, and leave the others' results as they are: {', '.join(PARTS)}",
    )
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


def record(entries: Sequence[tables.Entry], out: Path | None) -> None:
    """Write a part's numbers into the CSV file, and into the pages that have their tables."""
    numbers = (out or PLOTS) / "paper_numbers.csv"
    earlier = numbers.read_text(encoding="utf-8") if numbers.exists() else ""
    numbers.write_text(tables.as_csv(entries, earlier), encoding="utf-8")
    for path in PAGES:
        target = out / path.name if out else path
        page = (target if target.exists() else path).read_text(encoding="utf-8")
        marked = tables.marked(page)
        if own := [entry for entry in entries if entry.table in marked]:
            page = tables.fill_page(page, own)
            target.write_text(page.replace("../plots/", "") if out else page, encoding="utf-8")


def main() -> None:
    options = parse_options()
    if options.quick:
        # Compiling is nearly all the work of a tiny study.
        jax.config.update("jax_disable_most_optimizations", True)
    plots = options.out or PLOTS
    plots.mkdir(parents=True, exist_ok=True)
    for part in dict.fromkeys(options.only):
        started = time.monotonic()
        runs = (options.out or ROOT) / "runs" / ("paper-quick" if options.quick else "paper") / part
        if options.fresh and runs.exists():
            shutil.rmtree(runs)
        bench = Bench(runs, plots, options.quick, options.pdf, options.workers)
        try:
            entries = [entry for experiment in PARTS[part] for entry in experiment(bench)]
        except jaxal.InputError as error:
            sys.exit(f"Error: {error}. If a study file has changed, add --fresh.")
        record(entries, options.out)
        print(f"Wrote {part} to {plots} in {time.monotonic() - started:.0f} s", flush=True)


if __name__ == "__main__":
    main()
