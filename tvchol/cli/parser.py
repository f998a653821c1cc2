"""The commands and their flags. Nothing slow is imported here, so that --help is instant."""

import argparse
import csv
import json
import re
from dataclasses import fields
from functools import partial
from pathlib import Path
from typing import Any, NoReturn

from tvchol.base.settings import CHAINS, DERIVED, DRAWS, LEVELS, QUANTILES, QUANTITIES
from tvchol.base.version import __version__
from tvchol.errors import printable, without_secrets
from tvchol.model import Model

READING: tuple[str, ...] = (
    "columns",
    "start",
    "end",
    "prices",
    "dayfirst",
    "decimal",
    "missing",
    "encoding",
    "sheet",
    "table",
    "field",
)
READING += ("differences", "common_dates", "date_column", "date_format", "timezone", "transpose")
SAMPLING = ("chains", "draws", "thin", "tune", "seed", "order", "orderings")
_EVERYDAY = "file out prices differences columns start end factors lags exog dates seed scheduler overwrite"
_EVERYDAY += " train refit weights drift store help help_all"
_EXAMPLES = {
    "fit": """examples:
  tvchol fit prices.csv --prices --out fit.zarr
  tvchol fit folder-of-tickers --prices --factors auto --dates ME --out fit.zarr
  tvchol fit macro.csv --lags 2 --out var.zarr
  tvchol fit folder-of-subjects --each --covariates task.csv --out fits""",
    "backtest": """example:
  tvchol backtest prices.csv --prices --train 500 --weights USD=0.6,JPY=0.4""",
    "update": """example, for a daily job:
  tvchol update fit.zarr prices.csv --state state.zarr --weights USD=0.6,JPY=0.4""",
}


class _Parser(argparse.ArgumentParser):
    def __init__(self, **options: Any) -> None:
        # An abbreviation that works today would break when a flag is added.
        super().__init__(allow_abbrev=False, formatter_class=argparse.RawDescriptionHelpFormatter, **options)

    def error(self, message: str) -> NoReturn:
        message = re.sub(r"(invalid choice: '[^=']*=).*(?= \(choose)", r"\1...'", message)
        self.exit(2, printable(without_secrets(f"tvchol: error: {message}. See '{self.prog} --help'.\n")))

    def parse_args(self, args: Any = None, namespace: Any = None) -> Any:
        """A word that is left over may be the value of a mistyped --storage-option, so only flags are named."""
        options, unknown = self.parse_known_args(args, namespace)
        if unknown:
            shown = (word.partition("=")[0] if word.startswith("-") else "..." for word in unknown)
            self.error(f"unrecognized arguments: {' '.join(shown)}")
        return options


class _Help(argparse.Action):
    """Prints the flags that most people need, or with --help-all every one."""

    def __call__(self, parser: argparse.ArgumentParser, *_: Any) -> None:  # type: ignore[override]
        rare = [action for action in parser._actions if action.dest not in _EVERYDAY.split()]
        if self.dest == "help":
            for action in rare:
                action.help = argparse.SUPPRESS
        parser.print_help()
        parser.exit()


def weights(text: str) -> Any:
    """NAME=WEIGHT,... or a file of weights by date."""
    if "=" not in text or Path(text).exists():
        return Path(text)
    return {name.strip(): float(weight) for name, _, weight in (part.rpartition("=") for part in names(text))}


def drift(text: str) -> Any:
    try:
        return text if text in ("fitted", "none") else float(text)
    except ValueError:
        return weights(text)


def names(text: str) -> list[str]:
    """A name that has a comma stands in double quotes."""
    lines = csv.reader(text.splitlines(), skipinitialspace=True)
    return [name.strip() for line in lines for name in line if name.strip()]


def numbers(text: str) -> tuple[float, ...]:
    return tuple(map(float, names(text)))


def _or_none(kind: type, text: str) -> Any:
    try:
        return None if text.lower() in ("none", "all") else kind(text)
    except ValueError:
        raise argparse.ArgumentTypeError(f"expected a{' whole' * (kind is int)} number, not {text!r}") from None


