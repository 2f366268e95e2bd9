"""What can be checked of a GPU without one: its kernels lower, and its blocks compute the same."""

import contextlib
import dataclasses
import re

import jax
import numpy as np
import pytest

from benchmarks.sizes import described_card
from jaxal.engine.device import placement as kernels
from jaxal.engine.device.compiling import Form, kernel_of
from jaxal.engine.device.gates import BlockGate
from jaxal.maths.control import simulation
from jaxal.maths.explore.methods import METHODS
from jaxal.study.run.devices import Devices
from support import STUDY, TRACKING, run


class LoweredError(Exception):
    """Ends a run whose last kernel has been lowered."""


def lower_for_cuda(place, function, arguments, static):
    """Returns zeros in place of the kernel's results."""
    if "policy" in static:
        gate = BlockGate.on(place._replace(device=described_card(24)))
        *shared, config = arguments[1]
        arguments = arguments[0], (*shared, dataclasses.replace(config, gate=gate))
    form = Form("gpu", place.trials_last, None)
    kernel = kernel_of(function, form, jax.tree.structure(arguments), **static).over_tile()
    kernel = jax.jit(kernel)
    with jax.enable_x64(True):
        exported = jax.export.export(kernel, platforms=["cuda"])(place.tile, *arguments)
        on_cpu = kernel.lower(place.tile, *arguments).as_text()
    on_gpu = exported.mlir_module()
    assert not re.search(r"custom_call @\w*(callback|lapack|geqrf|orgqr)|f32|xla_cpu", on_gpu), (
        function
    )
    # A batched LAPACK call can hang the CPU's thread pool.
    assert not re.search(r"@lapack.*num_batch_dims = \"[1-9]", on_cpu), function
    zeros = [np.zeros(each.shape, each.dtype) for each in exported.out_avals]
    return jax.tree.unflatten(exported.out_tree, zeros)


@pytest.fixture
def lowered(monkeypatch):
    """Each kernel that is called gets lowered. Only those that a closed loop needs are compiled."""
    results, real = {}, kernels.Placement.call

    def call(self, function, batched, shared=(), **static):
        key = function.__name__, jax.tree.structure((batched, shared)), *static.items()
        if key not in results:
            results[key] = lower_for_cuda(self, function, (tuple(batched), tuple(shared)), static)
        if function is simulation.run:
            raise LoweredError
        if closing and function is not simulation.start:
            return real(self, function, batched, shared, **static)
        return results[key]

    def names_of(study, overrides):
        nonlocal closing
        closing = study is TRACKING
        with contextlib.suppress(LoweredError):
            run(study, overrides={"trials": 2} | overrides, workers=1)
        return {key[0] for key in results}

    closing = False
    monkeypatch.setattr(kernels.Placement, "call", call)
    monkeypatch.setattr(Devices, "compile_ahead", lambda _: None)
    return names_of


@pytest.mark.parametrize("states", [2, 9])
def test_the_open_loop_lowers_for_cuda_without_a_host_callback(lowered, states):
    keys = {"plant": {"random": {"states": states, "inputs": 1}}, "explore.steps": 130}
    keys |= {"explore.method": list(METHODS), "learn.ellipsoid": ["ase", "tight"]}
    keys |= {"explore.maximiser": "exact" if states > 2 else "gradient"}
    assert lowered(STUDY, keys) >= {"random_plant", "rollout_drawn", "snapshot", "screen_usable"}


def test_the_closed_loop_lowers_for_cuda_without_a_host_callback(lowered):
    # The other tubes differ from "adaptive" in a formula, or leave parts of it out.
    for tube in ("adaptive", "safe-set"):
        names = lowered(TRACKING, {"control.tube": tube})
    assert names >= {"rollout", "estimate_cost", "tube_gain", "start", "run"}


def test_cone_programs_solved_in_a_cards_blocks_give_the_cpus_run(monkeypatch):
    keys = {"trials": 6, "control.steps": 30, "control.tube": "none", "control.update": "none"}
    expected, real = run(TRACKING, overrides=keys, workers=1), BlockGate.on
    card = described_card(24)
    monkeypatch.setattr(BlockGate, "on", lambda place: real(place._replace(device=card)))
    fetches = []
    monkeypatch.setattr(
        jax, "device_get", lambda tree, get=jax.device_get: fetches.append(None) or get(tree)
    )
    results = run(TRACKING, overrides=keys, workers=1)
    assert 0 < results.manifest["host_visits"] <= len(fetches) < keys["control.steps"] / 2
    assert results.manifest["mpc_solved"] == expected.manifest["mpc_solved"] > 6
    np.testing.assert_allclose(results.trials()["cost"], expected.trials()["cost"], rtol=1e-5)
