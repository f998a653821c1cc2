"""One function for each command."""

from argparse import Namespace
from dataclasses import fields
from typing import Any

import pandas as pd

import tvchol
from tvchol.cli.parser import READING
from tvchol.engine.dispatch import connected
from tvchol.fitted import Fit
from tvchol.results.export import check_output, write_table, written_whole

_PRINTED_SERIES = 12


def _given(options: Namespace, names: Any) -> dict[str, Any]:
    return {name: getattr(options, name) for name in names if hasattr(options, name)}


def _open(options: Namespace) -> Fit:
    return tvchol.open(options.store, storage_options=dict(options.storage_option))


def fit(options: Namespace) -> None:
    changes = _given(options, (setting.name for setting in fields(tvchol.Model)))
    if options.paper:
        model = tvchol.Model.paper(example=int(options.paper) if options.paper.isdigit() else options.paper, **changes)
    else:
        model = tvchol.Model(**changes)
    passed = "chains draws thin tune seed order orderings dates overwrite progress redo dry_run"
    result = tvchol.fit(
        tvchol.read_table(options.file, **_given(options, READING)),
        options.out,
        model=model,
        client=options.scheduler,
        storage_options=dict(options.storage_option),
        **_given(options, passed.split()),
    )
    if result is not None:
        print(result)


def demo(options: Namespace) -> None:
    from matplotlib.figure import Figure

    from tvchol.data import CREDIT

    store, picture = (options.out / name for name in ("exchange-rates.zarr", "correlations.png"))
    print(f"Fitting daily returns of the euro against eight currencies, 2007 to 2010. {CREDIT}.", flush=True)
    result = tvchol.fit(tvchol.demo_data(), store, seed=1, overwrite=options.overwrite)
    figure = Figure((9, 4), layout="constrained")
    ax = result.plot.correlation([("USD", "JPY"), ("SEK", "NOK"), ("JPY", "AUD")], ax=figure.subplots())
    ax.set_xlabel(f"Daily returns of euro exchange rates. {CREDIT}", loc="right", fontsize="small", color="dimgrey")
    figure.savefig(picture, dpi=120)
    print(f"{result}\nStore:   {store.absolute()}\nPicture: {picture.absolute()}")


def info(options: Namespace) -> None:
    print(_open(options))


def export(options: Namespace) -> None:
    check_output(options.out, options.overwrite)
    result, selection = _open(options), {"time": slice(options.start, options.end), "series": options.columns}
    if options.what in ("relevance", "inclusion"):
        table = getattr(result, options.what)(**selection).to_dataset()
    else:
        table = result.summary(options.what, options.quantiles, **selection)
    with connected(options.scheduler):
        write_table(table, options.out)
    print(f"Wrote {options.out}")


def forecast(options: Namespace) -> None:
    if options.out:
        check_output(options.out, options.overwrite)
    result, new = _open(options), None
    if options.new:
        table = tvchol.read_table(options.new, columns=list(result.data.columns), **_given(options, READING))
        new = table.to_numpy() if isinstance(table.index, pd.RangeIndex) else table  # undated rows simply follow on
    predicted = result.forecast(
        options.horizon, new_data=new, adapt=options.adapt, seed=options.seed, client=options.scheduler
    )
    if options.out:
        running_total = predicted["covariance"].cumsum("horizon")
        write_table(predicted[["covariance"]].assign(total_covariance=running_total), options.out)
        print(f"Wrote {options.out}")
        return
    span = "the step" if options.horizon == 1 else f"the sum of the {options.horizon} steps"
    print(f"Predictive covariance of {span} after {predicted.attrs['after']}:")
    matrix = predicted["total_covariance"].to_pandas().rename_axis(index=None, columns=None)
    print(matrix.to_string(float_format="{:.4g}".format, max_rows=_PRINTED_SERIES, max_cols=_PRINTED_SERIES))


def report(options: Namespace) -> None:
    from tvchol.plots.report import report_page

    check_output(options.out, options.overwrite, (".html", ".htm"))
    result = _open(options)
    with connected(options.scheduler), written_whole(options.out) as draft:
        draft.write_text(report_page(result, result._facts()), encoding="utf-8")
    print(f"Wrote {options.out}")
