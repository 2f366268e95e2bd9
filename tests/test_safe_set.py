"""The safe set, against the plants on the edge of the learned set and against plain CVXPY."""

from unittest import mock

import cvxpy as cp
import numpy as np
import pytest

from jaxal.engine.control import terminal
from jaxal_solvers.pool import InProcess
from support import edge_plants, on_sphere, run, saved_sets, shared
from tracked import started, tracking


@pytest.fixture(scope="module")
def designs():
    return started(tracking(6, control__steps=1))


def test_no_plant_and_no_noise_leaves_the_safe_set(designs):
    random = np.random.default_rng(0)
    for row in designs:
        F, root = (np.reshape(row[name], (-1, 3)) for name in ("tube_K", "terminal"))
        shape = np.linalg.inv(root)
        assert not np.any(row["anchor"])
        assert np.linalg.norm(shape, 2) <= 8
        assert np.linalg.norm(F @ shape, 2) <= 3
        closed = edge_plants(random, 20_000, *saved_sets(row)) @ np.vstack([np.eye(3), F])
        following = (root @ closed @ shape @ on_sphere(random, 20_000, 3)[:, :, None])[:, :, 0]
        push = following @ root
        push *= 0.4 / np.linalg.norm(push, axis=1, keepdims=True)
        assert 0.9 < np.linalg.norm(following + push @ root.T, axis=1).max() <= 1


def largest_log_det(centre, E, G, rate):
    Y, L, multiplier = cp.Variable((3, 3), symmetric=True), cp.Variable((2, 3)), cp.Variable()
    Z, whitener = cp.vstack([Y, L]), np.linalg.inv(np.linalg.cholesky(E))
    invariant = cp.bmat(
        [
            [Y - multiplier * G - 0.4**2 / (1 - rate) * np.eye(3), centre @ Z, np.zeros((3, 5))],
            [(centre @ Z).T, rate * Y, (whitener @ Z).T],
            [np.zeros((5, 3)), whitener @ Z, multiplier * np.eye(5)],
        ]
    )
    limits = [Y << 8**2 * np.eye(3), cp.bmat([[3**2 * np.eye(2), L], [L.T, Y]]) >> 0]
    return cp.Problem(cp.Maximize(cp.log_det(Y)), [invariant >> 0, *limits]).solve(cp.CLARABEL)


@pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
def test_it_is_nearly_the_largest_that_a_grid_of_rates_finds(designs):
    for row in designs[:3]:
        best = max(largest_log_det(*saved_sets(row), rate) for rate in (0.85, 0.9, 0.93, 0.96))
        ours = -2 * np.linalg.slogdet(np.reshape(row["terminal"], (3, 3)))[1]
        assert ours == pytest.approx(best, abs=0.2)


def test_a_cart_goes_far_at_little_cost_and_its_safe_set_is_designed_again():
    keys = {"trials": 6, "control.tube": ["safe-set", "none"]}
    results = run(shared("studies/far_cart.toml"), overrides=keys)
    safe, free = results.summary
    assert (safe["started_ratio"], safe["violations"], safe["set_misses"]) == (1, 0, 0)
    assert safe["cost_median"] < 1.05 * free["cost_median"]
    assert results.manifest["safe_sets_redesigned"] > 0


@pytest.fixture(scope="module")
def stack():
    """The problems of six trials, as a study hands them to the workers."""
    with mock.patch.object(terminal, "_safe_sets", wraps=terminal._safe_sets) as spy:
        tracking(6, control__steps=1)
    return spy.call_args_list[0].args[1]


def test_a_trial_gets_the_same_set_alone_and_in_a_stack(stack):
    together, alone = (terminal._safe_sets(InProcess(), stack, each) for each in (False, True))
    assert together.found.all()
    assert len(set(together.gap)) > 1
    for ours, theirs in zip(together, alone, strict=True):
        np.testing.assert_array_equal(ours, theirs)


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_a_broken_or_hopeless_trial_costs_its_stack_nothing(stack):
    plant = stack.plant.take(np.arange(6))
    plant.sizes[1], plant.radius[4] = np.nan, 100.0
    sets = terminal._safe_sets(InProcess(), stack._replace(plant=plant))
    assert sets.found.tolist() == [True, False, True, True, False, True]
    assert sets.decided.tolist() == [True, False, True, True, True, True]
    whole = terminal._safe_sets(InProcess(), stack)
    np.testing.assert_array_equal(sets.root[sets.found], whole.root[sets.found])
