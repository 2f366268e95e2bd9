"""Reading a log and cutting it into steps, without the cost of a fit."""

from types import SimpleNamespace

from jaxal.logs.reader import read_runs
from jaxal.rig.frame import make_frame
from jaxal.rig.series import join_runs


def read_log(path, *columns, **options):
    (log,) = read_runs(path, *columns, **options)
    return log


def to_steps(log, every=1):
    series, frame = join_runs([log], every), make_frame(*log.names[:2], 1.0, False)
    record = series.record(frame)
    return SimpleNamespace(
        x=record.H[:, : frame.outputs],
        u=record.H[:, frame.outputs :],
        x_next=record.X_next,
        rows=record.rows * every,
        last_state=series.history(frame).output,
        warnings=series.warnings,
    )
