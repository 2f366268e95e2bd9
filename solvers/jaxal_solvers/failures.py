"""Why a problem got no answer."""

import contextvars
import traceback
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple, TypeVar

Problem = TypeVar("Problem")
Answer = TypeVar("Answer")

_LONGEST_CAUSE = 300
_setbacks: contextvars.ContextVar[list[str]] = contextvars.ContextVar("setbacks")


class Failure(NamedTuple):
    cause: str


def note_setback(cause: str | BaseException) -> None:
    """Record what went wrong with one attempt. The first is reported if no later one succeeds."""
    if isinstance(cause, BaseException):
        frames = traceback.extract_tb(cause.__traceback__)
        where = f" ({Path(frames[-1].filename).name}, line {frames[-1].lineno})" if frames else ""
        text = " ".join(str(cause).split())[:_LONGEST_CAUSE]
        cause = f"{type(cause).__name__}{': ' * bool(text)}{text}{where}"
    _setbacks.get([]).append(cause)


def attempt(solve: Callable[[Problem], Answer], problem: Problem) -> Answer | Failure:
    """The answer or its failure. A broken installation is raised: it would fail every problem."""
    setbacks: list[str] = []
    token = _setbacks.set(setbacks)
    try:
        answer = solve(problem)
    except (KeyboardInterrupt, SystemExit, ImportError):
        raise
    except BaseException as error:  # a panic in a solver is not an Exception
        note_setback(error)
        return Failure(setbacks[-1])
    finally:
        _setbacks.reset(token)
    return Failure(setbacks[0]) if answer is None and setbacks else answer
