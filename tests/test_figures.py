import io

import matplotlib
import numpy as np
import pytest
from matplotlib import pyplot
from matplotlib.backends.backend_pdf import PdfPages
from matplotlib.figure import Figure
from matplotlib.text import Text
from PIL import Image

from jaxal import InputError
from jaxal.figures import fit
from jaxal.figures.arrange import capped
from jaxal.figures.catalogue import sheets_of
from jaxal.figures.ellipses import outline
from jaxal.figures.lettering import literal
from jaxal.figures.measures import VOLUME
from jaxal.figures.sheet import Sheet
from planted import PLANT, planted_run

pytestmark = pytest.mark.filterwarnings("error")

METHODS = ["active", "id-pe", "id-alpha-pe", "prbs"]
NAMES = ["$x_{$", "_hidden", "a plant with a name that goes on and on and on, past any margin"]


@pytest.fixture
def axes():
    return Figure().add_subplot()


@pytest.fixture(autouse=True)
def _close_figures():
    matplotlib.use("agg")
    yield
    pyplot.close("all")


@pytest.fixture(scope="module")
def sweep(tmp_path_factory):
    """Of 10 trials, input radius / noise radius have a gain; at the most noise none is decided."""

    def status(cell, trial):
        if cell.noise_radius == 4:
            return "undecided"
        return "ok" if trial < cell.study.explore.input_radius / cell.noise_radius else "no_gain"

    keys = {"explore": {"method": METHODS}, "noise": {"radius": [4, 2, 1]}}
    keys["sweep"] = {"explore.input_radius": [2, 8]}
    return planted_run(tmp_path_factory.mktemp("sweep"), done=10, status=status, **keys)


@pytest.fixture(scope="module")
def plants(tmp_path_factory):
    """A closed loop on plants of different sizes, with awkward names."""
    named = PLANT | {"state_names": NAMES[:2], "input_names": NAMES[2:]}
    scalar = {"A": [[0.5]], "B": [[1]]}
    sweep = {"plant": [named | {"name": NAMES[0]}, *(scalar | {"name": n} for n in NAMES[1:])]}
    control = {"steps": 5, "state_radius": 20, "tube": ["adaptive", "none"]}
    return planted_run(tmp_path_factory.mktemp("plants"), plant={}, sweep=sweep, control=control)


def legend_of(axes):
    return [text.get_text() for text in axes.get_legend().get_texts()]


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


def test_curves_are_sorted_banded_and_broken_where_nothing_is_known(sweep, axes):
    assert sweep.plot("feasibility", axes, where={"explore.input_radius": 8}) is axes
    np.testing.assert_equal(axes.lines[0].get_xydata(), [[1, 0.8], [2, 0.4], [4, np.nan]])
    band = axes.collections[0].get_paths()[0].get_extents()
    assert band.intervaly == pytest.approx([0.168, 0.943], abs=1e-3)
    assert legend_of(axes) == METHODS


def test_any_swept_key_can_be_the_axis_and_one_axes_holds_every_curve(sweep, axes):
    where = {"method": "prbs", "noise.radius": [1, 2]}
    sweep.plot("feasibility", axes, x="explore.input_radius", where=where)
    assert legend_of(axes) == ["radius 2", "radius 1"]
    assert [line.get_xydata().tolist() for line in axes.lines] == [
        [[2, 0.1], [8, 0.4]],
        [[2, 0.2], [8, 0.8]],
    ]
    axes = sweep.plot("volume", Figure().add_subplot(), x="method")
    assert [label.get_text() for label in axes.get_xticklabels()] == METHODS
    assert len(axes.lines) == 6


def test_several_axes_take_a_panel_each(sweep):
    panels = Figure().subplots(1, 2)
    sweep.plot("feasibility", panels)
    assert [axes.get_title() for axes in panels] == ["input radius 2", "input radius 8"]
    assert panels[0].lines[3].get_color() == panels[1].lines[3].get_color()


def test_the_callers_style_is_kept_and_no_figure_is_opened(sweep):
    style = {"axes.prop_cycle": matplotlib.cycler(color=list("rgbk")), "lines.linewidth": 3.3}
    with matplotlib.rc_context(style | {"font.size": 17}):
        axes = sweep.plot("volume", Figure().add_subplot(), where={"explore.input_radius": 2})
    assert [line.get_color() for line in axes.lines] == list("rgbk")
    assert {line.get_linewidth() for line in axes.lines} == {3.3}
    assert {text.get_size() for text in (axes.xaxis.label, *axes.get_legend().get_texts())} == {17}
    assert axes.spines["top"].get_visible()
    assert not pyplot.get_fignums()


