"""A plant that this project did not write: the simulator of the tclab package."""

import runpy
import sys

import pytest

from support import ROOT

pytest.importorskip("tclab")


def test_it_explores_within_the_limit_and_then_holds_a_set_point_with_a_guarantee():
    from tclab_seeds import measure

    figures = measure(seed=3)
    assert max(case["highest reading, °C"] for case in figures.values()) < 60
    usual, warm = figures["`Controller`, 21 °C"], figures["`Controller`, 26 °C"]
    for case in (usual, warm, figures["PI, 21 °C"]):
        assert case["within 1 °C after, s"] <= 180
        assert case["mean error in the last 15 minutes, °C"] < 0.2
    assert usual["last step of 60 not `guaranteed`"] < 5
    # The warmer room is a push of about twice the noise bound, and the controller says so.
    assert warm["last step of 60 not `guaranteed`"] > 30


def test_the_example_draws_its_run(tmp_path, monkeypatch):
    monkeypatch.setenv("MPLBACKEND", "agg")
    monkeypatch.setattr(sys, "argv", ["tclab_rig.py", "--out", str(tmp_path / "run.png")])
    script = runpy.run_path(ROOT / "experiments" / "tclab_rig.py", run_name="__main__")
    script["plt"].close(script["figure"])
    assert [len(axes.lines) for axes in script["figure"].axes] == [2] * 6
    assert (tmp_path / "run.png").read_bytes().startswith(b"\x89PNG")
