import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxal.maths import linalg


@pytest.fixture(autouse=True)
def float64():
    with jax.enable_x64(True):
        yield


@pytest.mark.parametrize("size", [1, 3, linalg.UNROLL_LIMIT + 1])
def test_factorisations_match_numpy(size):
    tall = np.random.default_rng(size).normal(size=(30, size + 2))
    H, right = tall[:, :size], tall[:size, size:]
    gram = H.T @ H
    invert = jax.jit(linalg.invert)
    np.testing.assert_allclose(invert(gram).matrix, np.linalg.inv(gram), atol=1e-13)
    least = np.linalg.eigvalsh(gram)[0] * np.eye(size)
    assert invert(gram - 0.999 * least).definite
    assert not invert(gram - 1.001 * least).definite

    lower = np.linalg.cholesky(gram)
    np.testing.assert_allclose(lower @ jax.jit(linalg.solve_lower)(lower, right), right)
    np.testing.assert_allclose(lower.T @ jax.jit(linalg.solve_upper)(lower.T, right), right)
    hat = H @ np.linalg.pinv(H)
    for project in (linalg.project_columns, linalg.project_in_loop):
        triangle, leverage, residual = jax.jit(project, static_argnums=1)(tall, size)
        np.testing.assert_allclose(triangle[:, :size], lower.T, atol=1e-12)
        np.testing.assert_allclose(lower @ triangle[:, size:], H.T @ tall[:, size:])
        np.testing.assert_allclose(leverage, np.diag(hat))
        np.testing.assert_allclose(residual, tall[:, size:] - hat @ tall[:, size:])


def test_the_spectral_norm_is_never_too_small():
    matrices = np.random.default_rng(0).normal(size=(200, 4, 3))
    matrices[0], matrices[1] = np.eye(4, 3), 0.0
    ours, exact = linalg.spectral_norm(jnp.asarray(matrices)), np.linalg.norm(matrices, 2, (1, 2))
    assert np.all(ours >= exact * (1 - 1e-14))
    np.testing.assert_allclose(ours, exact, rtol=1e-6)
