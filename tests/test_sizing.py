"""Sizes for GPUs that are only described, and memory that really runs out."""

import subprocess
import sys

import jax
import numpy as np
import pytest

import jaxal
from benchmarks.sizes import described_card, simulated_for_each_kept
from jaxal.cli.run import BUILT_IN_SWEEP
from jaxal.engine.device.placement import Placement
from jaxal.spec.study_file import load_study
from jaxal.study.run import devices
from jaxal.study.simulate import chunk, sizing
from jaxal.study.simulate.job import prepare
from jaxal.study.simulate.own_code import OwnCode
from support import STUDY, TRACKING, run

SAVING = {"gain.lmi": "screened", "save": ["sets", "data"]}


def job_of(study, overrides=None):
    return prepare(load_study(study, overrides), OwnCode())


def simulated_per_kept(job, device, batch):
    tile = sizing.placement(device, job.rollouts[0], batch).tile
    return simulated_for_each_kept(job.study.trials, batch, tile)


@pytest.mark.parametrize("gigabytes", [8, 24, 80])
def test_a_gpu_simulates_at_most_two_trials_for_each_that_is_kept(gigabytes):
    studies = [(BUILT_IN_SWEEP, keys) for keys in ({}, {"gain.lmi": "screened"}, SAVING)]
    for study, keys in [*studies, (TRACKING, {})]:
        for trials in (1, 400, 513, 65_537, 1_000_000):
            job = job_of(study, keys | {"trials": trials})
            for workers, part in ((1, None), (16, None), (16, 300)):
                sizes = sizing.plan_sizes(job, described_card(gigabytes), 1, workers, part)
                assert simulated_per_kept(job, described_card(gigabytes), sizes.batch) <= 2
                # A Dask task simulates one part.
                whole_parts = trials % sizes.part == 0 or trials > 100 * sizes.part
                assert (
                    not whole_parts
                    or simulated_per_kept(job, described_card(gigabytes), sizes.part) <= 2
                )


@pytest.mark.parametrize("gigabytes", [8, 24, 80])
def test_a_gpu_gets_large_batches_whose_parts_stay_small(gigabytes):
    def sizes(study, keys, cards=1):
        return sizing.plan_sizes(
            job_of(study, {"trials": 10**6} | keys), described_card(gigabytes), cards, 8, None
        )

    assert sizes(STUDY, {}).batch >= 2**14
    assert sizes(TRACKING, {}).part >= 4096
    solved = sizes(BUILT_IN_SWEEP, {})
    assert solved.batch >= 4096
    assert solved.part * 28 * sizing.lmi_seconds(4) / 8 < 3
    assert sizes(STUDY, {"trials": 4000}, cards=4).batch == 1000


@pytest.mark.parametrize("keys", [{"gain.lmi": "screened"}, {}, SAVING])
def test_a_batch_is_bounded_by_the_bytes_that_it_really_holds(keys):
    job = job_of(BUILT_IN_SWEEP, keys | {"trials": 10**6})
    place = sizing.placement(jax.devices()[0], job.rollouts[0], 256)
    held = jax.tree.leaves(chunk.simulate(job, range(256), lambda _: place).learned)
    per_trial = sum(leaf.nbytes for leaf in held if leaf.strides[0] and leaf.any()) / 256
    assert sizing.trial_bytes(job) / 8 < per_trial
    for device in (described_card(8), described_card(80), jax.devices()[0]):
        batch, part = sizing.plan_sizes(job, device, 1, 8, None)
        assert batch * per_trial <= sizing.GPU_BATCH_BYTES
        assert part * per_trial <= sizing.PART_BYTES


def test_a_tile_is_simulated_once_however_small_the_parts(monkeypatch):
    rollouts, real = [], Placement.call

    def noting(self, function, *arguments, **static):
        rollouts.extend([self.tile] * (function.__name__ == "rollout"))
        return real(self, function, *arguments, **static)

    monkeypatch.setattr(Placement, "call", noting)
    results = run(overrides={"trials": 250}, chunk=10)
    assert rollouts == [1792]
    assert len(list(results.folder.glob("trials/*.parquet"))) == 25


def test_a_device_sends_back_only_what_is_kept_in_one_transfer_a_tile(monkeypatch):
    keys = {"trials": 300, "noise.radius": [0.2, 0.25]}
    expected, sent, real = run(overrides=keys).trials(), [], jax.device_get

    def noting(tree):
        sent.append(sum(leaf.nbytes for leaf in jax.tree.leaves(tree)))
        return real(tree)

    monkeypatch.setattr(jax, "device_get", noting)
    assert run(overrides=keys).trials().equals(expected)
    assert len(sent) == 2
    assert sum(sent) <= 2 * 1792 * 57


def test_the_screen_hands_the_solver_the_questions_that_it_left_open(monkeypatch):
    expected, real = run(overrides={"trials": 300}).trials(), Placement.call

    def unsure(self, function, *arguments, **static):
        result = real(self, function, *arguments, **static)
        if function.__name__ != "screen_usable":
            return result
        return result._replace(verdict=np.where(np.arange(self.tile) % 9, result.verdict, 4))

    monkeypatch.setattr(Placement, "call", unsure)
    results = run(overrides={"trials": 300}, chunk=100, workers=1)
    assert results.trials().equals(expected)
    assert results.manifest["sdps_solved"] == 34


def test_one_trial_in_too_large_a_tile_gets_a_smaller_tile(monkeypatch):
    job, tiles = job_of(STUDY), []

    def cramped(job, trials, placer):
        tiles.append(placer(job.rollouts[0]).tile)
        if tiles[-1] > room:
            raise MemoryError

    monkeypatch.setattr(chunk, "simulate", cramped)
    room, machine = 40, devices.Devices(job, sizing.Sizes(256, 256))
    machine.simulate(range(1))
    machine.simulate(range(1, 2))
    assert tiles == [1792, 896, 448, 224, 128, 64, 32, 32]
    room = 0
    with pytest.raises(jaxal.RunError, match="one trial does not fit"):
        machine.simulate(range(1))


CAPPED = """
import resource, psutil, jax, jax.numpy as jnp, jaxal
from jaxal.study.simulate import chunk

class Hungry:
    def __init__(self, size):
        self.size = size

    def init(self):
        return jnp.zeros(self.size)

    def step(self, memory, seen, key):
        memory = memory.at[seen.step + 1].set(seen.x[0])
        return jnp.sign(jnp.sin(seen.step + memory[seen.step])), memory

def run(size):
    study = dict(trials=20, plant="scalar", gain=dict(lmi="off"))
    study["explore"] = dict(method="mine", steps=4)
    return jaxal.run_study(study, methods=dict(mine=Hungry(size)), quiet=True).summary

def noting(job, trials, placer, real=chunk.simulate):
    print(placer(job.rollouts[0]).tile)
    return real(job, trials, placer)

expected = run(8)
room = psutil.Process().memory_info().data + (800 << 20)
resource.setrlimit(resource.RLIMIT_DATA, (room, room))
chunk.simulate = noting
assert run(1 << 19) == expected  # 4 MB a trial, so a gigabyte for a tile
"""


@pytest.mark.skipif(sys.platform != "linux", reason="caps memory as Linux does")
def test_a_run_ends_with_the_same_results_under_a_real_cap_on_memory():
    done = subprocess.run(
        [sys.executable, "-c", CAPPED], capture_output=True, text=True, timeout=120
    )
    assert done.returncode == 0, done.stderr
    assert done.stdout.split()[:5] == ["1792", "896", "448", "224", "128"]