def count_or_auto(text: str) -> Any:
    return text if text == "auto" else _or_none(int, text)


def periods(text: str) -> Any:
    if text in ("auto", "none"):
        return text if text == "auto" else ()
    return [name if name.isalpha() else float(name) for name in names(text)]


def kept_dates(text: str) -> Any:
    return int(text) if text.isdigit() else names(text) if "," in text else text


def storage_option(text: str) -> tuple[str, Any]:
    key, equals, value = text.partition("=")
    if not equals:
        raise argparse.ArgumentTypeError("expected KEY=VALUE")  # without the text, which may be a secret
    try:
        return key, json.loads(value) if value in ("true", "false") or value.startswith("{") else value
    except ValueError as error:
        raise argparse.ArgumentTypeError(f"the value of {key} is no JSON ({error})") from None


def _add_reading(parser: argparse.ArgumentParser, with_columns: bool) -> None:
    """Without a choice of columns the file follows a fit, whose flags are remembered and can be turned off."""
    group = parser.add_argument_group("reading the file")
    switch: Any = "store_true" if with_columns else argparse.BooleanOptionalAction
    group.add_argument("--prices", action=switch, help="the file holds prices: use their log returns")
    group.add_argument("--differences", action=switch, help="use the changes of the values, as for yields")
    group.add_argument("--common-dates", action=switch, help="keep only the dates on which every series trades")
    if with_columns:
        group.add_argument("--columns", type=names, metavar="A,B", help="the series to use")
    group.add_argument("--start", metavar="DATE", help="the first date to use")
    group.add_argument("--end", metavar="DATE", help="the last date to use")
    group.add_argument("--dayfirst", action=argparse.BooleanOptionalAction, help="whether 01/02/2024 is in February")
    group.add_argument("--date-column", metavar="NAME", help="the column of dates, by name or by position from 0")
    group.add_argument("--date-format", metavar="FORMAT", help="how the dates are written, such as %%d.%%m.%%Y")
    group.add_argument("--timezone", metavar="ZONE", help="of a local clock, such as Europe/Berlin")
    group.add_argument("--transpose", action=argparse.BooleanOptionalAction, help="time runs along an array's columns")
    group.add_argument("--decimal", choices=(".", ","), metavar="MARK", help="the decimal mark: . or ,")
    group.add_argument("--missing", type=names, metavar="A,B", help="further codes for a missing value")
    group.add_argument("--encoding", help="the text encoding, such as cp1250")
    group.add_argument("--sheet", help="the sheet of a workbook")
    group.add_argument("--table", type=int, metavar="N", help="which of several tables in the file")
    group.add_argument("--field", help="which of several fields for each series, such as Close")


