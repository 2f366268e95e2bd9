"""What a Dask worker runs.

The scheduler unpickles every task. Jobs come as bytes and imports wait, so it never loads JAX.
"""

import multiprocessing
import pickle
from importlib.metadata import version

from jaxal.engine.cache import use_kernel_cache
from jaxal.errors import RunError
from jaxal_solvers.pool import Pool


def prepare(packed_job: bytes, client_version: str, compile_later_kernels: bool) -> tuple[str, int]:
    """Start the solvers. Returns the worker's device, and the size of chunk that suits it."""
    if version("jaxal") != client_version:
        raise RunError(f"workers have jaxal {version('jaxal')}; install {client_version} on them")
    use_kernel_cache()
    from jaxal.study.local import Machine
    from jaxal.study.machine import describe_devices
    from jaxal.study.open_loop import compile_ahead
    from jaxal.study.sizing import chunk_size, patience

    job = pickle.loads(packed_job)
    if job.solver_bound:
        _worker_pool(patience(job.states)).warm_up()
    place = Machine(job).places[0]
    if compile_later_kernels:
        compile_ahead(job, place)
    return describe_devices(), chunk_size(job, place, workers=1)


def run(packed_job: bytes, start: int, stop: int) -> list[tuple[range, bytes]]:
    use_kernel_cache()
    from jaxal.study.local import Machine
    from jaxal.study.sizing import patience

    job = pickle.loads(packed_job)
    return Machine(job).run(range(start, stop), _worker_pool(patience(job.states)), lambda _: None)


def _worker_pool(seconds: float) -> Pool:
    """One pool per Dask worker, a process per thread. It ends when the worker does."""
    from distributed import get_worker

    worker = get_worker()
    # Dask's nanny marks its worker as a daemon, which may not have children. Ours leave with it.
    multiprocessing.current_process().daemon = False
    pools = worker.__dict__.setdefault("jaxal_pools", {})
    pool: Pool = pools.get(seconds) or pools.setdefault(
        seconds, Pool(worker.state.nthreads, seconds)
    )
    return pool
