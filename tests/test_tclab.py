"""A plant that this project did not write: the simulator of the tclab package."""

import runpy
import sys

import pytest

from support import ROOT

pytest.importorskip("tclab")


def test_the_example_explores_within_its_limit_holds_a_set_point_and_draws(tmp_path, monkeypatch):
    monkeypatch.setenv("MPLBACKEND", "agg")
    monkeypatch.setattr(sys, "argv", ["tclab_rig.py", "--out", str(tmp_path / "run.png")])
    script = runpy.run_path(str(ROOT / "experiments" / "tclab_rig.py"), run_name="__main__")
    script["plt"].close(script["figure"])
    assert [len(axes.lines) for axes in script["figure"].axes] == [2] * 6
    assert (tmp_path / "run.png").read_bytes().startswith(b"\x89PNG")
    assert script["runs"]["Explorer"][:, :2].max() < 60

    from tclab_seeds import controlled, figures_of

    lab, model = script["lab"], script["model"]
    usual, lab.Ta = controlled(lab, model), lab.Ta + 5
    warm = controlled(lab, model)
    for case in (usual, warm, figures_of(script["runs"]["Tuned PI"])):
        assert case["highest reading, °C"] < 60
        assert case["within 1 °C after, s"] <= 180
        assert case["mean error in the last 15 minutes, °C"] < 0.2
    assert usual["last step of 60 not `guaranteed`"] < 5
    # The warmer room is a push of about twice the noise bound, and the controller says so.
    assert warm["last step of 60 not `guaranteed`"] > 30
