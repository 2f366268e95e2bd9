import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxal
from jaxal.maths import draws
from jaxal.maths.explore import geometry
from jaxal.maths.explore.maximise import Maximiser, maximise
from support import BOEING, on_sphere

F, G = np.array([[1.0, 1.0], [-1.0, 0.0], [0.0, -1.0]]), np.array([1.0, 1.0, 2.0])
M = np.array([[1.0, 0.5], [0.5, 4.0]])


def onto_diamond(u):
    from optax.projections import projection_l1_ball

    return projection_l1_ball(u, 2.0)


# Each set, and a gauge that is 1 on its boundary.
SETS = {
    "ball": ({"input_radius": 2.0}, lambda u: np.linalg.norm(u, axis=-1) / 2),
    "box": ({"input_box": [[-1, 3], [-2, 2]]}, lambda u: np.abs(u - [1, 0]).max(axis=-1) / 2),
    "ellipsoid": ({"input_ellipsoid": M}, lambda u: np.sqrt(np.sum(u @ M * u, axis=-1))),
    "polytope": ({"input_polytope": {"F": F, "g": G}}, lambda u: (u @ F.T / G).max(axis=-1)),
    "projection": ({"input_projection": onto_diamond}, lambda u: np.abs(u).sum(axis=-1) / 2),
}


def inputs_of(method, name):
    A, B = np.array([[0.5]]), np.array([[1.0, 0.5]])
    data = jaxal.explore(
        A, B, noise_radius=0.1, steps=6, trials=256, method=method, **SETS[name][0]
    )
    return data.H[:, :, 1:], data.weights


def maxima(inputs, maximiser, shifts, matrices):
    with jax.enable_x64(True):
        keys = draws.split(draws.from_seed(0), len(shifts))
        solve = jax.jit(jax.vmap(lambda s, m, key: maximise(s, m, inputs, maximiser, key)))
        return tuple(map(np.asarray, solve(shifts, matrices @ np.asarray(inputs.axes), keys)))


def problems(count, inputs):
    random = np.random.default_rng(inputs)
    sizes = 10 ** random.uniform(-2, 1, (count, 1))
    return sizes * random.normal(size=(count, 6)), random.normal(size=(count, 6, inputs))


@pytest.mark.parametrize("inputs", [1, 2, 3, 4])
@pytest.mark.parametrize("shape", ["ball", "box", "polytope"])
def test_gradient_is_within_a_thousandth_of_exact(shape, inputs):
    faces = np.vstack([np.eye(inputs), -np.eye(inputs), np.ones((1, inputs))])
    chosen = {
        "ball": lambda: geometry.ball(2.0, inputs),
        "box": lambda: geometry.box(-np.ones(inputs), np.arange(1.0, inputs + 1)),
        "polytope": lambda: geometry.polytope(faces, np.ones(len(faces))),
    }[shape]()
    found, best = (maxima(chosen, Maximiser(e), *problems(5000, inputs))[1] for e in (False, True))
    assert np.all(found <= best * (1 + 1e-8))
    assert np.mean(found >= 0.999 * best) >= 0.999


def test_exact_beats_a_fine_search_of_the_circle_in_the_hard_case_too():
    shifts, matrices = problems(300, 2)
    matrices[:100] = np.eye(6, 2) * [2.0, 1.0]
    shifts[:100, 0], shifts[:10] = 0.0, 0.0
    points, values = maxima(geometry.ball(1.0, 2), Maximiser(exact=True), shifts, matrices)
    circle = on_sphere(np.random.default_rng(0), 4000, 2).T
    searched = np.sum((shifts[:, :, None] + matrices @ circle) ** 2, axis=1).max(axis=1)
    assert np.all(values >= searched * (1 - 1e-8))
    np.testing.assert_allclose(np.linalg.norm(points, axis=1), 1.0)


@pytest.mark.parametrize("name", SETS)
def test_active_inputs_stay_in_the_set_and_kept_ones_lie_on_its_boundary(name):
    u, weights = inputs_of("active", name)
    gauge = SETS[name][1](u)
    assert gauge.max() <= 1 + 1e-9
    np.testing.assert_allclose(gauge[weights > 0], 1.0, atol=1e-9)


@pytest.mark.parametrize("name", SETS)
def test_id_pe_is_uniform_in_the_set(name):
    # In the plane, the square of the gauge of a uniform point is uniform.
    assert (
        stats.kstest(SETS[name][1](inputs_of("id-pe", name)[0]).ravel() ** 2, "uniform")[1] > 1e-3
    )


def test_prbs_takes_the_vertices_of_a_box():
    u, weights = inputs_of("prbs", "box")
    assert np.unique(u.reshape(-1, 2), axis=0).tolist() == [[-1, -2], [-1, 2], [3, -2], [3, 2]]
    assert np.all(weights == 1)


def test_id_alpha_pe_gives_an_impulse_on_each_input_in_turn():
    expected = np.zeros((16, 2))
    expected[[4, 9, 14], [0, 1, 0]] = 2.0
    data = jaxal.explore(*BOEING, noise_radius=0.1, steps=16, method="id-alpha-pe")
    np.testing.assert_array_equal(data.H[0, :, 4:], expected)


@pytest.mark.parametrize("maximiser", ["gradient", "exact"])
def test_the_active_input_maximises_the_information_of_the_next_sample(maximiser):
    data = jaxal.explore(*BOEING, noise_radius=0.2, steps=16, trials=10, maximiser=maximiser)
    circle = 2 * on_sphere(np.random.default_rng(0), 2000, 2)
    for H, weights in zip(data.H, data.weights, strict=True):
        for step in np.flatnonzero(weights)[6:]:
            inverse = np.linalg.inv(H[:step].T * weights[:step] @ H[:step])
            rivals = np.hstack([np.tile(H[step, :4], (len(circle), 1)), circle])
            best = np.sum(rivals @ inverse * rivals, axis=1).max()
            assert H[step] @ inverse @ H[step] >= 0.999 * best


@pytest.mark.parametrize(
    ("projection", "message"),
    [
        (lambda u: u, "unbounded"),
        (lambda u: 0 * u, "cannot move"),
        (lambda u: np.clip(np.asarray(u), -1, 1), "jax.numpy"),
        (lambda u: jnp.clip(u[:1], -1, 1), "2 finite numbers"),
    ],
)
def test_a_function_that_is_no_projection_is_refused(projection, message):
    with pytest.raises(jaxal.InputError, match=message):
        jaxal.explore(*BOEING, noise_radius=0.1, steps=16, input_projection=projection)
