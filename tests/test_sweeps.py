import json

import jax
import numpy as np
import pyarrow.parquet as pq
import pytest

import jaxal
from jaxal.cli.run import BUILT_IN_SWEEP
from jaxal.spec.cells import cells_of, swept_columns
from jaxal.spec.study_file import as_toml, fingerprint, load_study
from support import BOEING, ROOT, STUDY, depth, run, saved_sets

HALVED = {"A": (BOEING[0] / 2).tolist(), "B": BOEING[1].tolist()}
RANDOM = {"random": {"states": 4, "inputs": 2, "spectral_radius": 0.9}}
MEASURES = ["trial", "status", "feasible", "collected", "log_volume", "holds_plant"]


def columns(study, name, overrides=None):
    return [cell.columns()[name] for cell in cells_of(load_study(study, overrides))]


def test_studies_of_the_first_release_keep_their_fingerprints():
    assert fingerprint(load_study(BUILT_IN_SWEEP))[:8] == "bddc8dc9"
    stored = ROOT / "tests" / "stored" / "format1" / "study.toml"
    assert fingerprint(load_study(stored))[:8] == "3760d7e9"
    assert fingerprint(load_study(stored, {"noise.assumed": 1}))[:8] == "3760d7e9"
    assert fingerprint(load_study(stored, {"noise.assumed": 2}))[:8] != "3760d7e9"


def test_each_cell_gives_the_results_of_its_study_run_alone(tmp_path):
    (tmp_path / "half.json").write_text(json.dumps(HALVED))
    sweep = {
        "explore.input_radius": [1, 4],
        "plant": ["boeing747", {"file": str(tmp_path / "half.json")}],
        "noise.scale": ["none", [1, 2, 1, 0.5]],
        "noise.assumed": [1, 0.9],
    }
    study = STUDY | {"trials": 30, "explore": {"steps": [10, 16]}}
    results = run(study | {"sweep": sweep})
    table = pq.read_table(results.folder / "trials")
    assert len(results.summary) == 32
    for index in (1, 7, 13, 19, 25, 31):
        rows = table.slice(30 * index, 30)
        cell = rows.to_pylist()[0]
        assert cell["cell"] == index
        alone = {key: cell[key] for key in ("explore.input_radius", "noise.assumed")}
        alone["plant"] = {"boeing747": "boeing747", "half": HALVED}[cell["plant"]]
        alone["noise.scale"] = json.loads(cell["noise.scale"].replace("none", "null"))
        assert run(study, overrides=alone).trials(MEASURES)[30:].equals(rows.select(MEASURES))


def test_a_stored_sweep_needs_no_file_and_reads_back_in_the_same_order(tmp_path):
    (tmp_path / "half.json").write_text(json.dumps(HALVED))
    for key, values, labels in (
        ("plant", '["scalar", {file = "half.json"}]', ["scalar", "half"]),
        ("plant.file", '["half.json"]', ["half.json"]),
        ("plant.name", '["scalar", "three_state"]', ["scalar", "three_state"]),
        ("plant", "[{A = 1, B = 2}, {A = 1, B = 3}]", ["1: plant", "2: plant"]),
        ("plant.B", "[[1, 0, 0, 0], [0, 1, 0, 0]]", ["[1, 0, 0, 0]", "[0, 1, 0, 0]"]),
        ("plant.discretise", "[0.1, 1]", [0.1, 1.0]),
    ):
        text = f'plant = "boeing747"\n[sweep]\ngain.R = [2]\n"{key}" = {values}\n'
        (tmp_path / "s.toml").write_text(text)
        study = load_study(tmp_path / "s.toml")
        (tmp_path / "elsewhere").mkdir(exist_ok=True)
        (tmp_path / "elsewhere" / "s.toml").write_text(as_toml(study))
        again = load_study(tmp_path / "elsewhere" / "s.toml")
        assert [cell.columns()[key] for cell in cells_of(again)] == labels
        assert (cells_of(again), fingerprint(again)) == (cells_of(study), fingerprint(study))
        assert swept_columns(cells_of(again)) == [key] * (len(labels) > 1)


