import csv
import json

import jax.numpy as jnp
import numpy as np
import pyarrow.parquet as pq
import pytest
from scipy import stats

import jaxal
from benchmarks import plain_study
from support import BOEING, STUDY, run, saved_sets

METHODS = ["active", "id-pe", "id-alpha-pe", "prbs"]


def assert_shares(results, expected):
    """The expected shares come from a separate prototype, at 1,000 trials a cell."""
    for cell, share in zip(results.summary, np.ravel(expected), strict=True):
        error = np.sqrt(max(share * (1 - share), 0.005) * (1 / 1000 + 1 / cell["trials"]))
        assert cell["feasible_ratio"] == pytest.approx(share, abs=3.5 * error + 0.005), cell
        assert cell["undecided"] == 0


def test_feasibility_of_the_747():
    sweep = {"trials": 2000, "noise.radius": [0.1, 0.2, 0.3]}
    expected = [[1, 0.80, 0.11], [0.89, 0.17, 0], [0.76, 0, 0], [0.99, 0.57, 0.07]]
    assert_shares(run(overrides=sweep | {"explore.method": METHODS}), expected)
    tight = run(overrides=sweep | {"learn.ellipsoid": "tight"}).summary
    assert tight[1]["feasible_ratio"] > 0.96
    assert tight[2]["feasible_low"] > 0.5


def test_feasibility_of_the_three_state_plant():
    sweep = {"trials": 2000, "plant.name": "three_state", "noise.radius": 0.4}
    sweep |= {"explore.method": METHODS, "explore.steps": [5, 7, 10]}
    assert_shares(
        run(overrides=sweep), [[0.94, 1, 1], [0.27, 0.71, 0.95], [0, 0, 0.81], [0.57, 0.93, 1]]
    )


def test_median_volumes_of_the_scalar_plant():
    sweep = {"trials": 2000, "plant.name": "scalar", "noise.radius": 1.0, "gain.lmi": "off"}
    sweep["explore.input_radius"] = 5.0
    results = run(overrides=sweep | {"explore.method": METHODS[:3], "explore.steps": [2, 4, 16]})
    table = results.trials()
    medians = np.exp(np.median(table["log_volume"].to_numpy().reshape(9, -1), axis=1))
    expected = [0.071, 0.034, 0.0073, 0.32, 0.12, 0.037, 0.60, 0.076, 0.012]
    np.testing.assert_allclose(medians, expected, rtol=0.2)
    assert table["feasible"].null_count == len(table)


def test_volumes_are_distributed_as_in_a_plain_numpy_loop():
    random, plain = np.random.default_rng(0), []
    for _ in range(300):
        _, E, G = plain_study.ase_set(
            *plain_study.explore(np.hstack(BOEING), 0.2, 16, 2, random), 0.2
        )
        plain.append(3 * np.linalg.slogdet(G)[1] - 2 * np.linalg.slogdet(E)[1])
    ours = run(overrides={"trials": 2000}).trials()["log_volume"].to_numpy()
    assert stats.ks_2samp(ours, plain).pvalue > 1e-3


def test_chunks_workers_route_and_trial_count_change_no_result():
    sweep = {"trials": 300, "noise.radius": [0.2, 0.25], "save": ["sets", "data"]}
    whole = run(overrides=sweep).trials()
    assert run(overrides=sweep, chunk=37, workers=1).trials().equals(whole)
    assert run(overrides=sweep | {"gain.lmi": "cvxpy"}, chunk=101, workers=3).trials().equals(whole)
    assert (
        run(overrides=sweep | {"trials": 9})
        .trials()
        .equals(whole.filter(whole["trial"].to_numpy() < 9))
    )


def test_the_folder_holds_what_it_promises_and_its_study_runs_again(tmp_path):
    sweep = {"trials": 40, "explore.steps": [3, 16], "save": ["sets", "data"], "gain.lmi": "cvxpy"}
    results = run(STUDY, tmp_path, overrides=sweep)
    manifest = json.loads((tmp_path / "manifest.json").read_text())
    assert (manifest["format"], manifest["sdps_solved"], manifest["sdps_screened"]) == (1, 40, 0)
    assert {"report.html", "feasibility.png", "volume.png"} <= {p.name for p in tmp_path.iterdir()}

    rows = pq.read_table(tmp_path / "trials").to_pylist()
    few, enough = csv.DictReader((tmp_path / "summary.csv").read_text().splitlines())
    assert (few["rank_deficient"], few["feasible_ratio"], few["volume_mean"]) == ("40", "0.0", "")
    own = [row for row in rows if row["steps"] == 16]
    interval = stats.binomtest(sum(r["feasible"] for r in own), 40).proportion_ci(method="wilson")
    assert (float(enough["feasible_low"]), float(enough["feasible_high"])) == pytest.approx(
        interval
    )
    assert float(enough["volume_mean"]) == pytest.approx(
        np.mean([np.exp(r["log_volume"]) for r in own]), abs=0, rel=1e-10
    )

    row = own[5]
    data = (
        np.reshape(row["H"], (16, 6)),
        np.reshape(row["X_next"], (16, 4)),
        np.array(row["weights"]),
    )
    for saved, plain in zip(saved_sets(row), plain_study.ase_set(*data, 0.2), strict=True):
        np.testing.assert_allclose(saved, plain, atol=1e-9)
    assert row["collected"] == np.count_nonzero(row["weights"])
    np.testing.assert_allclose(
        data[0], jaxal.explore(*BOEING, noise_radius=0.2, steps=16, trials=6).H[5]
    )
    assert run(tmp_path / "study.toml").trials().equals(results.trials())


def test_trials_that_blow_up_are_counted_beside_the_ratio():
    study = {"trials": 10, "plant": {"A": 1e40, "B": 1}, "gain": {"lmi": "screened"}}
    results = run(study)
    assert (results.summary[0]["diverged"], results.summary[0]["feasible_ratio"]) == (10, None)
    assert results.trials()["feasible"].null_count == 10
    assert "explore for fewer steps" in str(results)


def test_a_folder_with_another_study_or_other_files_is_left_alone(tmp_path):
    def contents():
        return {path: path.read_bytes() for path in tmp_path.rglob("*") if path.is_file()}

    run(STUDY, tmp_path / "run", overrides={"trials": 10})
    (tmp_path / "notes.txt").write_text("mine")
    before = contents()
    for folder, change, message in (
        ("run", {"seed": 1}, "another study"),
        ("run", {"trials": 5}, "raise trials"),
        (".", {}, "other files"),
    ):
        with pytest.raises(jaxal.InputError, match=message):
            run(STUDY, tmp_path / folder, overrides={"trials": 10} | change)
    assert contents() == before


def test_a_study_with_a_projection_resumes_only_with_the_same_set(tmp_path):
    study = {"trials": 5, "plant": "scalar", "save": "data", "gain": {"lmi": "off"}}
    results = run(study, tmp_path, input_projection=lambda u: jnp.clip(u, -1, 3))
    assert np.array(results.trials()["H"].to_pylist())[:, 1::2].max() == pytest.approx(3)
    with pytest.raises(jaxal.InputError, match="another study"):
        run(study, tmp_path, input_projection=lambda u: jnp.clip(u, -1, 2))
    with pytest.raises(jaxal.InputError, match="input_projection"):
        run(tmp_path / "study.toml")
