"""One function for each command."""

from argparse import Namespace
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

import tvchol
from tvchol.base.labels import series_positions, time_positions
from tvchol.base.settings import DERIVED, QUANTITIES
from tvchol.cli import daily
from tvchol.cli.arguments import (
    PAGES,
    drift_of,
    files_of,
    given,
    known_of,
    model_of,
    opened,
    reading_of,
    weights_of,
    write_page,
)
from tvchol.cli.parser import SAMPLING
from tvchol.engine.dispatch import connected, thread_count
from tvchol.engine.progress import say
from tvchol.engine.workers import check_versions
from tvchol.errors import InputError, TvcholError
from tvchol.objects.fitted import Fit
from tvchol.panel.following import following
from tvchol.panel.weights import listed_groups
from tvchol.results.changes import NONE_FOUND, as_records, as_texts
from tvchol.results.describe import as_text
from tvchol.results.export import check_output, inert, write_table, written_whole
from tvchol.results.views import draw_summary
from tvchol.store.lease import running_message
from tvchol.store.location import Location
from tvchol.store.migrate import UnfinishedError, open_store
from tvchol.store.snapshot import holds_snapshot
from tvchol.store.verify import find_damage
from tvchol.tracking import checking

_PRINTED_SERIES, _PRINTED_LINES = 12, 40
_OF_A_PORTFOLIO = "weights", "drift", "benchmark", "groups", "on", "since", "stress", "replay"


def _fit_each(options: Namespace, arguments: dict[str, Any]) -> None:
    if options.dry_run or options.redo:
        raise InputError("--dry-run and --redo are for one fit. Give them one file, without --each.")
    paths = map(Path, options.file)
    files = [file for path in paths for file in (sorted(path.glob("[!._~]*.*")) if path.is_dir() else [path])]
    panels, unread = dict[Any, Any](), dict[Any, str]()
    for file in files:
        name = file.stem if [file.stem for file in files].count(file.stem) == 1 else str(file)
        try:
            panels[name] = tvchol.read_table(file, **reading_of(options))
        except TvcholError as error:
            unread[name] = str(error)
    fits = tvchol.fit_each(panels, None, options.out, **arguments) if panels else None
    print(fits or "No file could be read.")
    if not fits or (unread := unread | fits.failed):
        raise TvcholError(" ".join(f"{name}: {reason}" for name, reason in unread.items()) or "There are no files.")


def fit(options: Namespace) -> None:
    arguments = {
        "model": model_of(options),
        "client": options.scheduler,
        "storage_options": dict(options.storage_option),
    }
    arguments |= given(options, (*SAMPLING, "dates", "overwrite", "progress"))
    if options.each:
        return _fit_each(options, arguments | known_of(options))
    data = tvchol.read_table(files_of(options), **reading_of(options))
    if result := tvchol.fit(
        data, options.out, redo=options.redo, dry_run=options.dry_run, **arguments | known_of(options)
    ):
        print(result)


def backtest(options: Namespace) -> None:
    if options.out:
        check_output(options.out, options.overwrite, (".csv", ".parquet", *PAGES))
    result = tvchol.backtest(
        tvchol.read_table(files_of(options), **reading_of(options)),
        weights=weights_of(options.weights, options),
        drift=drift_of(options),
        model=model_of(options),
        **known_of(options),
        client=options.scheduler,
        **given(
            options, (*SAMPLING, "train", "refit", "expanding", "levels", "progress", "store", "holding", "calibrate")
        ),
    )
    print(result)
    if options.out:
        if options.out.suffix.lower() in PAGES:
            from tvchol.plots.risk_report import backtest_page

            write_page(backtest_page(result.daily, result.summary), options.out)
        else:
            table = result.daily.drop_dims("row").assign(drift=result.daily.attrs["drift"])
            write_table(table.transpose("time", ...), options.out)
        print(f"Wrote {options.out}")


def update(options: Namespace) -> None:
    daily.update(options)


