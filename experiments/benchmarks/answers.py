"""Opening a large run and putting questions to it."""

import json
import subprocess
import sys
from collections.abc import Iterator

from benchmarks.process import BOEING, Meter
from reporting.tables import Entry, row

_KEYS = {
    "plant": "scalar",
    "noise.radius": [0.5, 1.0, 1.5, 2.0, 3.0],
    "explore.method": ["active", "prbs"],
    "explore.steps": 3,
    "gain.lmi": "off",
}
# In a process of its own. The peak is Linux's VmHWM, since ru_maxrss starts at the parent's.
_QUESTIONS = """
import json, pathlib, sys, time, jaxal
jaxal.Results
started = time.perf_counter()
results = jaxal.Results(sys.argv[1])
results.compare("method", "active", "prbs")
results.threshold("noise_radius", column="holds_plant")
peak = pathlib.Path("/proc/self/status").read_text().partition("VmHWM:")[2].split()[0]
print(json.dumps([time.perf_counter() - started, int(peak) * 1024]))
"""


def answers(meter: Meter) -> Iterator[Entry]:
    """Ten cells on the scalar plant: the summary, a paired difference and the thresholds."""
    first = None
    for trials in (100_000, 1_000_000):
        _, results = meter.run(BOEING, trials, _KEYS)
        asked = [sys.executable, "-c", _QUESTIONS, str(results.folder)]
        seconds, peak = json.loads(subprocess.run(asked, capture_output=True, check=True).stdout)
        first = first or peak
        texts = [f"{seconds:.1f}", f"{peak / 1e9:.2f}", f"{peak / first:.2f}"]
        name = f"{results.trials_done * len(results.summary):,} trials"
        yield from row("answers", name, ["seconds", "GB", "× the smaller run's GB"], texts)
