import contextlib
import dataclasses
import os
import re
import subprocess
import sys

import jax
import numpy as np
import pytest

import jaxal
from benchmarks.sizes import described_card
from jaxal.engine import kernels
from jaxal.engine.compiling import Form, kernel_of
from jaxal.engine.gates import BlockGate
from jaxal.maths.control import simulation
from jaxal.maths.explore.methods import METHODS
from jaxal.study import machine
from jaxal.study.devices import Devices
from support import STUDY, TRACKING, run

SPREAD = """
import sys, jax
jax.config.update("jax_num_cpu_devices", 3)
import jaxal
from jaxal.engine.kernels import Placement

used, real = set(), Placement.call
def noting(self, *arguments, **static):
    result = real(self, *arguments, **static)
    used.update(jax.tree.leaves(result)[0].devices())
    return result
Placement.call = noting
jaxal.run_study({study!r}, sys.argv[1], chunk=100)
print(len(used))
"""


def test_chunks_spread_over_every_device_with_the_same_results(tmp_path):
    study = {"trials": 600, "plant": "scalar", "explore": {"method": "prbs", "steps": 3}}
    study |= {"gain": {"lmi": "screened"}}
    script = [sys.executable, "-c", SPREAD.format(study=study), tmp_path]
    done = subprocess.run(script, capture_output=True, text=True, timeout=300)
    assert done.stdout.strip() == "3", done.stderr
    assert "on 3 × cpu" in done.stderr
    assert jaxal.Results(tmp_path).trials().equals(run(study).trials())


class LoweredError(Exception):
    """Ends a run whose last kernel has been lowered."""


def lower_for_cuda(place, function, arguments, static):
    """Returns zeros in place of the kernel's results."""
    if "recipe" in static:
        gate = BlockGate.on(place._replace(device=described_card(24)))
        static = static | {"recipe": dataclasses.replace(static["recipe"], gate=gate)}
    form = Form("gpu", place.trials_last, None)
    kernel = kernel_of(function, form, jax.tree.structure(arguments), **static).tuned
    with jax.enable_x64(True):
        exported = jax.export.export(kernel, platforms=["cuda"])(place.tile, *arguments)
        on_cpu = kernel.lower(place.tile, *arguments).as_text()
    on_gpu = exported.mlir_module()
    assert not re.search(r"custom_call @\w*(callback|lapack|geqrf|orgqr)|f32", on_gpu), function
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


def test_noise_seed_and_trial_count_are_data_and_compile_nothing():
    run(overrides={"trials": 10})
    events = []

    def listener(event, _seconds, **_):
        events.append(event)

    jax.monitoring.register_event_duration_secs_listener(listener)
    try:
        sweep = {"noise.radius": [0.1, 0.3], "explore.steps": [8, 16]}
        run(overrides=sweep | {"trials": 777, "seed": 5}, chunk=200)
        assert not [event for event in events if "jaxpr_to_mlir" in event]
        jax.jit(lambda x: x + 1)(1)
        assert [event for event in events if "jaxpr_to_mlir" in event]
    finally:
        jax.monitoring.unregister_event_duration_listener(listener)


@pytest.mark.skipif(os.name != "posix" or jax.default_backend() != "cpu", reason="fakes a GPU")
def test_an_idle_gpu_gets_a_warning(tmp_path, monkeypatch, capsys):
    (tmp_path / "nvidia-smi").write_text("#!/bin/sh\necho 'GPU 0: made up'\n")
    (tmp_path / "nvidia-smi").chmod(0o755)
    monkeypatch.setenv("PATH", str(tmp_path), prepend=os.pathsep)
    monkeypatch.delenv("CUDA_VISIBLE_DEVICES", raising=False)
    run(overrides={"trials": 2})
    assert "JAX runs on the CPU" in capsys.readouterr().err
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "")
    assert machine.idle_gpu_warning() is None
