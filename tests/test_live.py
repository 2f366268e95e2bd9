import numpy as np
import pytest

import jaxal
from support import BOEING, THREE_STATE, TRACKING, on_sphere, run


class Rig:
    """A plant that only this test knows, with an offset and states in different units."""

    A, B, offset = (
        np.array([[0.9, 5.0], [0.0, 1.02]]),
        np.array([[1.0], [0.1]]),
        np.array([0.5, -0.01]),
    )
    radii = np.array([0.05, 0.002])

    def __init__(self):
        self.random, self.x = np.random.default_rng(1), np.zeros(2)

    def apply(self, u):
        noise = self.radii * on_sphere(self.random, 2) * self.random.uniform() ** 0.5
        self.x = self.A @ self.x + self.B @ u + self.offset + noise
        return self.x


LIMITS = {"state_box": [[-20, 8], [-1, 1]], "input_box": [[-2, 2]], "Q": [1, 10]}


def explored(rig, steps=20, between=lambda learner: learner):
    explorer = jaxal.Explorer(2, 1, noise_radius=rig.radii, offset=True, input_box=[[-1, 1]])
    for _ in range(steps):
        u = explorer.step(rig.x)
        explorer = between(explorer)
        assert explorer.observe(rig.apply(u)).status == "ok"
        explorer = between(explorer)
    return explorer


def controlled(between=lambda learner: learner):
    rig = Rig()
    model = explored(rig, between=between).model()
    controller = jaxal.Controller(model, operating_point=([5, 0], [0.1]), **LIMITS)
    rig.x, history = np.zeros(2), []
    for _ in range(40):
        step = controller.step(rig.x, [7, 0.02])
        assert (step.status, step.guaranteed) == ("planned", True)
        controller = between(controller)
        history.append([*step.u, *rig.apply(step.u), controller.log_volume])
    return np.array(history)


def test_explore_then_control_and_saving_at_every_step_changes_nothing(tmp_path):
    def reloaded(learner):
        learner.save(tmp_path / "learner.npz")
        return type(learner).load(tmp_path / "learner.npz")

    history = controlled()
    np.testing.assert_array_equal(controlled(reloaded), history)
    assert np.abs(history[:, 0]).max() <= 2
    assert np.abs(history[20:, 1] - 7).max() < 0.5
    assert history[:, 1].max() <= 8


@pytest.mark.parametrize("method", ["active", "id-pe", "id-alpha-pe", "prbs"])
def test_given_the_same_noise_the_explorer_picks_the_inputs_of_the_batch(method):
    data = jaxal.explore(*BOEING, noise_radius=0.2, steps=16, trials=4, seed=7, method=method)
    H, X_next, plant = data.H[3], data.X_next[3], np.hstack(BOEING)
    explorer, x = jaxal.Explorer(4, 2, noise_radius=0.2, seed=7, trial=3, method=method), H[0, :4]
    for sample, noise in zip(H, X_next - H @ plant.T, strict=True):
        u = explorer.step(x)
        np.testing.assert_allclose(u, sample[4:], atol=1e-7)
        x = plant @ np.append(x, u) + noise
        explorer.observe(x)
    np.testing.assert_allclose(explorer.model("ase").G, jaxal.learn(data).G[3], atol=1e-8)


def test_the_explorer_learns_from_the_input_that_was_really_applied():
    rig = Rig()
    explorer = jaxal.Explorer(2, 1, noise_radius=rig.radii, offset=True)
    for _ in range(20):
        u = np.clip(explorer.step(rig.x), -0.5, 0.5)
        assert explorer.observe(rig.apply(u), applied=u).status == "ok"
    model = explorer.model()
    assert np.all(np.abs(model.B - rig.B) <= model.B_error)
    assert np.all(model.B_error < rig.B / 2)


@pytest.mark.parametrize(("error", "status"), [(np.nan, "bad_measurement"), (30, "contradiction")])
def test_a_bad_measurement_is_reported_and_leaves_what_was_learned(error, status):
    rig = Rig()
    explorer = explored(rig)
    before = explorer.model()
    seen = explorer.observe(rig.apply(explorer.step(rig.x)) + np.array([error, 0]))
    assert (seen.status, seen.samples) == (status, 20)
    assert "left out" in seen.message
    np.testing.assert_array_equal(explorer.model().E, before.E)

    controller, rig.x = (
        jaxal.Controller(before, operating_point=([5, 0], [0.1]), **LIMITS),
        np.zeros(2),
    )
    volume = controller.log_volume
    step = controller.step(rig.apply(controller.step(rig.x).u) + np.array([error, 0]))
    assert (step.observation.status, step.guaranteed, controller.log_volume) == (
        status,
        False,
        volume,
    )
    assert abs(step.u[0]) <= 2
    step = controller.step(rig.apply(step.u))
    assert (step.observation.status, step.status, step.guaranteed) == (status, "planned", True)


