import cvxpy as cp
import numpy as np
import pytest
from scipy.linalg import solve_discrete_are

from benchmarks.plain_mpc import PlainMpc, reference_of
from support import BOEING, ROOT, THREE_STATE, depth, edge_plants, on_sphere, run, saved_sets
from tracked import SAVE, assert_within_limits, path, started, tracking

A, B = THREE_STATE


@pytest.fixture(scope="module")
def unlearning():
    return tracking(12, control__tube="adaptive", control__update="none")


@pytest.mark.parametrize("law", ["uniform", "boundary"])
def test_the_tracking_example_keeps_its_limits_and_learns(law):
    results = tracking(32, noise__law=law)
    rows, reference = started(results), reference_of(results.study)[:101]
    assert_within_limits(rows)
    assert len(rows) >= 31
    assert results.summary[0]["cost_median"] < 95
    for row in rows:
        x, u = path(row, "x"), path(row, "u")
        assert row["cost"] == pytest.approx(np.sum((x - reference) ** 2) + 0.1 * np.sum(u**2))
        assert np.linalg.norm(x[1:] - x[:-1] @ A.T - u[:-1] @ B.T, axis=1).max() <= 0.4 + 1e-12
        assert depth(np.hstack([A, B]), *saved_sets(row)) <= 1 + 1e-9
        assert np.all(np.diff(row["set_log_volume"]) <= 0)
        assert row["final_log_volume"] < row["log_volume"]
        assert 0 < row["updates"] <= row["triggers"] == sum(row["triggered"])


def test_each_input_is_the_one_that_a_plain_cvxpy_mpc_chooses(unlearning):
    mpc, reference, largest = PlainMpc(unlearning.study), reference_of(unlearning.study), 0
    for row in [row for row in started(unlearning) if not row["fallbacks"]][:3]:
        mpc.load(row)
        for step, (x, u) in enumerate(zip(path(row, "x"), path(row, "u"), strict=True)):
            np.testing.assert_allclose(mpc.plan(x, reference[step:])[1][0], u, atol=3e-3)
            largest = max(largest, np.linalg.norm(u))
    assert largest > 2.99


def test_the_adaptive_tube_keeps_the_limits(unlearning):
    assert_within_limits(started(unlearning))


def test_the_gain_and_terminal_set_hold_on_the_edge_of_the_set(unlearning):
    random = np.random.default_rng(0)
    for row in started(unlearning):
        K, P, root = (np.reshape(row[name], (-1, 3)) for name in ("K", "P", "terminal"))
        closed = edge_plants(random, 2000, *saved_sets(row)) @ np.vstack([np.eye(3), K])
        assert np.linalg.eigvalsh(closed.mT @ P @ closed - P + np.eye(3) + 0.1 * K.T @ K).max() < 0
        shape = np.linalg.inv(root)
        assert np.linalg.norm(shape, 2) <= 8
        assert np.linalg.norm(K @ shape, 2) <= 3
        following = (root @ closed @ shape @ on_sphere(random, 2000, 3)[:, :, None])[:, :, 0]
        push = following @ root
        push *= 0.4 / np.linalg.norm(push, axis=1, keepdims=True)
        assert np.linalg.norm(following + push @ root.T, axis=1).max() <= 1


def test_chunks_and_workers_change_no_closed_loop_result():
    whole, split = (tracking(12, **sizes).trials() for sizes in ({}, {"chunk": 5, "workers": 1}))
    assert whole.equals(split)


def test_a_start_that_cannot_be_saved_says_what_would_help():
    keys = {"control__initial": [0, 5.6, 5.6], "control__input_radius": 0.5}
    results = tracking(4, noise__radius=0.05, **keys)
    assert (results.summary[0]["no_first_plan"], results.summary[0]["cost_median"]) == (4, None)
    assert "longer horizon" in str(results)
    assert 'use ellipsoid = "tight"' not in str(results)


def test_the_worst_case_tube_runs_at_low_noise_and_is_empty_at_the_papers():
    results = tracking(
        6,
        noise__radius=[0.02, 0.4],
        control__tube="worst-case",
        learn__ellipsoid="ase",
        control__steps=30,
    )
    low, high = results.summary
    assert (low["started_ratio"], high["empty_tube"]) == (1, 6)
    assert_within_limits(started(results))


@pytest.fixture(scope="module")
def tubeless():
    return tracking(16, control__tube="none", control__update="none")