def compile(_: Namespace) -> None:
    from tvchol.compiled.cache import cache_folder, is_writable
    from tvchol.stages.compiling import ALL, compile_kernels

    def begin(message: str) -> None:
        if not is_writable():
            raise TvcholError(f"Cannot write to {cache_folder()}. Set NUMBA_CACHE_DIR to a folder that can be written.")
        print(message, flush=True)

    compile_kernels(ALL, begin)
    print(f"The kernels for this CPU and version are in {cache_folder()}")


def verify(options: Namespace) -> None:
    store = open_store(Location(options.store, dict(options.storage_option)))
    damage = find_damage(store, thorough=True)
    finished_damage = damage._replace(rows=damage.rows & store.done)
    if problems := list(filter(None, (store.unfinished_message(), finished_damage.message(store)))):
        raise TvcholError(" ".join(problems))
    print(f"{store.location} is whole: all {damage.checked} files are there, and every checksum matches.")


def demo(options: Namespace) -> None:
    from matplotlib.figure import Figure

    from tvchol.data import CREDIT

    store, picture = (options.out / name for name in ("exchange-rates.zarr", "correlations.png"))
    if picture.exists() and not (store.exists() or options.overwrite):
        raise InputError(f"{picture} is not the demo's. Choose another --out, or pass --overwrite.")
    print(f"Fitting daily returns of the euro against eight currencies, 2007 to 2010. {CREDIT}.", flush=True)
    result = tvchol.fit(tvchol.demo_data(), store, seed=1, overwrite=options.overwrite)
    figure = Figure((9, 5), layout="constrained")
    pairs = [("USD", "JPY"), ("JPY", "AUD"), ("SEK", "NOK")]
    result.plot.correlation(pairs, panels=True, ax=(panels := figure.subplots(3, sharex=True)))
    figure.suptitle(
        "Correlations of the euro's daily moves against other currencies, with 90% bands", x=0.01, ha="left"
    )
    panels[-1].set_xlabel(CREDIT, loc="right", fontsize="small", color="dimgrey")
    figure.savefig(picture, dpi=120)
    print(f"{result}\nStore:   {store.absolute()}\nPicture: {picture.absolute()}")


def info(options: Namespace) -> None:
    access = dict(options.storage_option)
    if holds_snapshot(location := Location(options.store, access)):
        facts = checking.facts(tvchol.Tracker.open(options.store, storage_options=access)._track)
        print(as_text(facts, f"tvchol tracker in {location}"))
        return
    try:
        print(opened(options))
    except UnfinishedError as error:
        if not running_message(location):
            raise
        print(error)


def _exported(result: Fit, options: Namespace) -> xr.Dataset:
    what, selection = options.what, {"time": slice(options.start, options.end), "series": options.columns}
    if options.every and what not in (*QUANTITIES, *DERIVED):
        raise InputError(f"--every is for results that have draws, and not for {what}.")
    if what in ("relevance", "inclusion", "residuals"):
        return getattr(result, what)(**selection).to_dataset()
    if what == "factors":
        return result.factors().sel(time=selection["time"]).to_dataset()
    if what == "loadings":
        return draw_summary(result.factor_form(**selection)["loadings"], options.quantiles)
    if what.startswith("connectedness"):
        found = result.connectedness(options.horizon, selection["time"], options.quantiles)
        found = found[[name for name in found if str(name).startswith(("table", "pairwise")) == what.endswith("table")]]
        chosen = result._names[series_positions(result._names, options.columns or result._names)]
        return found.sel({dim: chosen for dim in ("row", "col") if dim in found.dims})
    if what == "beta" and options.on is None:
        raise InputError("--what beta needs the benchmark: --on NAME.")
    flags = {"beta": ("on",), "impulse_response": ("horizon", "kind", "size", "cumulative")}.get(what, ())
    flags += ("of",) * bool(options.of) + ("on",) * (what == "correlation" and options.on is not None) + ("every",)
    return result.summary(what, options.quantiles, **selection, **given(options, flags))


