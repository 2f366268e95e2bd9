import contextlib
import errno
import os
import signal
import subprocess

import jax
import psutil
import pytest

import jaxal
from jaxal.spec.study_file import as_toml, load_study
from jaxal.study.run import versions
from jaxal.study.simulate import chunk
from support import JAXAL, STUDY, run, wait_for

SMALL = {"trials": 100}


def parts(folder):
    return sorted((folder / "trials").glob("*.parquet"))


def alive(process):
    with contextlib.suppress(psutil.NoSuchProcess):
        return process.status() != psutil.STATUS_ZOMBIE
    return False


@pytest.mark.skipif(os.name != "posix", reason="sends POSIX signals")
@pytest.mark.parametrize("stop", ["SIGINT", "SIGKILL"])
def test_a_stopped_run_leaves_no_worker_and_goes_on_to_the_same_results(tmp_path, stop):
    study = load_study(STUDY, {"trials": 10**6, "gain.lmi": "cvxpy"})
    (tmp_path / "s.toml").write_text(as_toml(study))
    out = tmp_path / "out"
    arguments = ["run", tmp_path / "s.toml", "--out", out, "--chunk", "50", "--workers", "1"]
    # A background job inherits an ignored SIGINT, and so would the run. A handler is not inherited.
    earlier = signal.signal(signal.SIGINT, signal.default_int_handler)
    process = subprocess.Popen([*JAXAL, *arguments], stderr=subprocess.PIPE, text=True)
    signal.signal(signal.SIGINT, earlier)
    with process:
        wait_for(lambda: parts(out))
        with pytest.raises(jaxal.InputError, match="another run is writing"):
            run(tmp_path / "s.toml", out)
        workers = psutil.Process(process.pid).children(recursive=True)
        process.send_signal(getattr(signal, stop))
        messages = process.communicate(timeout=60)[1]
    assert workers
    assert process.returncode == (1 if stop == "SIGINT" else -9)
    assert "Traceback" not in messages
    wait_for(lambda: not any(map(alive, workers)), 20)

    stopped = jaxal.Results(out)
    assert "partial" in str(stopped)
    kept = {path: path.stat().st_mtime_ns for path in parts(out)}
    enough = {"trials": stopped.parts[-1].trials.stop + 60}
    resumed, unbroken = run(tmp_path / "s.toml", out, overrides=enough), run(overrides=enough)
    assert kept == {path: path.stat().st_mtime_ns for path in kept}
    assert resumed.trials().equals(unbroken.trials())
    assert resumed.summary == unbroken.summary
    assert resumed.manifest["sdps_solved"] == enough["trials"]


@pytest.fixture
def computed(monkeypatch):
    ranges, real = [], chunk.simulate

    def noting(job, trials, *rest):
        ranges.append(trials)
        return real(job, trials, *rest)

    monkeypatch.setattr(chunk, "simulate", noting)
    return ranges


def test_more_trials_and_damaged_parts_are_all_that_is_computed(tmp_path, computed, capsys):
    run(STUDY, tmp_path, overrides={"trials": 80}, chunk=20)
    _, cut, flipped, _ = parts(tmp_path)
    cut.write_bytes(cut.read_bytes()[:100])
    content = bytearray(flipped.read_bytes())
    content[len(content) // 4] ^= 1
    flipped.write_bytes(content)
    computed.clear()
    resumed = run(STUDY, tmp_path, overrides=SMALL)
    assert set(computed) == {range(20, 60), range(80, 100)}
    assert "2 damaged" in capsys.readouterr().err
    assert resumed.trials().equals(run(overrides=SMALL).trials())


def test_a_full_disk_loses_nothing(tmp_path, monkeypatch):
    def failing(source, target, real=os.replace):
        if len(parts(tmp_path)) >= 2:
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
        real(source, target)

    with monkeypatch.context() as patch:
        patch.setattr(os, "replace", failing)
        with pytest.raises(jaxal.RunError, match="No space"):
            run(STUDY, tmp_path, overrides=SMALL, chunk=20)
    assert jaxal.Results(tmp_path).trials_done == 40
    assert run(STUDY, tmp_path, overrides=SMALL).trials().equals(run(overrides=SMALL).trials())


@pytest.mark.parametrize(
    ("stage", "error"),
    [
        ("simulate", jax.errors.JaxRuntimeError("RESOURCE_EXHAUSTED")),
        ("simulate", ValueError("RESOURCE_EXHAUSTED: Out of memory allocating 80 bytes.")),
        ("simulate", jax.errors.JaxRuntimeError("INTERNAL: Buffer error: Out of memory")),
        ("solve", MemoryError()),
    ],
)
def test_work_that_runs_out_of_memory_is_halved_for_good(tmp_path, monkeypatch, stage, error):
    expected, real, failed = run(overrides={"trials": 1200}).trials(), getattr(chunk, stage), []

    def cramped(job, work, *rest):
        if len(getattr(work, "trials", work)) > 300:
            failed.append(work)
            raise error
        return real(job, work, *rest)

    monkeypatch.setattr(chunk, stage, cramped)
    results = run(overrides={"trials": 1200})
    assert results.trials().equals(expected)
    assert (len(parts(results.folder)), len(failed)) == (5, 3)


def test_a_run_that_resumes_under_another_version_says_so_and_records_its_trials(
    tmp_path, monkeypatch, capsys
):
    def extend(trials, version):
        monkeypatch.setattr(versions, "version", lambda name: version if name == "jaxal" else "1")
        manifest = run(out=tmp_path, overrides={"trials": trials}, chunk=10).manifest
        record = manifest.get("trials_by_version", [])
        return [(e["versions"]["jaxal"], e["trials"]) for e in record], capsys.readouterr().err

    monkeypatch.setattr("jaxal.monte_carlo.write_report", lambda _: None)
    assert extend(20, "7.0") == extend(30, "7.0") == extend(30, "8.0") == ([], "")
    record, said = extend(40, "8.0")
    assert record == [("7.0", [[0, 30]]), ("8.0", [[30, 40]])]
    assert "jaxal 7.0, now 8.0" in said
    sorted(parts(tmp_path))[1].write_bytes(b"damaged")
    record, said = extend(50, "8.0")
    assert record == [("7.0", [[0, 10], [20, 30]]), ("8.0", [[10, 20], [30, 50]])]
    assert "another version" not in said
    monkeypatch.setattr(versions, "source_digest", lambda: "edited")
    record, said = extend(60, "8.0")
    assert record[2] == ("8.0", [[50, 60]])
    assert "another build of jaxal 8.0" in said
