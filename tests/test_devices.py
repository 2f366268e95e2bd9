import os
import re
import subprocess
import sys

import jax
import pytest

import jaxal
from jaxal.engine import kernels
from jaxal.study import machine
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
jaxal.run_study({study!r}, sys.argv[1], overrides=dict(trials=600), chunk=100)
print(len(used))
"""


def test_chunks_spread_over_every_device_with_the_same_results(tmp_path):
    script = [sys.executable, "-c", SPREAD.format(study=STUDY), tmp_path]
    done = subprocess.run(script, capture_output=True, text=True, timeout=300)
    assert done.stdout.strip() == "3", done.stderr
    assert "on 3 × cpu" in done.stderr
    assert jaxal.Results(tmp_path).trials().equals(run(overrides={"trials": 600}).trials())


@pytest.fixture(scope="module")
def kernel_calls():
    """One call of each kernel that studies of every kind make."""
    calls, real = {}, kernels.Placement.call

    def noting(self, function, batched, shared=(), **static):
        key = function, self.trials_last, tuple(static.items())
        calls[key] = jax.tree.map(lambda leaf: leaf.copy(), (list(batched), list(shared)))
        return real(self, function, batched, shared, **static)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(kernels.Placement, "call", noting)
        short = {"trials": 4, "control.steps": 12, "learn.ellipsoid": ["ase", "tight"]}
        run(TRACKING, overrides=short | {"control.tube": ["adaptive", "worst-case", "none"]})
        large = {"A": [[0.5 * (i == j) for j in range(9)] for i in range(9)], "B": [1] * 9}
        run({"trials": 2, "plant": large, "explore": {"maximiser": "exact", "steps": 12}})
    return calls


def test_every_kernel_lowers_for_cuda_without_a_host_callback(kernel_calls):
    names = {function.__name__ for function, _, _ in kernel_calls}
    assert names >= {"rollout", "snapshot", "screen_usable", "estimate_cost", "tube_gain", "refit"}
    assert names >= {"build_tube", "terminal_level", "free_plan", "judge", "plant_step", "fit"}
    for (function, layout, static), (batched, shared) in kernel_calls.items():
        structure = jax.tree.structure((tuple(batched), tuple(shared)))
        kernel = kernels.batched_kernel(function, structure, layout, "gpu", **dict(static))
        with jax.enable_x64(True):
            traced = kernel.trace(*batched, *shared)
            on_gpu, on_cpu = (
                traced.lower(lowering_platforms=(p,)).as_text() for p in ("cuda", "cpu")
            )
        targets = re.findall(r"custom_call @(\w+)", on_gpu)
        assert not [t for t in targets if "callback" in t or "lapack" in t], function
        assert "f32" not in on_gpu, function
        # A batched LAPACK call can hang the CPU's thread pool.
        assert not re.search(r"@lapack.*num_batch_dims = \"[1-9]", on_cpu), function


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