def test_curves_differ_without_their_colour(sweep, axes):
    lines = sweep.plot("feasibility", axes).lines
    assert len({(line.get_marker(), line.get_linestyle()) for line in lines}) == len(lines) == 8


def test_a_new_figure_saves_for_print_and_changes_no_setting(sweep):
    figure, png, pdf, pages = sweep.plot("feasibility").figure, *(io.BytesIO() for _ in range(3))
    figure.savefig(png, format="png")
    assert Image.open(png).info["dpi"] == pytest.approx((300, 300), abs=0.01)
    figure.savefig(pdf, format="pdf")
    assert b"/FontFile2" in pdf.getvalue()
    assert b"/Type3" not in pdf.getvalue()
    assert matplotlib.rcParams["pdf.fonttype"] == 3
    with matplotlib.rc_context({"pdf.fonttype": 42}), PdfPages(pages) as book:
        book.savefig(figure)
    assert b"/FontFile2" in pages.getvalue()


def test_every_figure_is_legible_and_whole_at_one_columns_width(sweep, plants):
    for name, sheet in (*sheets_of(sweep), *sheets_of(plants)):
        figure = sheet.figure
        assert figure.get_figwidth() == pytest.approx(3.5)
        box = figure.get_tightbbox()
        assert min(box.x0, box.y0, 3.5 - box.x1, figure.get_figheight() - box.y1) > -0.01, name
        assert min(text.get_size() for text in figure.findobj(Text) if text.get_text()) >= 7


def test_users_names_stay_text_also_in_the_callers_own_legend(plants, axes):
    plants.plot("states", axes, where={"tube": "none"})
    assert legend_of(axes)[:2] == NAMES[:2]
    assert len(axes.legend().get_texts()) == 3
    axes.figure.draw_without_rendering()
    axes = plants.plot("cost", x="plant")
    axes.figure.draw_without_rendering()
    assert [label.get_text() for label in axes.get_xticklabels()][:2] == NAMES[:2]
    assert plants.plot("states").get_ylabel() == NAMES[0]


@pytest.mark.parametrize(
    ("name", "options", "cure"),
    [
        ("cost", {}, "no figure 'cost'; choose from .*feasibility"),
        ("volume", {"x": "steps"}, "does not sweep 'steps'"),
        ("outcomes", {"x": "method"}, "leave out x"),
        ("ellipses", {}, "one state and one input"),
        ("feasibility_map", {"x": "method"}, "two swept keys that are numbers"),
        ("volume", {"where": {"method": "mine"}}, "never 'mine'"),
        ("volume", {"ax": "left"}, "must be matplotlib axes"),
    ],
)
def test_a_figure_that_cannot_be_drawn_says_why(sweep, name, options, cure):
    with pytest.raises(InputError, match=cure):
        sweep.plot(name, **options)
    assert not pyplot.get_fignums()


@pytest.mark.parametrize(
    ("radii", "scale"),
    [([1e-4, 1e-3, 1e-2, 0.1], "log"), ([0, 1e-3, 0.1], "linear"), (range(1, 100), "linear")],
)
def test_only_a_geometric_sweep_gets_a_log_axis(tmp_path, axes, radii, scale):
    results = planted_run(tmp_path, done=1, noise={"radius": radii})
    assert results.plot("feasibility", axes).get_xscale() == scale


def test_the_volumes_interval_counts_only_trials_with_a_set():
    row = {"trials": 130, "bounded": 100, "log_volume_mean": -5.0, "log_volume_std": 10.0}
    assert VOLUME.estimate(row) == pytest.approx((-5, -6.96, -3.04), abs=1e-3)


def test_the_map_has_noise_upward_and_the_other_key_rightward(sweep, axes):
    shares = sweep.plot("feasibility_map", axes).collections[0].get_array()
    np.testing.assert_allclose(shares.filled(-1), [[0.2, 0.8], [0.1, 0.4], [-1, -1]])
    assert axes.get_title() == "active\nShowing 1 of 4 panels."


def test_an_outline_is_the_edge_of_its_set():
    E = np.array([[4.0, 1.5], [1.5, 1.0]])
    offsets = outline([1.0, -2.0], E.ravel().tolist(), 0.3) - [1, -2]
    np.testing.assert_allclose(np.sum(offsets @ E * offsets, axis=1), 0.3)


def test_a_cap_keeps_both_ends_and_says_what_it_did():
    assert capped(range(101), 3, "panels") == ([0, 50, 100], " Showing 3 of 101 panels.")
    assert capped(range(3), 3, "panels") == ([0, 1, 2], "")


def test_a_name_is_shortened_and_loses_only_what_cannot_be_drawn():
    assert literal("Δp\n\x00" + "x" * 50, 8)[0] == "Δp??xxx…"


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
