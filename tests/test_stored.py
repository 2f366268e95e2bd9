"""Files as the first release wrote them. They must open for good: never write them again."""

import json
import shutil

import numpy as np
import pytest

import jaxal
from jaxal.study.summary import summary_csv
from support import ROOT, run

STORED = ROOT / "tests" / "stored" / "format1"


def test_a_stored_run_opens_whole(tmp_path):
    results = jaxal.Results(shutil.copytree(STORED / "run", tmp_path / "run"))
    assert summary_csv(results.summary) == (STORED / "run" / "summary.csv").read_text()
    assert [len(x) for x in results.trials()["x"].to_pylist()] == [18] * 6
    jaxal.write_report(results)
    assert (tmp_path / "run" / "states.png").exists()


def test_a_stored_study_extends_its_stored_run_with_the_trials_of_an_unbroken_one(tmp_path):
    folder, more = shutil.copytree(STORED / "run", tmp_path / "run"), {"trials": 5}
    resumed, fresh = (run(STORED / "study.toml", out, overrides=more) for out in (folder, None))
    for column, tolerance in (("X_next", 1e-6), ("log_volume", 1e-6), ("cost", 1e-2)):
        ours, theirs = (results.trials()[column].to_pylist() for results in (resumed, fresh))
        np.testing.assert_allclose(ours, theirs, rtol=tolerance)


def test_stored_learners_go_on_as_they_would_have():
    expected = json.loads((STORED / "expected.json").read_text())
    explorer = jaxal.Explorer.load(STORED / "explorer.npz")
    np.testing.assert_allclose(explorer.step(expected["x"]), expected["explorer"])
    np.testing.assert_allclose(explorer.model().A, expected["A"], atol=1e-4)
    step = jaxal.Controller.load(STORED / "controller.npz").step(expected["x"])
    np.testing.assert_allclose(step.u, expected["controller"], atol=1e-4)


def test_a_later_format_asks_for_an_upgrade(tmp_path):
    manifest = shutil.copytree(STORED / "run", tmp_path / "run") / "manifest.json"
    manifest.write_text(manifest.read_text().replace('"format": 1', '"format": 2'))
    with np.load(STORED / "explorer.npz") as file:
        header = str(file["jaxal"]).replace('"format": 1', '"format": 2')
        np.savez(tmp_path / "later.npz", **dict(file) | {"jaxal": header})
    for load, path in ((jaxal.Results, "run"), (jaxal.Explorer.load, "later.npz")):
        with pytest.raises(jaxal.InputError, match="upgrade jaxal"):
            load(tmp_path / path)