@contextmanager
def _computing(options: Namespace) -> Iterator[int]:
    """Lazy results go to the scheduler, if there is one. Yields the number of threads."""
    with connected(options.scheduler) as client, client.as_current() if client else nullcontext():
        if client:
            check_versions(client)
        yield thread_count(client)


def export(options: Namespace) -> None:
    check_output(options.out, options.overwrite)
    table = _exported(opened(options), options)
    with _computing(options) as threads:
        write_table(table, options.out, threads)
    print(f"Wrote {options.out}")


def changes(options: Namespace) -> None:
    if options.out:
        check_output(options.out, options.overwrite, (".csv",))
    result = opened(options)
    names, times = result._names, result._stored.times
    asked: dict[str, Any] = {"series": options.columns, "of": options.of}
    if options.groups:
        asked["groups"] = {
            name: group for name, group in listed_groups(options.groups).items() if name in names.astype(str)
        }
    with _computing(options):
        if options.at:
            later = np.arange(len(times)) >= time_positions(times, slice(options.at, None))[0]
            shown = table = result.difference_table(~later, later, **asked)
        else:
            shown = as_texts(table := result.changes(**asked), result._geometry, names)
            table = pd.DataFrame(as_records(table), columns=table.columns)
            table["series"] = table["series"].map("; ".join)
    text = shown.head(_PRINTED_LINES).to_string(index=False, float_format="{:.3g}".format)
    print(
        text + f"\nand {len(table) - _PRINTED_LINES:,} more" * (len(table) > _PRINTED_LINES)
        if len(table)
        else NONE_FOUND
    )
    if options.out:
        with written_whole(options.out) as draft:
            table.map(inert).to_csv(draft, index=False)
        print(f"Wrote {options.out}")


def forecast(options: Namespace) -> None:
    if options.out:
        check_output(options.out, options.overwrite)
    result, new = opened(options), None
    known = result._stored.header.reading
    if options.new:
        table, _, said = following(options.new, result.data, known, reading_of(options))
        say(said)
        if len(table):  # undated rows simply follow on
            new = table.to_numpy() if table.index.equals(pd.RangeIndex(len(table))) else table
    predicted = result.forecast(
        options.horizon,
        new_data=new,
        **known_of(options, known),
        client=options.scheduler,
        **given(options, ("adapt", "seed", "particles")),
    )
    has_mean = result._stored.design.lags.width + result._stored.design.known.count + result.chosen["lags"] > 0
    if options.out:
        table = predicted[["covariance"]].assign(total_covariance=predicted["running_covariance"])
        write_table(table.assign(mean=predicted["mean"]) if has_mean else table, options.out)
        print(f"Wrote {options.out}")
        return
    shown: dict[str, Any] = {"float_format": "{:.4g}".format, "max_rows": _PRINTED_SERIES, "max_cols": _PRINTED_SERIES}
    if has_mean:
        print("Predictive mean:", predicted["mean"].to_pandas().rename_axis(columns=None).to_string(**shown), sep="\n")
    span = "the step" if options.horizon == 1 else f"the sum of the {options.horizon} steps"
    print(f"Predictive covariance of {span} after {predicted.attrs['after']}:")
    matrix = predicted["total_covariance"].to_pandas().rename_axis(index=None, columns=None)
    print(matrix.to_string(**shown))


def report(options: Namespace) -> None:
    from tvchol.plots.report import report_page

    check_output(options.out, options.overwrite, PAGES)
    if holds_snapshot(Location(options.store, dict(options.storage_option))):
        write_page(daily.saved_page(options), options.out)
    elif flags := [name for name in _OF_A_PORTFOLIO if getattr(options, name) not in (None, [], ())]:
        raise InputError(f"--{flags[0]} is for the report of a tracker's state. Make one with tvchol update.")
    else:
        result = opened(options)
        with _computing(options):
            write_page(report_page(result, result._facts()), options.out)
    print(f"Wrote {options.out}")
