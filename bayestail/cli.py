"""The command line. Heavy imports wait until a command needs them."""

import dataclasses
import json
import sys
import warnings
from contextlib import AbstractContextManager, nullcontext
from pathlib import Path
from typing import Annotated, Any

import typer

from bayestail._errors import InputError, TailWarning, unknown_choice, warn
from bayestail._version import __version__

app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)

File = Annotated[str, typer.Argument(metavar="FILE", help="A file of losses, or example:NAME.")]
Column = Annotated[str | None, typer.Option(help="The column of loss amounts.")]
Sheet = Annotated[str | None, typer.Option(help="The sheet of a workbook.")]
Delimiter = Annotated[
    str | None, typer.Option(help="The character between the cells of a text file.")
]
Encoding = Annotated[str | None, typer.Option(help="The encoding of a text file, such as cp1250.")]
Decimal = Annotated[str | None, typer.Option(help="The decimal mark: . or ,")]
FlipSign = Annotated[
    bool, typer.Option("--flip-sign", help="Losses are booked as negative amounts.")
]
ShortRows = Annotated[
    str | None, typer.Option(help="What to do with rows that lack cells: join or pad.")
]
SkipRows = Annotated[list[int] | None, typer.Option(help="A row to leave out. May be repeated.")]
KeepRows = Annotated[
    list[int] | None, typer.Option(help="A row that is a loss, not a total. May be repeated.")
]
Json = Annotated[bool, typer.Option("--json", help="Print JSON instead of tables.")]
Seed = Annotated[int | None, typer.Option(help="The same seed gives the same result.")]


def _say(message: str) -> None:
    print(message, file=sys.stderr, flush=True)


def _print_json(values: Any) -> None:
    print(json.dumps(values, indent=2, allow_nan=False))


def _print_version(wanted: bool) -> None:
    if wanted:
        print(f"bayestail {__version__}")
        raise typer.Exit


@app.callback()
def _root(
    version: Annotated[
        bool,
        typer.Option(
            "--version", callback=_print_version, is_eager=True, help="Print the version."
        ),
    ] = False,
) -> None:
    """Credible bands for fat-tailed losses with a remote upper bound."""


def _read(context: typer.Context, *, amounts_only: bool) -> Any:
    """Read a command's FILE with whichever of the reader's options the command has."""
    from bayestail.data.options import Options
    from bayestail.data.reading import read_table

    given = {field.name: context.params.get(field.name) for field in dataclasses.fields(Options)}
    options = Options(**{name: value for name, value in given.items() if value})
    return read_table(context.params["file"], options, amounts_only=amounts_only)


def _named_priors(texts: list[str]) -> dict[str, str]:
    priors: dict[str, str] = {}
    for text in texts:
        name, _, prior = (part.strip() for part in text.partition("="))
        if not name.isidentifier() or not prior:
            raise InputError(
                f"Cannot read --prior {text!r}. Write it as 'xi=Normal(mu=1, sigma=0.5)'."
            )
        if name in priors:
            raise InputError(f"--prior gives {name} twice. Keep one.")
        priors[name] = prior
    return priors


@app.command()
def fit(
    context: typer.Context,
    file: File,
    column: Column = None,
    threshold: Annotated[
        str | None,
        typer.Option(help="An amount, a percentile such as 95%, or auto.  [default: the top 5%]"),
    ] = None,
    upper_bound: Annotated[
        str | None, typer.Option(help="H: an amount, or a prior such as 'Between(1e8, 1e9)'.")
    ] = None,
    family: Annotated[
        str, typer.Option(help="dual, truncated, truncated-pareto, capped or gpd.")
    ] = "dual",
    prior: Annotated[
        list[str] | None,
        typer.Option(help="Such as 'xi=Normal(mu=1, sigma=0.5)'. May be repeated."),
    ] = None,
    level: Annotated[
        list[float] | None,
        typer.Option(help="A level of VaR and ES, such as 0.995. May be repeated."),
    ] = None,
    censored_at: Annotated[
        float | None,
        typer.Option(help="Losses of this amount or more are known only to have reached theirs."),
    ] = None,
    sampler: Annotated[
        str, typer.Option(help="nuts, or direct, which needs no compilation.")
    ] = "nuts",
    draws: Annotated[int, typer.Option(help="Draws in each chain.")] = 1000,
    chains: Annotated[int, typer.Option(help="The number of chains.")] = 4,
    ci_prob: Annotated[
        float | None, typer.Option(help="The probability of the intervals.  [default: 0.89]")
    ] = None,
    seed: Seed = None,
    out: Annotated[Path | None, typer.Option(help="Save the fit to this netCDF file.")] = None,
    as_json: Json = False,
    sheet: Sheet = None,
    delimiter: Delimiter = None,
    encoding: Encoding = None,
    decimal: Decimal = None,
    flip_sign: FlipSign = False,
    short_rows: ShortRows = None,
    skip_rows: SkipRows = None,
    keep_rows: KeepRows = None,
) -> None:
    """Fit a tail and print bands for the shadow mean, VaR and ES of one loss."""
    from bayestail._files import check_writable
    from bayestail.inference import fitting
    from bayestail.inference.fit_tables import fit_overview
    from bayestail.inference.intervals import Interval
    from bayestail.inference.settings import Settings

    if out:
        check_writable(out)
    interval, priors = Interval.of(ci_prob), _named_priors(prior or [])
    losses = _read(context, amounts_only=True)["loss"]
    _say(
        f"Fitting {len(losses):,} "
        f"losses{'; the model takes some seconds to compile' if sampler == 'nuts' else ''}."
    )
    result = fitting.fit(
        losses,
        threshold,
        upper_bound,
        family=family,
        priors=priors,
        censored=None if censored_at is None else losses >= censored_at,
        levels=level or Settings.levels,
        sampler=sampler,
        draws=draws,
        chains=chains,
        random_seed=seed,
        progressbar=sys.stderr.isatty(),
    )
    if out:
        result.save(out)
        _say(f"Saved {out}.")
    if as_json:
        _print_json(result.to_dict(ci_prob))
    else:
        print(fit_overview(result, interval).to_text(with_warnings=False))