def _add_model(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("model")
    group.add_argument(
        "--paper", choices=("1", "2", "inflation"), help="start from the paper's settings for this example"
    )
    for setting in fields(Model):
        options: dict[str, Any] = {"type": partial(_or_none, float), "metavar": "X"}
        if "choices" in setting.metadata:
            options = {"choices": setting.metadata["choices"]}
        elif "words" in setting.metadata:
            options = {"type": periods, "metavar": "auto|N,year|none"}
        elif "word" in setting.metadata:
            options = {"type": count_or_auto, "metavar": "auto|N"}
        elif isinstance(setting.default, bool):
            options = {"action": argparse.BooleanOptionalAction}
        elif isinstance(setting.default, int):
            options = {"type": partial(_or_none, int), "metavar": "N"}
        elif isinstance(setting.default, tuple):
            options = {"type": numbers, "metavar": "X,Y"}
        shown = (
            ",".join(f"{part:g}" for part in setting.default) if isinstance(setting.default, tuple) else setting.default
        )
        flag, text = (
            "--" + setting.name.replace("_", "-"),
            f"{setting.metadata['help']} ({shown})",
        )
        group.add_argument(flag, default=argparse.SUPPRESS, help=text, **options)


def _add_access(parser: argparse.ArgumentParser, with_scheduler: bool = True) -> None:
    if with_scheduler:
        parser.add_argument(
            "--scheduler", metavar="ADDRESS", help="a Dask scheduler to run on, instead of local threads"
        )
    parser.add_argument(
        "--storage-option",
        type=storage_option,
        action="append",
        default=[],
        metavar="KEY=VALUE",
        help="for a store at a URL; may be repeated",
    )


def _add_files(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("file", nargs="+", help="CSV, Excel, Parquet and more; or a folder, files or a URL")
    _add_known(parser, "the same dates")


def _add_known(parser: argparse.ArgumentParser, dates: str, with_breaks: bool = True) -> None:
    parser.add_argument("--exog", metavar="FILE", help=f"outside regressors of the mean, on {dates}")
    parser.add_argument("--covariates", metavar="FILE", help=f"known values that move the covariance, on {dates}")
    if with_breaks:
        parser.add_argument("--breaks", type=names, metavar="DATE,DATE", help="the dates that begin a new run")


def _add_portfolio(parser: argparse.ArgumentParser, text: str) -> None:
    parser.add_argument(
        "--weights", type=weights, metavar="A=W,B=W", help=f"{text}; or a file of such lines, or of weights by date"
    )
    parser.add_argument("--levels", type=numbers, default=LEVELS, metavar="P,Q", help="of the risk (0.01,0.025,0.05)")
    parser.add_argument(
        "--drift",
        type=drift,
        metavar="fitted|none|A=M,B=M",
        help="each date's mean, or a file of name,mean lines; by default returns have none",
    )
    parser.add_argument(
        "--no-calibrate",
        dest="calibrate",
        action="store_false",
        help="give the model's own risk, not corrected by earlier dates",
    )


def _add_questions(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("about the portfolio")
    group.add_argument(
        "--benchmark", type=weights, metavar="NAME|FILE", help="a series, or weights, to measure against"
    )
    group.add_argument("--groups", type=Path, metavar="FILE", help="name,group lines, to split the risk by")
    group.add_argument("--on", type=names, metavar="A,FILE", help="factors for exposures: series, or files of weights")
    group.add_argument("--since", metavar="DATE|N", help="split the change since this date, or N dates ago")
    group.add_argument(
        "--stress",
        type=weights,
        action="append",
        default=[],
        metavar="A=MOVE,B=MOVE",
        help="a scenario; may be repeated",
    )
    group.add_argument(
        "--replay", type=names, default=(), metavar="DATE,DATE", help="also stress with these fitted dates' covariances"
    )
    group.add_argument("--percent", action="store_true", help="the returns are in percent, so a report can show money")
    group.add_argument(
        "--horizon", type=int, default=1, metavar="N", help="dates that the risk covers (1; a report adds 10)"
    )


def _period(text: str) -> int | str:
    return int(text) if text.isdecimal() else text


def _add_holding(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--holding", type=int, metavar="N", help="dates that an optimised portfolio is kept")


def _add_fit(parser: argparse.ArgumentParser) -> None:
    _add_files(parser)
    parser.add_argument(
        "--out", required=True, metavar="STORE", help="a folder or URL; repeat the command to resume it"
    )
    parser.add_argument("--overwrite", action="store_true", help="replace an existing tvchol store")
    parser.add_argument(
        "--each", action="store_true", help="each file is a subject, and gets a store in the folder --out"
    )
    parser.add_argument(
        "--redo",
        type=names,
        nargs="?",
        const=True,
        metavar="A,B",
        help="sample these rows again, or without names all that are damaged",
    )
    parser.add_argument("--dry-run", action="store_true", help="check the data, print the plan and stop")
    _add_sampling(parser)
    parser.add_argument(
        "--dates", type=kept_dates, help="keep draws only at a frequency (ME), a stride (5) or a list of dates"
    )


def _add_backtest(parser: argparse.ArgumentParser) -> None:
    _add_files(parser)
    parser.add_argument("--train", type=int, default=1000, metavar="N", help="dates that each fit sees (1000)")
    parser.add_argument(
        "--refit", type=partial(_or_none, int), default=250, metavar="N", help="dates between fits (250)"
    )
    parser.add_argument("--expanding", action="store_true", help="let each fit see all earlier dates")
    _add_portfolio(parser, "the portfolio, by default with equal weights")
    _add_holding(parser)
    parser.add_argument(
        "--out",
        type=Path,
        metavar="FILE",
        help="also write each date's results, as .csv or .parquet, or a report as .html",
    )
    parser.add_argument("--store", metavar="FOLDER", help="keep finished windows there, so that the command resumes")
    parser.add_argument("--overwrite", action="store_true", help="replace that file if it exists")
    _add_sampling(parser)


def _add_update(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("store", help="the fit; it is needed until the state exists")
    _add_files(parser)
    parser.add_argument("--state", required=True, metavar="PATH", help="the tracker, which is created or advanced")
    _add_portfolio(parser, "print this portfolio's risk for the next date")
    _add_questions(parser)
    _add_holding(parser)
    parser.add_argument("--revise", action="store_true", help="take corrected or skipped dates among the last 23")
    parser.add_argument("--accept", action="store_true", help="the file is right, though it looks wrong or skips dates")
    parser.add_argument(
        "--refit",
        nargs="?",
        const=True,
        metavar="STORE",
        help="then sample again with the file's values, and keep the records and any new store",
    )
    parser.add_argument(
        "--out", type=Path, metavar="FILE", help="also write the results, as .json or .csv, or a report as .html"
    )
    parser.add_argument("--overwrite", action="store_true", help="replace that file, and the store of --refit")
    parser.add_argument("--add", type=names, default=(), metavar="A,B", help="series that the fit left out, to add now")
    parser.add_argument("--particles", type=int, metavar="N", help="for each row, when the state is created")
    _add_access(parser, with_scheduler=False)
    _add_reading(parser, with_columns=False)


def _add_sampling(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--progress", action=argparse.BooleanOptionalAction, default=True, help="show the plan and progress"
    )
    _add_access(parser)
    group = parser.add_argument_group("sampling")
    for name, default, text in (
        ("chains", CHAINS, "chains for each row"),
        ("draws", DRAWS, "stored draws for each chain"),
        ("thin", None, "sweeps between stored draws"),
        ("tune", None, "sweeps that adapt and are discarded"),
        ("orderings", 1, "orders to fit and pool"),
    ):
        group.add_argument(
            f"--{name}", type=int, default=default, metavar="N", help=f"{text} ({default or 'each row chooses'})"
        )
    group.add_argument("--seed", type=int, metavar="N", help="by default one is drawn and recorded")
    group.add_argument("--order", type=names, metavar="A,B", help="all the series, in the Cholesky order")
    _add_reading(parser, with_columns=True)
    _add_model(parser)


def build_parser() -> argparse.ArgumentParser:
    parser = _Parser(
        prog="tvchol", description="Estimate a covariance matrix for every date of a panel of time series."
    )
    parser.add_argument("--version", action="version", version=f"tvchol {__version__}")
    commands = parser.add_subparsers(dest="command", metavar="COMMAND", required=True)

    def command(name: str, text: str, output: str | None = None, required: bool = True) -> argparse.ArgumentParser:
        long = name in ("fit", "backtest")
        added = commands.add_parser(
            name, help=text, description=text[0].upper() + text[1:] + ".", epilog=_EXAMPLES.get(name), add_help=not long
        )
        if long:
            added.add_argument("-h", "--help", action=_Help, nargs=0, help="show the flags that most people need")
            added.add_argument("--help-all", action=_Help, nargs=0, help="show every flag, with the priors")
        if output:
            added.add_argument("store")
            added.add_argument("--out", type=Path, required=required, metavar="FILE", help=output)
            added.add_argument("--overwrite", action="store_true", help="replace the file if it exists")
            _add_access(added)
        return added

    demo = command("demo", "fit eight exchange rates and draw their correlations")
    demo.add_argument(
        "--out", type=Path, default=Path("tvchol-demo"), metavar="FOLDER", help="where to write (tvchol-demo)"
    )
    demo.add_argument("--overwrite", action="store_true", help="fit again even if the store is there")

    _add_fit(command("fit", "fit a file of series and write a store"))

    for name, text in (
        ("info", "describe a store and its checks, or a tracker's state"),
        ("verify", "check every file of a store"),
    ):
        added = command(name, text)
        added.add_argument("store")
        _add_access(added, with_scheduler=False)

    command("compile", "compile the kernels for this CPU now, and cache them under NUMBA_CACHE_DIR")

    export = command("export", "write posterior means and bands as a table", "a .csv or .parquet file")
    export.add_argument("--of", choices=("series", "innovations"), help="which of the two, for persistent series")
    export.add_argument(
        "--what",
        choices=(
            *QUANTITIES,
            "relevance",
            "inclusion",
            *DERIVED,
            "residuals",
            "connectedness",
            "connectedness_table",
            "factors",
            "loadings",
        ),
        default="covariance",
        metavar="NAME",
        help="one of %(choices)s (covariance)",
    )
    export.add_argument("--on", metavar="NAME", help="the benchmark of beta, or of a correlation")
    export.add_argument("--every", type=_period, metavar="PERIOD", help="each month's, year's or decade's mean")
    export.add_argument("--horizon", type=int, default=10, metavar="N", help="of responses and connectedness (10)")
    export.add_argument("--kind", choices=("generalized", "cholesky"), default="generalized", help="of responses")
    export.add_argument("--size", choices=("sd", "unit"), default="sd", help="of a response's shock")
    export.add_argument("--cumulative", action="store_true", help="sum the responses over the steps")
    export.add_argument("--quantiles", type=numbers, default=QUANTILES, metavar="P,Q", help="the bands (0.05,0.5,0.95)")
    export.add_argument("--columns", type=names, metavar="A,B", help="only these series")
    export.add_argument("--start", metavar="DATE", help="the first date")
    export.add_argument("--end", metavar="DATE", help="the last date")

    changes = command("changes", "list the lasting changes, the largest first", "also write them as .csv", False)
    changes.add_argument("--columns", type=names, metavar="A,B", help="search only these series")
    changes.add_argument("--groups", type=Path, metavar="FILE", help="name,group lines, to name groups")
    changes.add_argument("--of", choices=("series", "innovations"), help="which of the two, for persistent series")
    changes.add_argument("--at", metavar="DATE", help="instead, compare each pair before this date and from it on")

    forecast = command(
        "forecast",
        "predict the covariance of the coming dates",
        "a .csv or .parquet file; by default a summary is printed",
        False,
    )
    forecast.add_argument("--horizon", type=int, default=1, metavar="N", help="steps ahead (1)")
    forecast.add_argument("--new", metavar="FILE", help="the dates that have come since the fit")
    forecast.add_argument("--seed", type=int, metavar="N", help="by default the fit's")
    forecast.add_argument("--adapt", action=argparse.BooleanOptionalAction, default=True, help="let the levels drift")
    _add_known(forecast, "the new and the future dates")
    forecast.add_argument("--particles", type=int, metavar="N", help="for each row")
    _add_reading(forecast, with_columns=False)

    _add_update(command("update", "advance a saved tracker through a file's new dates"))
    _add_backtest(command("backtest", "test the forecasts on a file, walking forward beside an EWMA"))

    report = command("report", "write one self-contained page about a store or a tracker's state", "an .html file")
    _add_portfolio(report, "a tracker's portfolio, by default the last that it followed")
    _add_questions(report)
    report.add_argument("--fit", metavar="STORE", help="the fit whose dates --replay names")
    _add_known(report, "a tracker's coming dates", with_breaks=False)
    return parser
