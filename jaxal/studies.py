"""Running a study from Python. The command line calls this too."""

import os
import shutil
import tempfile
import weakref
from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any

from pydantic import Field

from jaxal.engine.strategy import Projection, projection_fingerprint
from jaxal.errors import InputError
from jaxal.figures.report import write_report
from jaxal.spec.study_file import Source, load_study
from jaxal.spec.values import Count, Table, validate
from jaxal.study.job import Job, prepare
from jaxal.study.results import Results
from jaxal.study.runner import run_job


class _Resources(Table):
    workers: Annotated[Count, Field(le=1024)] | None = None
    chunk: Annotated[Count, Field(le=10_000_000)] | None = None


def run_study(
    study: Source,
    out: str | os.PathLike[str] | None = None,
    *,
    overrides: Mapping[str, Any] | None = None,
    input_projection: Projection | None = None,
    workers: int | None = None,
    chunk: int | None = None,
    scheduler: Any = None,
    quiet: bool = False,
) -> Results:
    """Run every cell of a study and return the results.

    Args:
        study: The path of a TOML study, or a dict with the same keys.
        out: The run's folder. A run that it holds is continued. Without it no figures are drawn,
            and the trials are kept only as long as the returned object.
        overrides: Values for dotted keys, such as ``{"noise.radius": 0.2}``.
        input_projection: A JAX function that projects an input onto a convex set. It replaces
            the study's input set.
        workers: Solver processes; one per core by default.
        chunk: Trials per part; sized from the problem by default.
        scheduler: A Dask client, or a scheduler's address, to run the chunks on.
        quiet: Show no progress.

    Raises:
        InputError: Before any work, if the study or the folder cannot be used.
        RunError: If the work had to stop. Calling again goes on from there.
    """
    resources = validate(_Resources, {"workers": workers, "chunk": chunk})
    job = _prepare(study, dict(overrides or {}), input_projection)
    folder = Path(tempfile.mkdtemp(prefix="jaxal-") if out is None else out)
    try:
        results = run_job(
            job,
            folder,
            workers=resources.workers,
            chunk=resources.chunk,
            scheduler=scheduler,
            quiet=quiet,
            finish=(lambda _: None) if out is None else write_report,
        )
    except BaseException:
        if out is None:
            shutil.rmtree(folder, ignore_errors=True)
        raise
    if out is None:
        weakref.finalize(results, shutil.rmtree, folder, ignore_errors=True)
    return results


def _prepare(source: Source, overrides: dict[str, Any], projection: Projection | None) -> Job:
    if projection is None:
        return prepare(load_study(source, overrides))
    if not callable(projection):
        raise InputError("input_projection must be a function of one input vector")
    job = prepare(load_study(source, overrides | {"explore.input_projection": ""}), projection)
    job.study.explore.input_projection = projection_fingerprint(job.input_set)
    return job
