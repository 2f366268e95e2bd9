"""The paper's learning trigger as an LMI: does every plant in the set explain a new sample?"""

import numpy as np

from jaxal_solvers import lmi
from jaxal_solvers.evidence import Evidence


def is_informative(evidence: Evidence) -> bool:
    """False only if some α ≥ 0 passes the check ξ − αΞ ≻ 0. Learning in vain is safe."""
    sample, old = evidence.quadratic_forms()[0], evidence.old_form()
    sample = sample / np.abs(sample).max()
    one, alpha, margin = lmi.unknowns(1, 1)
    block = one * sample - alpha * old
    point = lmi.maximise(margin[1:, 0, 0], [block - margin * np.eye(len(old))], nonnegative=1)
    return point is None or not lmi.is_definite(lmi.evaluate(block, point.values))
