"""A user's own code in a study, and `jaxal show`."""

import re
import sys

import jax.numpy as jnp
import numpy as np
import pytest

import jaxal
from jaxal.cli import main, process
from jaxal.cli import run as run_command
from jaxal.spec.study_file import as_toml, load_study
from support import STUDY, TRACKING, run

RULE = """
import jax.numpy as jnp

PACE = 1.0

def sweeping(seen, key):
    return 9 * jnp.sin(PACE * seen.step**2 * jnp.array([1.0, 2.7]))
"""


@pytest.fixture
def cli(tmp_path, monkeypatch, capsys):
    """The command line in this process, with the kernels that it has, and without figures."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))
    monkeypatch.setattr("jaxal.monte_carlo.write_report", lambda _: None)
    monkeypatch.setattr("signal.signal", lambda *_: None)
    for module in (process, run_command):
        monkeypatch.setattr(module, "configure_process", lambda: None)
    study = load_study(STUDY, {"trials": 30, "explore.method": ["active", "sweeping"]})
    (tmp_path / "s.toml").write_text(as_toml(study))
    (tmp_path / "rule.py").write_text(RULE)

    def call(line):
        monkeypatch.setattr(sys, "argv", ["jaxal", *line.split()])
        with pytest.raises(SystemExit) as ended:
            main.main()
        return ended.value.code, *capsys.readouterr()

    return call


def test_a_plugin_runs_beside_the_built_in_methods_and_an_edit_never_resumes(cli, tmp_path):
    assert cli("run s.toml --plugin rule.py")[0] == 0
    (folder,) = (tmp_path / "runs").iterdir()
    table = jaxal.Results(folder).trials(["log_volume"])
    assert table[:30].equals(run(overrides={"trials": 30}).trials(["log_volume"]))

    (tmp_path / "rule.py").write_text(RULE + "# A comment changes nothing.\n")
    assert "30 are done already" in cli("run s.toml --plugin rule.py")[2]
    assert "agrees" in cli(f"show {folder} --cell 1 --plugin rule.py")[1]
    assert "--plugin" in cli(f"show {folder} --cell 1")[2]
    assert cli(f"show {folder} --cell 0")[0] == 0

    (tmp_path / "rule.py").write_text(RULE.replace("PACE = 1.0", "PACE = 1.1"))
    code, _, error = cli(f"run s.toml --plugin rule.py --out {folder}")
    assert (code, "edited" in error) == (2, True)
    assert cli("run s.toml --plugin rule.py")[0] == 0
    (other,) = set((tmp_path / "runs").iterdir()) - {folder}
    assert not jaxal.Results(other).trials(["log_volume"])[30:].equals(table[30:])
    _, shown, warning = cli(f"show {folder} --cell 1 --plugin rule.py")
    assert "not the code that made this run" in warning
    assert "The stored trial differs" in shown


@pytest.mark.parametrize(
    ("source", "message"),
    [
        ("def sweeping(:", "rule.py, line 1: SyntaxError"),
        ("\nimport absent_module", "rule.py, line 2: ModuleNotFoundError"),
        ("raise SystemExit(0)", "SystemExit"),
        ("def sweping(seen, key): ...", r"--plugin FILE.py \(those given are sweping\)"),
        ("def sweeping(seen, key): return seen.x", r"shape \(4,\)"),
        (RULE + "active = sweeping", "built-in"),
    ],
)
def test_a_bad_plugin_gets_one_line_before_any_work(cli, tmp_path, source, message):
    (tmp_path / "rule.py").write_text(source)
    code, _, error = cli("run s.toml --plugin rule.py")
    assert (code, error.count("\n")) == (2, 1)
    assert re.search(message, error)
    assert not (tmp_path / "runs").exists()


def test_a_study_file_alone_runs_no_code(cli, tmp_path):
    for name in ("rule.py", "sweeping.py"):
        (tmp_path / name).write_text("open('ran', 'w')")
    for method in ("sweeping", "rule.py", "rule:sweeping", "rule.sweeping"):
        assert cli(f"run s.toml --set explore.method={method}")[0] == 2
    assert not (tmp_path / "ran").exists()
    with pytest.raises(jaxal.InputError, match=r'methods=\{"sweeping": function') as failure:
        run(tmp_path / "s.toml")
    assert "--" not in str(failure.value)


def test_a_rule_that_reads_its_history_gives_each_length_of_run_its_own_results(capsys):
    def rule(seen, key):
        left = 1 / (len(seen.H) - seen.step)
        return jnp.where(seen.x[0] > 1.5, jnp.nan, jnp.cos(7 * left + jnp.sum(seen.H[:, 1])))

    study = {"trials": 40, "plant": "scalar", "save": "data", "gain": {"lmi": "off"}}
    both, alone = (
        run(study | {"explore": {"method": "mine", "steps": steps}}, methods={"mine": rule})
        for steps in ([4, 3], 3)
    )
    assert both.trials(["H", "status"])[40:].equals(alone.trials(["H", "status"]))
    assert 0 < alone.summary[0]["rule_failed"] < 40
    assert not capsys.readouterr().err
    run(study | {"explore": {"steps": 3}}, methods={"mine": rule})
    assert '"mine" will not run' in capsys.readouterr().err


def test_show_prints_the_first_failure_with_its_data_in_the_users_units(cli, tmp_path):
    names = ["speed (m/s)", "b", "c", "\x1b[2J"]
    keys = {"trials": 30, "noise.radius": [0.1, 0.2], "noise.scale": [1, 1, 1, 1.5]}
    results = run(STUDY, "out", overrides=keys | {"save": "data", "plant.state_names": names})
    row = next(row for row in results.trials().to_pylist()[30:] if row["status"] != "ok")
    code, shown, _ = cli("show out --cell 1")
    assert code == 0
    assert shown.startswith(f"Cell 1, trial {row['trial']}: method = active, noise_radius = 0.2")
    assert "Status: no_gain; " in shown
    assert "agrees" in shown
    assert "\x1b" not in shown
    lines = shown.split("Exploring\n")[1].splitlines()
    assert "speed (m/s)" in lines[0]
    steps = np.array([line.split() for line in lines[1:17]], dtype=float)
    np.testing.assert_allclose(steps[:, 1:7].ravel(), row["H"], rtol=1e-4)
    assert 0.15 < steps[:, -1].max() <= 0.2
    for wrong, message in (("", "1  noise_radius = 0.2"), ("--cell 0 --trial 30", "0 to 29")):
        code, _, error = cli(f"show out {wrong}")
        assert (code, message in error) == (2, True)


def test_show_prints_every_step_of_a_closed_loop(cli):
    keys = {"trials": 4, "learn.ellipsoid": "tight", "save": "trajectories"}
    rows = run(TRACKING, "out", overrides=keys).trials().to_pylist()
    row = next(row for row in rows if row["status"] == "ok")
    _, shown, _ = cli(f"show out --cell {row['cell']} --trial {row['trial']}")
    assert "agrees" in shown
    lines = shown.split("Closed loop\n")[1].splitlines()[1:]
    states = np.array([line.split()[1:4] for line in lines], dtype=float)
    np.testing.assert_allclose(states.ravel(), row["x"], rtol=1e-3, atol=1e-4)
