"""The calls of the live explorer, until it holds a method's own memory."""

from typing import Any

import numpy as np

from jaxal.maths.explore import method
from jaxal.maths.explore.method import Strategy
from jaxal.maths.explore.methods.active import Kept as Design
from jaxal.maths.explore.methods.active import best_input

__all__ = ["Design", "Strategy", "best_input", "init", "observe", "propose"]


def init(sample_size: int) -> Design:
    parts: Any = np.eye(sample_size), np.zeros((sample_size, sample_size)), np.float64(0)
    return Design(*parts)


def propose(*arguments: Any) -> Any:
    return method.propose(*arguments)[0]


def observe(strategy: Any, design: Any, sample: Any) -> Any:
    return method.observe(strategy, design, sample, sample)
