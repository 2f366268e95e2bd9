"""`jaxal run`."""

import signal
from pathlib import Path

from jaxal.cli.process import configure_process
from jaxal.errors import RunError

TEMPLATE = Path(__file__).parents[1] / "spec" / "template.toml"


def run_command(
    source: Path | None,
    out: Path | None,
    settings: list[str],
    workers: int | None,
    chunk: int | None,
    scheduler: str | None,
    quiet: bool,
) -> None:
    configure_process()
    from jaxal.spec.study_file import as_dict, fingerprint, load_study, parse_override

    study = load_study(source or TEMPLATE, dict(map(parse_override, settings)))
    # The default is named after the study, so the same command resumes and another never clashes.
    out = out or Path("runs") / f"{source.stem if source else 'sweep'}-{fingerprint(study)[:8]}"
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        from jaxal.studies import run_study

        results = run_study(
            as_dict(study), out, workers=workers, chunk=chunk, scheduler=scheduler, quiet=quiet
        )
    except KeyboardInterrupt:
        raise RunError(f"interrupted; the same command goes on from what is in {out}") from None
    print(results)
    print(f"Figures and report.html: {out}")
