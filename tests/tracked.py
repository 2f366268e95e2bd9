"""Runs of the paper's tracking example, for the tests of the closed loop."""

import numpy as np

from support import TRACKING, run

SAVE = {"save": ["sets", "trajectories"]}


def tracking(trials, chunk=None, workers=None, **options):
    overrides = {key.replace("__", "."): value for key, value in options.items()}
    overrides |= {"trials": trials} | SAVE
    return run(TRACKING, overrides=overrides, chunk=chunk, workers=workers)


def started(results):
    rows = [row for row in results.trials().to_pylist() if row["status"] == "ok"]
    assert rows
    return rows


def path(row, name):
    return np.reshape(row[name], (len(row["triggered"]), -1))


def assert_within_limits(rows):
    for row in rows:
        assert np.linalg.norm(path(row, "x"), axis=1).max() <= 8
        assert np.linalg.norm(path(row, "u"), axis=1).max() <= 3
        assert (row["violations"], row["set_misses"]) == (0, 0)
