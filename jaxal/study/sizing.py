"""How much work goes into a chunk, and how long a solver may take over one task."""

from jaxal.engine.kernels import Placement
from jaxal.study.job import Job

_CHUNK_BYTES = 64 << 20
_MOST_ROWS = 1 << 15
_CHUNK_SECONDS = 3.0
_CLOSED_LOOP_TRIALS = 256


def lmi_seconds(states: int) -> float:
    """A rough time for one gain LMI, good enough to size chunks."""
    return 0.004 + 0.05 * (states / 10) ** 5


def patience(states: int) -> float:
    """Seconds after which a worker counts as hung."""
    return 60 + 1000 * lmi_seconds(states)


def chunk_size(job: Job, place: Placement, workers: int) -> int:
    """Trials per chunk: a few seconds of work, and a bounded amount of memory."""
    study, width = job.study, 2 * job.states + job.inputs
    data = 8 * width * (max(study.explore.steps) + 4 * job.states)
    row = 128 + data * bool(study.save)
    if study.control is not None:
        data += 8 * width * (study.control.steps + study.control.max_samples)
        row += 8 * width * study.control.steps * ("trajectories" in study.save)
    fitting = max(1, _CHUNK_BYTES // (data + row * len(job.cells)))
    if study.control is not None:
        # All trials of a chunk step together, and two chunks at once keep the workers busy.
        return min(fitting, max(_CLOSED_LOOP_TRIALS, 32 * workers), max(32, -(-study.trials // 2)))
    if study.gain.lmi == "cvxpy":
        rows = workers * _CHUNK_SECONDS / lmi_seconds(job.states) / 2
        return min(fitting, max(workers, int(rows / len(job.cells))))
    rows = _MOST_ROWS if place.trials_last else _MOST_ROWS * 4 // job.states**2
    return place.tile * max(1, min(fitting, rows // len(job.cells)) // place.tile)
