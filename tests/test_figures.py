from pathlib import Path

import numpy as np
import pytest
from matplotlib.figure import Figure

from jaxal import InputError
from jaxal.figures import curves, fit, panels, style
from jaxal.figures.ellipses import outline
from jaxal.figures.feasibility_map import draw_map
from jaxal.figures.lettering import literal
from jaxal.figures.sheet import Sheet

pytestmark = pytest.mark.filterwarnings("error")


def cell(method="active", radius=0.1, steps=8, ratio=0.5):
    ends = (None, None) if ratio is None else (ratio - 0.1, ratio + 0.1)
    row = {"method": method, "ellipsoid": "ase", "noise_radius": radius, "steps": steps}
    return row | {"feasible_ratio": ratio, "feasible_low": ends[0], "feasible_high": ends[1]}


@pytest.fixture
def axes():
    return Figure().add_subplot()


@pytest.fixture
def draw_fit(tmp_path, monkeypatch):
    """Draws residuals on data of zero, and returns the axes."""
    sheets = []
    monkeypatch.setattr(Sheet, "encode", lambda sheet, kind: sheets.append(sheet) or b"")

    def draw(steps, residuals, radius):
        fit.write_fit_figure(
            tmp_path / "fit.png",
            steps=np.asarray(steps),
            measured=np.zeros_like(residuals),
            predicted=-residuals,
            radius=np.asarray(radius),
            state_names=["level"] * len(radius),
            title="tank",
        )
        return {line.get_label(): line for axes in sheets[0].axes for line in axes.lines}

    return draw


def test_curves_are_sorted_banded_and_broken_where_nothing_is_known(axes):
    rows = [cell(radius=0.4, ratio=None), cell(radius=0.2, ratio=0.3), cell(radius=0.1, ratio=0.8)]
    curves.draw_curves(axes, rows, curves.FEASIBILITY, "noise_radius")
    np.testing.assert_equal(axes.lines[0].get_xydata(), [[0.1, 0.8], [0.2, 0.3], [0.4, np.nan]])
    band = axes.collections[0].get_paths()[0].get_extents()
    assert band.intervaly == pytest.approx([0.2, 0.9])


@pytest.mark.parametrize(
    ("radii", "scale"),
    [([1e-4, 1e-3, 1e-2, 0.1], "log"), ([0, 1e-3, 0.1], "linear"), (range(1, 100), "linear")],
)
def test_only_a_geometric_sweep_gets_a_log_axis(axes, radii, scale):
    curves.draw_curves(axes, [cell(radius=r) for r in radii], curves.FEASIBILITY, "noise_radius")
    assert axes.get_xscale() == scale


def test_the_volumes_interval_counts_only_trials_with_a_set():
    row = {"trials": 130, "rank_deficient": 20, "diverged": 10}
    row |= {"log_volume_mean": -5.0, "log_volume_std": 10.0}
    assert curves.VOLUME.estimate(row) == pytest.approx((-5, -6.96, -3.04))


def test_the_map_has_noise_upward_and_steps_rightward(axes):
    rows = [cell(radius=r, steps=s, ratio=r * s / 10) for r in (0.2, 0.1) for s in (30, 10, 20)]
    shares = draw_map(axes, rows).get_array()
    np.testing.assert_allclose(shares, [[0.1, 0.2, 0.3], [0.2, 0.4, 0.6]])


def test_an_outline_is_the_edge_of_its_set():
    E = np.array([[4.0, 1.5], [1.5, 1.0]])
    offsets = outline([1.0, -2.0], E.ravel().tolist(), 0.3) - [1, -2]
    np.testing.assert_allclose(np.sum(offsets @ E * offsets, axis=1), 0.3)


def test_a_cap_keeps_both_ends_and_says_what_it_did():
    assert panels.capped(range(101), 3, "panels") == ([0, 50, 100], " Showing 3 of 101 panels.")
    assert panels.capped(range(3), 3, "panels") == ([0, 1, 2], "")


def test_a_name_is_shortened_and_loses_only_what_cannot_be_drawn():
    assert literal("Δp\n\x00" + "x" * 50, 8)[0] == "Δp??xxx…"


def test_methods_differ_in_greyscale_and_look_the_same_in_the_papers_plots(monkeypatch):
    monkeypatch.syspath_prepend(Path(__file__).parents[1] / "experiments")
    from paper.bench import METHODS

    assert METHODS == style.METHODS
    assert len({marker for _, marker in METHODS.values()}) == len(METHODS)


def test_thinning_a_long_log_hides_no_spike(draw_fit):
    residuals = np.random.default_rng(0).uniform(-0.1, 0.1, (1_000_003, 2))
    residuals[[17, 654_321, -1]] = [[3, 4], [0, -2], [6, 8]]
    lines = draw_fit(np.arange(len(residuals)), residuals, [0.5, 0.5])
    assert lines["past the bound"].get_xydata().tolist() == [[17, 5], [654_321, 2], [1_000_002, 10]]
    assert lines["noise bound"].get_ydata()[0] == 0.5
    assert max(len(line.get_xdata()) for line in lines.values()) < 3_000


def test_lines_break_at_gaps_and_unequal_radii_scale_the_residuals(draw_fit):
    lines = draw_fit([1, 2, 3, 7, 8], np.tile([0.3, 40.0], (5, 1)), [1.0, 100.0])
    np.testing.assert_equal(lines["measured"].get_xdata(), [1, 2, 3, np.nan, 7, 8])
    np.testing.assert_allclose(lines["residual"].get_ydata(), 0.5)
    assert lines["noise bound"].get_ydata()[0] == 1


@pytest.mark.parametrize(
    ("name", "start"),
    [("a.PNG", b"\x89PNG"), ("a.pdf", b"%PDF"), ("a.svg", b"<?xml"), ("a.j", None)],
)
def test_the_suffix_picks_the_format_and_names_stay_text(tmp_path, name, start):
    data = {"steps": np.arange(3), "measured": np.eye(3)[:, :2], "predicted": np.zeros((3, 2))}
    data |= {"radius": np.ones(2), "state_names": ["$x_{$", "水位"], "title": "<script>$\\bad$"}
    if start is None:
        with pytest.raises(InputError, match=r"\.png, \.pdf or \.svg"):
            fit.write_fit_figure(tmp_path / name, **data)
    else:
        fit.write_fit_figure(tmp_path / name, **data)
        assert (tmp_path / name).read_bytes().startswith(start)
