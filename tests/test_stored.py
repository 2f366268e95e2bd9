"""Learners as the first release wrote them. They must open for good: never write them again."""

import json

import numpy as np
import pytest

import jaxal
from support import ROOT

STORED = ROOT / "tests" / "stored" / "format1"


def test_stored_learners_go_on_as_they_would_have():
    expected = json.loads((STORED / "expected.json").read_text())
    explorer = jaxal.Explorer.load(STORED / "explorer.npz")
    np.testing.assert_allclose(explorer.step(expected["x"]), expected["explorer"])
    np.testing.assert_allclose(explorer.model().A, expected["A"], atol=1e-4)
    step = jaxal.Controller.load(STORED / "controller.npz").step(expected["x"])
    np.testing.assert_allclose(step.u, expected["controller"], atol=1e-4)


def test_a_later_format_asks_for_an_upgrade(tmp_path):
    with np.load(STORED / "explorer.npz") as file:
        header = str(file["jaxal"]).replace('"format": 1', '"format": 2')
        np.savez(tmp_path / "later.npz", **dict(file) | {"jaxal": header})
    with pytest.raises(jaxal.InputError, match="upgrade jaxal"):
        jaxal.Explorer.load(tmp_path / "later.npz")
