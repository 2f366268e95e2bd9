"""Tasks for real worker processes, which must be able to import them."""

import os
import sys
import time
from pathlib import Path

from jaxal_solvers.failures import note_setback


class Panic(BaseException):
    pass


def square(problem):
    """A number's square; the words name what goes wrong instead."""
    if problem == "die":
        os._exit(3)
    if problem == "hang":
        time.sleep(600)
    if problem == "panic":
        raise Panic
    if isinstance(problem, Path):
        if not problem.exists():
            problem.touch()
            os._exit(3)
        return "second try"
    return problem**2


def gives_up(recovers):
    note_setback("the first attempt stalled")
    note_setback("so did the second")
    return "an answer" if recovers else None


def loaded_after_solvers(_):
    import cvxpy  # noqa: F401
    import scipy.stats  # noqa: F401

    import jaxal_solvers.feasibility  # noqa: F401

    return os.getpid(), [name for name in ("jax", "jaxlib", "jaxal") if name in sys.modules]


def devices_in_sight(_):
    return os.environ["JAX_PLATFORMS"], os.environ["CUDA_VISIBLE_DEVICES"]
