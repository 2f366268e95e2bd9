import psutil
import pytest

import mishaps
from jaxal_solvers.pool import Pool


@pytest.mark.parametrize("mishap", ["die", "hang", "panic"])
def test_a_mishap_costs_one_answer(mishap):
    with Pool(2, patience=60) as pool:
        assert pool.map(mishaps.square, [1, 2]) == [1, 4]
        pool._patience = 4 if mishap == "hang" else 60
        assert pool.map(mishaps.square, [1, 2, mishap, 4, 5, 6]) == [1, 4, None, 16, 25, 36]


def test_a_worker_that_dies_once_costs_only_a_retry(tmp_path):
    with Pool(1) as pool:
        assert pool.map(mishaps.square, [2, tmp_path / "died", 3]) == [4, "second try", 9]


def test_workers_never_load_jax_and_end_with_the_pool():
    with Pool(1) as pool:
        ((process, loaded),) = pool.map(mishaps.loaded_after_solvers, [None])
    assert loaded == []
    assert not psutil.pid_exists(process)
