"""One chunk of a study: every cell for a range of trials, as the bytes of a Parquet part."""

from collections import Counter
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from jaxal.engine.kernels import Placement
from jaxal.engine.verdicts import settle
from jaxal.maths.status import Status
from jaxal.spec.cells import Cell
from jaxal.study.closed_loop import ClosedLoop, Learned, close_loop
from jaxal.study.columns import constant, lists, numbers
from jaxal.study.job import Job
from jaxal.study.open_loop import Explored, explore_cells
from jaxal.study.parts import encode_part
from jaxal_solvers.pool import Solver

# Called with the number of rows just finished. It may raise, to abandon the chunk.
Tick = Callable[[float], None]


def run_chunk(job: Job, trials: range, place: Placement, solver: Solver, tick: Tick) -> bytes:
    study = job.study
    tables: list[Any] = []
    counts: Counter[str] = Counter()
    for cells, explored in explore_cells(job, place, trials):
        status = explored.status
        if explored.screened is not None:
            status = settle(status, explored.screened, study.gain.lmi, solver, counts)
        for cell in cells:
            final = status
            closed: dict[str, Any] = {}
            if study.control is None:
                tick(len(trials))
            else:
                assert explored.plants is not None
                assert explored.samples is not None
                loop = ClosedLoop(
                    study.control,
                    str(cell.tube),
                    str(cell.update),
                    np.array(study.gain.Q),
                    np.array(study.gain.R),
                    job.radius(cell),
                    np.ones(job.states),
                    study.seed,
                    list(study.save),
                    cell.steps,
                )
                plant = jax.tree.map(
                    lambda part: np.repeat([part], len(trials), 0), job.plant(cell)
                )
                learned = Learned(status, explored.plants, explored.log_volume, explored.samples)
                final, closed = close_loop(
                    loop, trials, plant, learned, place, solver, counts, tick
                )
            columns = _columns(job, cell, trials, explored, final) | closed
            tables.append(pa.table({**columns, "cell": constant(len(tables), len(trials))}))
    return encode_part(pa.concat_tables(tables), counts)


def _columns(
    job: Job, cell: Cell, trials: range, explored: Explored, status: NDArray[Any]
) -> dict[str, Any]:
    unknown = np.isin(status, [Status.DIVERGED, Status.UNDECIDED]) | (job.study.gain.lmi == "off")
    has_set = explored.status == Status.OK
    columns = {name: constant(value, len(trials)) for name, value in cell.columns().items()}
    columns |= {
        "trial": numbers(np.arange(trials.start, trials.stop)),
        "status": pa.DictionaryArray.from_arrays(
            numbers(status.astype(np.int8)), [code.label for code in Status]
        ),
        "feasible": numbers(~np.isin(status, [Status.RANK_DEFICIENT, Status.NO_GAIN]), ~unknown),
        "collected": numbers(explored.collected),
        "log_volume": numbers(explored.log_volume, has_set),
        "log_volume_bound": numbers(explored.log_volume_bound, has_set),
    }
    if explored.plants is not None and "sets" in job.study.save:
        centre, root, G = map(np.asarray, explored.plants)
        with np.errstate(all="ignore"):
            saved = {"centre": centre, "E": root @ root.mT, "G": G}
        columns |= {name: lists(values, has_set) for name, values in saved.items()}
    if explored.samples is not None and "data" in job.study.save:
        for name, values in explored.samples._asdict().items():
            columns[name] = lists(values[:, : cell.steps])
    return columns
