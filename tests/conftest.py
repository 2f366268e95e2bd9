import gc
import os
import tempfile

# Set before JAX loads, and passed on to the commands that tests start. They share compiled kernels.
if "JAXAL_TEST_CACHE" not in os.environ:
    _cache = tempfile.TemporaryDirectory(prefix="jaxal-tests-")
    os.environ["JAXAL_TEST_CACHE"] = _cache.name
os.environ["JAXAL_CACHE_DIR"] = os.environ["JAXAL_TEST_CACHE"]
os.environ["JAX_NUMPY_RANK_PROMOTION"] = "raise"
os.environ["OPENBLAS_NUM_THREADS"] = "1"
# Tests run few trials, so compiling is most of their time. .ci/run also runs optimised kernels.
os.environ.setdefault("JAX_DISABLE_MOST_OPTIMIZATIONS", "1")
gc.set_threshold(100_000)

from hypothesis import settings

settings.register_profile("quick", max_examples=20, derandomize=True, deadline=None, database=None)
settings.load_profile("quick")

# What `-m quick` runs, by file or by test: what compiles little, and one run of each kind.
QUICK = """
    advice answers cone_solver draws fused linalg log_binary log_frames log_steps log_text noise
    plant_files pool spread study_file
    feasibility_of_the_747 the_tracking_example_keeps_its_limits_and_learns
    with_no_limits_it_is_the_centres_lqr
"""


def pytest_itemcollected(item):
    names = (item.path.stem, getattr(item, "originalname", ""))
    if any(name.removeprefix("test_") in QUICK.split() for name in names):
        item.add_marker("quick")