def test_a_column_has_one_type_and_an_override_pins_a_swept_key():
    sweep = {"gain.Q": [1, [10, 1, 1, 1]], "control.horizon": [4.0, 8], "noise.radius": [1, 2]}
    study = STUDY | {"sweep": sweep}
    assert columns(study, "gain.Q") == ["1"] * 4 + ["[10, 1, 1, 1]"] * 4
    assert repr(columns(study, "control.horizon")[1:3]) == "[4, 8]"
    assert repr(columns(study, "noise.radius")[:2]) == repr(columns(study, "noise_radius")[:2])
    assert columns(study, "noise_radius", {"noise.radius": 3, "gain.Q": 2}) == [3, 3]
    assert columns(study, "gain.Q", {"sweep.gain.Q": [5]}) == [5] * 4
    assert np.diag([10, 1, 1, 1]).tolist() == cells_of(load_study(study))[-1].study.gain.Q


def test_a_sweep_over_numbers_compiles_nothing_more():
    run(overrides={"trials": 3})
    sweep = {"explore.input_radius": [1, 3], "explore.rate": [0.9, 1], "seed": [3, 4]}
    sweep |= {"plant.initial_std": [0, 2], "noise.assumed": [1, 2], "noise.scale": [[1, 2, 3, 4]]}
    events = []

    def listener(event, _seconds, **_):
        events.append(event)

    jax.monitoring.register_event_duration_secs_listener(listener)
    try:
        results = run(STUDY | {"trials": 3, "sweep": sweep})
    finally:
        jax.monitoring.unregister_event_duration_listener(listener)
    assert len({row["log_volume_mean"] for row in results.summary}) > 16
    assert not [event for event in events if "jaxpr_to_mlir" in event]


def test_each_trial_draws_a_plant_that_is_the_same_in_every_cell():
    study = STUDY | {"trials": 300, "plant": RANDOM, "save": ["sets", "data"]}
    sweep = {"sweep.noise.scale": ["none", [1, 0.1, 1, 5]]}
    table = run(study, overrides=sweep, chunk=70).trials()
    A, B = (np.reshape(table[name].to_pylist(), (2, 300, 4, -1)) for name in "AB")
    np.testing.assert_allclose(A[0], A[1], rtol=1e-13)
    np.testing.assert_allclose(np.abs(np.linalg.eigvals(A)).max(axis=-1), 0.9, rtol=1e-10)
    assert (B.mean(), B.std()) == pytest.approx((0, 1), abs=0.07)
    assert np.abs(B[0].mean(axis=0)).max() < 0.25
    H, X_next = (np.reshape(table[n].to_pylist(), (2, 300, 16, -1)) for n in ("H", "X_next"))
    noise = X_next - H @ np.concatenate([A, B], axis=-1).mT
    for each, scale in zip(noise, (1, [1, 0.1, 1, 5]), strict=True):
        assert np.linalg.norm(each / scale, axis=-1).max() == pytest.approx(0.2, rel=1e-3)
    assert all(table["holds_plant"].to_pylist())
    few = run(study, overrides={"trials": 5})
    assert few.trials(["A", "noise.radius"]).equals(table.select(["A", "noise_radius"])[:5])
    assert few.trials("status").column_names == ["status"]


