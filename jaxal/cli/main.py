"""The commands and their options. Each imports what it needs, so that --help is instant."""

import sys
from pathlib import Path
from typing import Annotated

import typer
from typer import Argument, Option

from jaxal.errors import InputError, RunError

app = typer.Typer(
    help="Active learning for data-driven predictive control, in JAX batches.",
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"]},
)


def _show_version(wanted: bool) -> None:
    if wanted:
        from importlib.metadata import version

        print(f"jaxal {version('jaxal')}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool, Option("--version", help="Show the version.", callback=_show_version, is_eager=True)
    ] = False,
) -> None:
    pass


@app.command()
def run(
    study: Annotated[
        Path | None, Argument(help="A TOML study. Without one: a noise sweep on the 747.")
    ] = None,
    out: Annotated[
        Path | None, Option(metavar="DIR", help="The run's folder. Default: one under runs/.")
    ] = None,
    settings: Annotated[
        list[str] | None,
        Option("--set", metavar="KEY=VALUE", help="Override a key, such as noise.radius=0.2."),
    ] = None,
    workers: Annotated[
        int | None, Option(metavar="N", help="Solver processes. Default: one per core.")
    ] = None,
    chunk: Annotated[int | None, Option(metavar="N", help="Trials per part.")] = None,
    scheduler: Annotated[
        str | None, Option(metavar="ADDRESS", help="Run on this Dask scheduler.")
    ] = None,
    quiet: Annotated[bool, Option("--quiet", help="Show no progress.")] = False,
) -> None:
    """Run a study, or go on with one that was stopped."""
    from jaxal.cli.run import run_command

    run_command(study, out, settings or [], workers, chunk, scheduler, quiet)


@app.command()
def new(file: Annotated[Path, Argument(help="Where to write it.")]) -> None:
    """Write a commented study to start from."""
    from jaxal.cli.run import TEMPLATE

    try:
        with file.open("xb") as stream:
            stream.write(TEMPLATE.read_bytes())
    except OSError as error:
        raise InputError(f"cannot create {file}: {error.strerror}; choose another name") from None
    print(f"Wrote {file}. Edit it, then: jaxal run {file}")


@app.command()
def report(
    folder: Annotated[Path, Argument(metavar="DIR", help="A run's folder.")],
    pdf: Annotated[bool, Option("--pdf", help="Write each figure as a PDF too.")] = False,
) -> None:
    """Redraw the figures and page of a finished or partial run."""
    from jaxal.figures.report import write_report
    from jaxal.files.atomic import write_atomically
    from jaxal.results import Results
    from jaxal.study.summary import summary_csv

    results = Results(folder)
    write_atomically(folder / "summary.csv", summary_csv(results.summary))
    write_report(results, pdf=pdf)
    print(results)
    print(f"Report: {folder / 'report.html'}")


@app.command()
def fit(
    log: Annotated[Path, Argument(help="CSV or other text, .xlsx, .mat or .npz.")],
    states: Annotated[str, Option(metavar="A,B", help="Columns, by name or number from 1.")],
    inputs: Annotated[str, Option(metavar="C,D", help="Columns, by name or number from 1.")],
    noise_radius: Annotated[
        str, Option(metavar="R|auto", help="A bound on the noise, one per state, or auto.")
    ],
    offset: Annotated[bool, Option("--offset", help="Fit a constant term too.")] = False,
    every: Annotated[
        int, Option(metavar="N", help="Keep every Nth state and average the inputs between.")
    ] = 1,
    ellipsoid: Annotated[str, Option(metavar="tight|ase", help="The kind of set.")] = "tight",
    input_radius: Annotated[
        float | None, Option(metavar="R", help="Suggest a next input of at most this size.")
    ] = None,
    input_box: Annotated[
        str | None, Option(metavar="LOW:HIGH,...", help="Suggest a next input within these ranges.")
    ] = None,
    time: Annotated[
        str | None, Option(metavar="COLUMN", help="The time column, if its name does not say so.")
    ] = None,
    decimal: Annotated[
        str | None, Option(metavar="point|comma", help="The decimal mark, if it is ambiguous.")
    ] = None,
    as_json: Annotated[bool, Option("--json", help="Print JSON.")] = False,
    plot: Annotated[
        Path | None, Option(metavar="FILE", help="Draw the fit to a .png, .pdf or .svg file.")
    ] = None,
) -> None:
    """Learn a set of plants from a log, and a gain for all of them."""
    from jaxal.cli.fit import fit_command

    options: dict[str, object] = {"offset": offset, "every": every, "ellipsoid": ellipsoid}
    options |= {"time": time, "decimal": decimal}
    fit_command(log, states, inputs, noise_radius, options, input_radius, input_box, as_json, plot)


def main() -> None:
    try:
        app(prog_name="jaxal")
    except (InputError, RunError, OSError) as error:
        print(f"Error: {error}", file=sys.stderr)
        sys.exit(2 if isinstance(error, InputError) else 1)