def test_without_a_tube_a_saturated_input_is_the_plain_mpcs(tubeless):
    row, reference, saturated = started(tubeless)[0], reference_of(tubeless.study), 0
    centre, root = (
        np.reshape(row["centre"], (3, 5)),
        np.linalg.cholesky(np.reshape(row["P"], (3, 3))),
    )
    for step in range(8, 40):
        x, u = cp.Variable((9, 3)), cp.Variable((8, 2))
        error = x - reference[step : step + 9]
        cost = (
            cp.sum_squares(error[:-1]) + 0.1 * cp.sum_squares(u) + cp.sum_squares(error[-1] @ root)
        )
        model = [x[0] == path(row, "x")[step], x[1:] == cp.hstack([x[:-1], u]) @ centre.T]
        limits = [cp.norm(u, axis=1) <= 3, cp.norm(x[1:], axis=1) <= 8]
        cp.Problem(cp.Minimize(cost), model + limits).solve(solver="CLARABEL")
        np.testing.assert_allclose(path(row, "u")[step], u.value[0], atol=3e-3)
        saturated += np.linalg.norm(u.value[0]) > 2.999
    assert saturated > 3


def test_without_a_tube_broken_limits_are_counted(tubeless):
    rows = started(tubeless)
    for row in rows:
        assert row["violations"] == np.sum(np.linalg.norm(path(row, "x"), axis=1) > 8)
        assert np.linalg.norm(path(row, "u"), axis=1).max() <= 3
    assert sum(row["violations"] for row in rows) > 0


def one_state(A, B, radius, **control):
    study = {"trials": 6, "plant": {"A": [[A]], "B": [[B]]}, "learn": {"ellipsoid": "tight"}}
    study |= {"noise": {"radius": radius, "law": "boundary"}, "explore": {"steps": 10}}
    usual = {"tube": "safe-set", "objective": "set-point", "state_box": [[-np.inf, 2]]}
    return run(study | SAVE | {"control": usual | control})


def test_an_unreachable_reference_is_approached_as_far_as_a_box_allows():
    results = one_state(1, 1, 0.05, input_box=[[-3, 3]], reference=[50])
    for row in started(results):
        assert 1.75 < min(row["x"][3:]) <= max(row["x"]) <= 2
        assert row["unreachable"] == 101
        assert row["final_error"] == pytest.approx(50 - row["x"][-1])


@pytest.mark.parametrize(("box", "reference"), [([-9, 9], 1), ([0, 1], 0.5), ([0.2, 1], 0.5)])
def test_a_set_point_is_reached_though_it_needs_a_steady_input(box, reference):
    results = one_state(0.9, 0.1, 1e-4, input_box=[box], reference=[reference])
    assert results.summary[0]["started_ratio"] == 1
    for row in started(results):
        assert row["final_error"] < 2e-3
        assert (row["violations"], row["unreachable"]) == (0, 0)


def test_with_no_limits_and_almost_no_noise_the_controller_is_lqr():
    study = {
        "trials": 3,
        "plant": "three_state",
        "noise": {"radius": 1e-7},
        "explore": {"steps": 10},
    }
    study |= {"gain": {"Q": [1, 2, 3], "R": 0.5}, "control": {"steps": 20, "initial": [2, 1, -1]}}
    P = solve_discrete_are(A, B, np.diag([1, 2, 3]), 0.5 * np.eye(2))
    K = -np.linalg.solve(0.5 * np.eye(2) + B.T @ P @ B, B.T @ P @ A)
    for row in started(run(study | SAVE)):
        np.testing.assert_allclose(path(row, "u"), path(row, "x") @ K.T, atol=1e-4)
        np.testing.assert_allclose(row["P"], P.ravel(), atol=1e-3 * P.max())
        assert row["cost"] == pytest.approx(np.array([2, 1, -1]) @ P @ [2, 1, -1], rel=1e-5)


def test_each_747_set_that_has_a_gain_gets_one_that_holds():
    study = {"trials": 40, "plant": "boeing747", "noise": {"radius": [0.03, 0.2]}}
    results = run(study | SAVE | {"control": {"steps": 1, "update": "none"}})
    assert [cell["undecided"] for cell in results.summary] == [0, 0]
    random = np.random.default_rng(0)
    for row in started(results):
        K, P = (np.reshape(row[name], (-1, 4)) for name in "KP")
        plants = np.vstack([edge_plants(random, 200, *saved_sets(row)), np.hstack(BOEING)[None]])
        closed = plants @ np.vstack([np.eye(4), K])
        assert np.linalg.eigvalsh(closed.mT @ P @ closed - P + np.eye(4) + K.T @ K).max() < 0


def test_both_triggers_give_the_same_run():
    keys = {"control__tube": "adaptive", "control__update": "none", "control__steps": 40}
    both = (tracking(3, control__trigger=kind, **keys) for kind in ("closed-form", "lmi"))
    closed_form, lmi = ([row["triggered"] for row in started(results)] for results in both)
    assert closed_form == lmi
    assert 0.2 < np.mean(lmi) < 1


@pytest.mark.parametrize("name", ["batch_reactor", "quadruple_tank", "quadcopter"])
def test_the_loop_closes_on_the_example_plants(name):
    study = ROOT / "experiments" / "examples" / f"{name}.toml"
    (cell,) = run(study, overrides={"trials": 3, "control.steps": 25}).summary
    assert (cell["started_ratio"], cell["violations"], cell["set_misses"]) == (1, 0, 0)
