"""The command line. Heavy imports wait until a command needs them."""

import json
import sys
import warnings
from pathlib import Path
from typing import Annotated, Any

import typer

from bayestail._errors import InputError, TailWarning
from bayestail._version import __version__

app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)

File = Annotated[str, typer.Argument(metavar="FILE", help="A file of losses, or example:NAME.")]
Column = Annotated[str | None, typer.Option(help="The column of loss amounts.")]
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
    file: File,
    column: Column = None,
    threshold: Annotated[
        str | None,
        typer.Option(
            help="An amount or a percentile such as 95%.  [default: the top 5%, at least 30 losses]"
        ),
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
) -> None:
    """Fit a tail and print bands for the shadow mean, VaR and ES of one loss."""
    from bayestail._files import check_writable
    from bayestail.data.reading import read_losses
    from bayestail.inference import fitting
    from bayestail.inference.fit_tables import fit_overview
    from bayestail.inference.intervals import Interval
    from bayestail.inference.settings import Settings

    if out:
        check_writable(out)
    interval, priors = Interval.of(ci_prob), _named_priors(prior or [])
    losses = read_losses(file, column)["loss"]
    _say(
        f"Fitting {len(losses):,} losses{'; the model takes some seconds to compile' * (sampler == 'nuts')}."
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