def test_a_noise_scale_is_a_change_of_units():
    scale, start = np.array([1e-4, 1, 1e3, 7]), np.array([1.0, -2, 0, 1])
    A, B = BOEING[0] * scale[:, None] / scale, BOEING[1] * scale[:, None]
    study = STUDY | {"trials": 40, "save": "sets"}
    plain = run(study, overrides={"plant.initial": start}).trials()
    changed = {"plant": {"A": A, "B": B, "initial": start * scale}, "noise.scale": scale}
    scaled = run(study, overrides=changed).trials()
    assert scaled["status"].equals(plain["status"])
    for row, other in zip(scaled.to_pylist(), plain.to_pylist(), strict=True):
        centre, E, G = saved_sets(row)
        volume = 3 * np.linalg.slogdet(G)[1] - 2 * np.linalg.slogdet(E)[1]
        assert row["log_volume"] == pytest.approx(volume, abs=1e-5)
        expected = depth(np.hstack(BOEING), *saved_sets(other))
        assert depth(np.hstack([A, B]), centre, E, G) == pytest.approx(expected, rel=1e-4)


def test_a_bound_that_is_too_small_loses_the_plant_or_is_contradicted():
    study = STUDY | {"trials": 200, "save": "sets", "noise": {"radius": 0.24}}
    sweep = {"learn.ellipsoid": "tight", "sweep.noise.assumed": [1, 0.2 / 0.24, 0.3]}
    results = run(study, overrides=sweep)
    rows = results.trials().to_pylist()
    for row in rows:
        if row["status"] == "contradicted":
            assert (row["holds_plant"], row["feasible"], row["log_volume"]) == (False, None, None)
        else:
            assert row["holds_plant"] == (depth(np.hstack(BOEING), *saved_sets(row)) <= 1)
    held = np.reshape([row["holds_plant"] for row in rows], (3, -1)).mean(axis=1)
    assert (held[0], held[2]) == (1, 0)
    assert 0.2 < held[1] < 0.9
    assert results.summary[2]["contradicted"] == 200
    assert "within the assumed noise bound: assume a larger one" in str(results)


def test_the_set_holds_the_plant_with_all_noise_on_the_boundary():
    keys = {"trials": 500, "noise.law": "boundary", "noise.radius": [0, 1e-6, 0.2]}
    keys |= {"explore.steps": [6, 16], "learn.ellipsoid": ["ase", "tight"]}
    held = run(overrides=keys).trials(["holds_plant"])["holds_plant"].to_pylist()
    assert held.count(False) == 0
    assert held.count(True) > 0.9 * len(held)


@pytest.mark.parametrize(
    ("sweep", "message"),
    [
        ({"explore.input_raduis": [1]}, "did you mean explore.input_radius"),
        ({"input_box": [1]}, "explore.input_box or control.input_box"),
        ({"noise_radius": [1]}, "did you mean noise.radius"),
        ({"explor.steps": [1]}, "explore"),
        ({"trials": [1, 2]}, "set it outside"),
        ({"gain": [{}]}, "sweep one of its keys"),
        ({"gain.Q": 1}, "needs a list"),
        ({"gain.Q": []}, "needs a list"),
        ({"gain.Q": [1, 1.0]}, "twice"),
        ({"gain.Q": [1], "gain": {"Q": [2]}}, "twice"),
        ({"gain.Q": [1, [1, 2]]}, r"with gain.Q = \[1, 2\]: gain.Q has 2 numbers"),
        ({"noise.radius": [[1, 2]]}, "noise.scale"),
        ({"explore.method": ["activ"]}, "active"),
        ({"plant": ["boeing"]}, "boeing747"),
        ({"plant": [3]}, "built-in plant's name"),
        ({"plant": [{"file": "absent.json"}]}, "absent.json"),
        ({"explore.input_radius": [1], "explore.input_box": [[[0, 1]] * 2]}, "replace each other"),
        ({"seed": range(10**12)}, "past the limit"),
        (dict.fromkeys(["seed", "gain.Q", "gain.R"], range(1, 1000)), "cells, past the limit"),
    ],
)
def test_a_bad_sweep_is_named_before_any_work(tmp_path, sweep, message):
    with pytest.raises(jaxal.InputError, match=message):
        run(STUDY | {"sweep": sweep}, tmp_path / "out")
    assert not (tmp_path / "out").exists()
