import socket
import subprocess

import pytest

import jaxal
from benchmarks.cluster import loopback_cluster
from jaxal.spec.study_file import as_toml, load_study
from support import JAXAL, STUDY, command, run, wait_for

distributed = pytest.importorskip("distributed")


def test_a_cluster_gives_the_local_results_though_a_worker_is_killed(tmp_path):
    (tmp_path / "s.toml").write_text(
        as_toml(load_study(STUDY, {"trials": 2000, "gain.lmi": "cvxpy"}))
    )
    out, expected = tmp_path / "out", run(overrides={"trials": 2000}).trials()
    with loopback_cluster("--no-nanny") as (address, workers):
        arguments = ["run", tmp_path / "s.toml", "--out", out, "--chunk", "50"]
        with subprocess.Popen([*JAXAL, *arguments, "--scheduler", address]) as process:
            wait_for(lambda: len(list(out.glob("trials/*.parquet"))) >= 3 or process.poll())
            assert process.poll() is None
            workers[0].kill()
            assert process.wait(timeout=200) == 0
        with distributed.Client(address, set_as_default=False) as client:
            assert run(overrides={"trials": 2000}, scheduler=client).trials().equals(expected)
            assert client.status == "running"
    assert jaxal.Results(out).trials().equals(expected)
    assert "Dask" in jaxal.Results(out).manifest["device"]


def test_an_unreachable_scheduler_is_bad_input(tmp_path):
    with socket.socket() as unused:
        unused.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{unused.getsockname()[1]}"
        done = command("run", "--out", tmp_path / "out", "--scheduler", address)
    assert done.returncode == 2
    assert done.stderr.startswith(f"Error: no Dask scheduler answers at {address}")
    assert not (tmp_path / "out").exists()
