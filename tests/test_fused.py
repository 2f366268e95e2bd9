"""Iterations that are compiled whole, and records that travel as one row of numbers."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxal.engine.device import executables
from jaxal.engine.device.gates import BlockGate
from jaxal.engine.device.packing import Packed
from jaxal.maths import fused, linalg


@pytest.fixture(autouse=True)
def float64():
    with jax.enable_x64(True):
        yield


def collatz(start, scale, unread, empty):
    def advance(now):
        return jnp.where(now[0] % 2 == 0, now[0] // 2, 3 * now[0] + 1), now[1] + 1

    steps = jax.lax.while_loop(lambda now: now[0] > 1, advance, (start, 0 * start))[1]
    return {"steps": steps, "long": steps > 10, "scaled": scale * steps, "empty": empty}


STARTS, STEPS = np.array([1, 6, 27, 7, 2**53]), np.array([0, 8, 111, 16, 53])
GIVEN, AXES = (STARTS, np.array([0.5, 2.0]), np.ones(5), np.zeros((5, 0))), (0, None, 0, 0)


def test_it_is_one_marked_call_even_if_an_argument_is_never_read():
    compiled = jax.jit(jax.vmap(fused.Fused(collatz), AXES)).lower(*GIVEN).compile()
    assert 'inlineable="false",xla_cpu_small_call="true"' in compiled.as_text()
    found = compiled(*GIVEN)
    assert found["steps"].tolist() == STEPS.tolist()
    assert (found["long"].dtype, found["steps"].dtype) == (bool, np.int64)
    np.testing.assert_array_equal(found["scaled"], np.outer(STEPS, GIVEN[1]))


@pytest.mark.parametrize("gate", [BlockGate(4, on_cpu=True), BlockGate(2, on_cpu=False)])
def test_a_gate_runs_it_for_the_trials_that_need_it_alone(gate):
    def one(needed, *given):
        blank = {"steps": -given[0], "long": ~needed, "scaled": given[1], "empty": given[3]}
        return gate(needed, fused.Fused(collatz), given, blank)

    run = jax.jit(jax.vmap(one, (0, *AXES)))
    for needed in np.array([[0, 1, 1, 0, 1], [0] * 5, [1] * 5], dtype=bool):
        found = run(needed, *GIVEN)
        assert found["steps"].tolist() == np.where(needed, STEPS, -STARTS).tolist()
        assert found["long"].tolist() == (~needed | (STEPS > 10)).tolist()


@pytest.mark.parametrize("size", [3, 9, fused.FUSE_LIMIT, fused.FUSE_LIMIT + 1])
def test_its_algebra_is_numpys(size):
    def root_of(rows):
        return fused.inverse_root(fused.gram(rows))

    random = np.random.default_rng(size)
    rows = random.normal(size=(size + 5, size)) * np.logspace(-4, 4, size)
    root = np.asarray(jax.jit(fused.fused(root_of, size <= fused.FUSE_LIMIT))(rows))
    np.testing.assert_allclose((rows @ root).T @ (rows @ root), np.eye(size), atol=1e-10)
    assert not np.tril(root, -1).any()


def test_a_packed_record_comes_back_as_it_was():
    record = {"flag": np.array([True]), "count": np.array([[-3, 2**53]]), "none": None}
    record |= {"empty": np.zeros((1, 0, 2)), "rows": np.array([[[np.nan, -np.inf, 5e-324]]])}
    packed = Packed.of(record, (1,))
    assert packed.numbers.shape == (1, 6)
    back = packed.unpacked()
    assert back.keys() == record.keys()
    for ours, theirs in zip(*map(jax.tree.leaves, (back, record)), strict=True):
        np.testing.assert_array_equal(ours, theirs, strict=True)


def test_a_call_to_lapack_states_its_convention(monkeypatch):
    """Left to infer it, XLA could not compile a closed loop in a process with one core."""
    monkeypatch.setenv("JAXAL_CACHE", "off")
    lowered = jax.jit(linalg.cholesky).lower(matrix := 4 * np.eye(9))
    program = executables.Program(lowered, {}, None)
    compiled, _ = executables.load_or_compile("root", None, jax.devices()[0], lambda: program)
    (call,) = (line for line in lowered.as_text().splitlines() if "custom_call @lapack" in line)
    assert "api_version = 4" in call
    np.testing.assert_array_equal(compiled(matrix), 2 * np.eye(9))