@app.command()
def diagnose(
    context: typer.Context,
    file: File,
    column: Column = None,
    date: Annotated[
        str | None, typer.Option(help="The column of dates, to put the losses in time order.")
    ] = None,
    date_order: Annotated[str | None, typer.Option(help="dmy, mdy or ymd.")] = None,
    out: Annotated[Path, typer.Option(help="The folder for diagnostics.png.")] = Path(),
    as_json: Json = False,
    sheet: Sheet = None,
    delimiter: Delimiter = None,
    encoding: Encoding = None,
    decimal: Decimal = None,
    flip_sign: FlipSign = False,
    short_rows: ShortRows = None,
    skip_rows: SkipRows = None,
    keep_rows: KeepRows = None,
) -> None:
    """Say how fat the tail looks before any fit, and draw a panel of diagnostics."""
    from matplotlib.figure import Figure

    from bayestail import diagnostics
    from bayestail._files import prepare_folder, replacing
    from bayestail.plots.diagnostics import PANEL_SIZE, plot_panel

    diagnosis = diagnostics.diagnose(_read(context, amounts_only=False))
    (panel,) = prepare_folder(out, ("diagnostics.png",))
    with replacing(panel) as scratch:
        plot_panel(diagnosis, Figure(figsize=PANEL_SIZE, layout="constrained")).savefig(
            scratch, dpi=120
        )
    _say(f"Wrote {panel}.")
    warn(diagnosis.warnings)
    if as_json:
        _print_json(diagnosis.to_dict())
    else:
        print(diagnosis._overview().to_text(with_warnings=False))


def _executor(jobs: int, scheduler: str | None) -> AbstractContextManager[Any]:
    if scheduler is None:
        import multiprocessing
        from concurrent.futures import ProcessPoolExecutor

        # Forking a process that already runs threads can deadlock.
        return (
            ProcessPoolExecutor(jobs, multiprocessing.get_context("spawn"))
            if jobs > 1
            else nullcontext()
        )
    if jobs > 1:
        raise InputError("--jobs and --scheduler exclude each other. Keep one.")
    try:
        from distributed import Client
    except ImportError:
        raise InputError(
            "--scheduler needs Dask. Install it with: pip install 'dask[distributed]'"
        ) from None
    try:
        return Client(scheduler, timeout=10, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(
            f"Cannot reach a Dask scheduler at {scheduler} ({error}). Check the address."
        ) from None


@app.command()
def run(
    study: Annotated[Path, typer.Argument(metavar="STUDY.toml", help="A study file.")],
    out: Annotated[Path, typer.Option(help="The folder for the results and the report.")],
    jobs: Annotated[
        int, typer.Option(min=1, help="The number of processes for cells and scenarios.")
    ] = 1,
    scheduler: Annotated[
        str | None, typer.Option(help="The address of a Dask scheduler to use instead.")
    ] = None,
) -> None:
    """Run a study: write results.nc, summary.json, report.html and tables.xlsx."""
    from arviz_base import rc_context

    from bayestail.study import run_study

    with _executor(jobs, scheduler) as executor:
        result = run_study(study, out, executor=executor)
    # The tables on the screen show the same intervals as the report.
    interval = json.loads((out.expanduser() / "summary.json").read_text(encoding="utf-8"))[
        "interval"
    ]
    with rc_context({"stats.ci_prob": interval["prob"]}):
        print(result._overview().to_text(with_warnings=False))


@app.command()
def init(
    path: Annotated[Path, typer.Argument(help="The study file to create.")] = Path("study.toml"),
    example: Annotated[
        str, typer.Option(help="health-breaches, wildlife-strikes, uncertain-bound or moscadelli.")
    ] = "health-breaches",
) -> None:
    """Write a commented starter study that runs as it is."""
    from bayestail._files import replacing
    from bayestail.study_file import starters

    if example not in starters():
        raise unknown_choice("example", example, starters())
    if path.exists():
        raise InputError(f"{path} exists already. Give another name.")
    with replacing(path) as scratch:
        scratch.write_bytes(starters()[example].read_bytes())
    _say(f"Wrote {path}. Run it with: bayestail run {path} --out out")


def main(arguments: list[str] | None = None) -> None:
    """Run a command. Bad input exits with status 2, and warnings come last, where they are seen."""
    if hasattr(sys.stdout, "reconfigure"):
        # A console that has no ξ should not lose the result over it.
        sys.stdout.reconfigure(errors="backslashreplace")
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", TailWarning)
        try:
            app(arguments, prog_name="bayestail")
        except InputError as error:
            _say(f"Error: {error}")
            sys.exit(2)
        finally:
            sys.stdout.flush()
            for message in dict.fromkeys(str(warning.message) for warning in caught):
                _say(f"Warning: {message}")