def test_an_explorer_goes_on_from_a_fitted_log():
    rig, u = Rig(), np.random.default_rng(0).uniform(-0.2, 0.2, (12, 1))
    x = np.array([rig.x, *(rig.apply(row) for row in u)])
    logged = jaxal.fit(x, u, noise_radius=rig.radii, offset=True)
    explorer = jaxal.Explorer.from_model(logged, input_radius=1)
    for _ in range(6):
        explorer.observe(rig.apply(explorer.step(rig.x)))
    model = explorer.model()
    assert model.samples == 18
    assert np.all(np.abs(model.B - rig.B) <= model.B_error)
    assert np.all(model.B_error < logged.B_error / 2)


@pytest.mark.parametrize("target", ["state", "input"])
def test_limits_hold_when_the_noise_pushes_toward_them(target):
    (A, B), closest = THREE_STATE, 0
    data = jaxal.explore(A, B, noise_radius=0.4, steps=14, trials=3, law="boundary")
    for H, X_next in zip(data.H, data.X_next, strict=True):
        model = jaxal.fit(np.vstack([H[:1, :3], X_next]), H[:, 3:], noise_radius=0.4, R=0.1)
        controller, x = jaxal.Controller(model, state_radius=8, input_radius=3, R=0.1), np.zeros(3)
        for k in range(60):
            step = controller.step(x, np.array([12, 10, 0.3]) * (-1) ** (k // 20))
            assert step.guaranteed
            x = A @ x + B @ step.u
            push = x if target == "state" else model.K.T @ model.K @ x
            x = x + 0.4 * (1 - 1e-12) * push / np.linalg.norm(push)
            assert np.linalg.norm(x) <= 8
            assert np.linalg.norm(step.u) <= 3
            closest = max(
                closest, np.linalg.norm(x) / 8 if target == "state" else np.linalg.norm(step.u) / 3
            )
    assert closest > 0.95


def test_the_live_controller_takes_the_steps_of_the_batch():
    changes = {"trials": 1, "save": ["data", "trajectories"], "control.reference": []}
    changes |= {"learn.ellipsoid": "ase", "explore.method": "prbs", "noise.radius": 0.1}
    (row,) = run(TRACKING, overrides=changes | {"control.initial": [5, 2, -1]}).trials().to_pylist()
    H, X_next = np.reshape(row["H"], (-1, 5)), np.reshape(row["X_next"], (-1, 3))
    model = jaxal.fit(np.vstack([H[:1, :3], X_next]), H[:, 3:], noise_radius=0.1, ellipsoid="ase")
    controller = jaxal.Controller(model, state_radius=8, input_radius=3, R=0.1)
    live = [controller.step(x).u for x in np.reshape(row["x"], (-1, 3))[:20]]
    np.testing.assert_allclose(live, np.reshape(row["u"], (-1, 2))[:20], atol=1e-3)


def test_misuse_is_explained(tmp_path):
    explorer = jaxal.Explorer(2, 1, noise_radius=0.1)
    (tmp_path / "mine.txt").write_text("my notes")
    explorer.save(tmp_path / "explorer.npz")
    for action, message in (
        (lambda: explorer.observe([0, 0]), r"call step\(x\) first"),
        (lambda: explorer.step([0, 0, 0]), "x has 3 numbers; give 2"),
        (explorer.model, "too few rows"),
        (lambda: explorer.save(tmp_path / "mine.txt"), "not a saved learner"),
        (lambda: jaxal.Explorer.load(tmp_path / "mine.txt"), "damaged"),
        (lambda: jaxal.Controller.load(tmp_path / "explorer.npz"), "holds a saved explorer"),
        (lambda: jaxal.Controller(explored(Rig()).model(), input_radius=1e-3), "no_terminal_set"),
    ):
        with pytest.raises(jaxal.InputError, match=message):
            action()
    assert (tmp_path / "mine.txt").read_text() == "my notes"
