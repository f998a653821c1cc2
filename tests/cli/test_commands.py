import re
import subprocess

import matplotlib.image
import numpy as np
import pandas as pd
import pytest
from support import TVCHOL, autoregression, files, normals, returns, short_fit

import tvchol
from tvchol.cli.main import main
from tvchol.sampler.convergence import rhat_and_ess

SHORT = "--chains 2 --draws 8 --thin 2 --tune 20 --seed 1"
DATA = returns(90)


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    """Runs a command line in a folder that has old.csv and new.csv, and gives its status, output and errors."""
    monkeypatch.chdir(tmp_path)
    DATA.iloc[:80].to_csv("old.csv")
    DATA.iloc[80:].to_csv("new.csv")
    return lambda line: (main(line.split()), *capsys.readouterr())


@pytest.mark.slow
def test_fit_info_export_and_forecast_equal_the_library(run):
    expected = short_fit(DATA.iloc[:80])
    assert run(f"fit old.csv --out fit {SHORT}")[0] == 0
    assert "4: a, b, c, d" in run("info fit")[1]
    assert run("export fit --out bands.parquet --what correlation --columns b,a --start 2020-04-01")[0] == 0
    summary = expected.summary("correlation", time=slice("2020-04-01", None), series=["b", "a"])
    np.testing.assert_allclose(pd.read_parquet("bands.parquet")["mean"], summary["mean"].values.ravel())
    assert run("export fit --out relevance.csv --what relevance")[0] == 0
    np.testing.assert_allclose(pd.read_csv("relevance.csv")["relevance"], expected.relevance().values.ravel())

    assert "after 2020-05-05" in run("forecast fit --new new.csv")[1]
    assert run("forecast fit --new new.csv --horizon 3 --out next.csv")[0] == 0
    predicted, table = expected.forecast(3, new_data=DATA.iloc[80:]), pd.read_csv("next.csv")
    np.testing.assert_allclose(table["covariance"], predicted["covariance"].values.ravel())
    np.testing.assert_allclose(table["total_covariance"][-16:], predicted["total_covariance"].values.ravel())


@pytest.mark.slow
def test_flags_reach_the_reader_and_the_model(run):
    np.exp(DATA.cumsum() / 100).to_csv("prices.csv")
    reading = "--prices --columns c,a --start 2020-02-03 --end 2020-04-30 --dates ME --order a,c"
    model = "--paper 2 --prior laplace-t --level --scale-prior 3,0.5 --max-regressors 4 --spike-ratio 0.01"
    assert run(f"fit prices.csv --out fit {SHORT} {reading} {model}")[0] == 0
    fit, changes = (
        tvchol.open("fit"),
        {"level": True, "scale_prior": (3, 0.5), "max_regressors": 4, "spike_ratio": 0.01},
    )
    assert fit.model == tvchol.Model.paper("laplace-t", 2, **changes)
    np.testing.assert_allclose(100 * fit.data, DATA.loc["2020-02-03":"2020-04-30", ["c", "a"]])
    assert fit.posterior.sizes["time"] == 3 and "a, c" in repr(fit)


@pytest.mark.slow(but="fit old.csv --out other --columns a,z-no series named z")
@pytest.mark.parametrize(
    ("line", "message"),
    [
        (f"fit new.csv --out fit {SHORT}", "--overwrite"),
        ("fit absent.csv --out other", "No such file"),
        ("fit old.csv --out other --columns a,z", "no series named z"),
        ("fit old.csv --out other --spike-ratio 2", "spike_ratio"),
        ("fit old.csv --out new.csv --overwrite", "not a tvchol store"),
        ("info old.csv", "not a tvchol store"),
        ("export fit --out old.csv", "already exists"),
        ("export fit --out bands.xls", ".csv or .parquet"),
        ("export fit --out absent/bands.csv", "does not exist"),
        ("forecast fit --new old.csv", "overlaps"),
        ("forecast fit --horizon 0", "horizon"),
    ],
)
def test_an_error_is_one_line_and_changes_nothing(run, tmp_path, line, message):
    run(f"fit old.csv --out fit {SHORT}")
    before = files(tmp_path)
    status, _, said = run(line)
    assert status == 1 and said.splitlines()[-1].startswith("tvchol: error: ") and message in said.splitlines()[-1]
    assert files(tmp_path) == before


@pytest.mark.slow
@pytest.mark.parametrize("line", ["", "fit", "fit a.csv --out b --draws many", "info absent"])
def test_the_process_fails_without_a_traceback(line):
    done = subprocess.run([*TVCHOL, *line.split()], capture_output=True, text=True)
    assert done.returncode and done.stderr.startswith("tvchol: error: ") and done.stderr.count("\n") == 1


@pytest.mark.slow
def test_the_demo_converges_and_draws_its_picture(run, tmp_path):
    status, printed, said = run("demo")
    store, picture = (tmp_path / "tvchol-demo" / name for name in ("exchange-rates.zarr", "correlations.png"))
    assert status == 0 and "warning" not in said
    assert str(store) in printed and str(picture) in printed and "European Central Bank" in printed
    assert matplotlib.image.imread(picture).std() > 0.05
    fit = tvchol.open(store)
    draws = fit.covariance(fit.data.index[::25]).values[..., *np.tril_indices(8)]
    assert np.mean(rhat_and_ess(draws)[0] <= 1.05) >= 0.99


@pytest.mark.slow
def test_lags_and_exog_reach_every_command(run):
    data = autoregression([0.5 * np.eye(2)], 90)
    exog = pd.DataFrame({"oil": normals(90, 1)[:, 0]}, data.index)
    data[:80].to_csv("var.csv")
    exog.to_csv("exog.csv")
    expected = short_fit(data[:80], model=tvchol.Model(lags=1), exog=exog)
    assert "lags 1, outside regressors oil" in run(f"fit var.csv --lags 1 --exog exog.csv --out fit {SHORT}")[1]
    assert "--exog" in run("forecast fit")[2] and "Predictive mean" in run("forecast fit --exog exog.csv")[1]
    assert (
        run("forecast fit --exog exog.csv --horizon 3 --out next.csv")[0] == run("report fit --out page.html")[0] == 0
    )
    ahead, table = expected.forecast(3, exog=exog), pd.read_csv("next.csv")
    np.testing.assert_allclose(table["total_covariance"][-4:], ahead["total_covariance"].values.ravel())
    np.testing.assert_allclose(table["mean"][::2], ahead["mean"].values.ravel())
    for what, column, values in [
        ("mean", "mean", expected.summary("mean")["mean"]),
        ("residuals", "residuals", expected.residuals()),
        ("beta --on a", "q05", expected.summary("beta", on="a")["quantiles"][0]),
        ("impulse_response --horizon 2", "mean", expected.impulse_response(2).mean(("chain", "draw"))),
        ("connectedness", "net_q95", expected.connectedness()["net_quantiles"][-1]),
        ("connectedness_table", "table", expected.connectedness()["table"]),
    ]:
        assert run(f"export fit --what {what} --out table.csv --overwrite")[0] == 0
        np.testing.assert_allclose(pd.read_csv("table.csv")[column], values.values.ravel(), rtol=1e-6, atol=1e-9)


@pytest.mark.slow
def test_update_remembers_prices_and_repeating_it_changes_nothing(run, tmp_path):
    prices = 50 * np.exp(DATA.cumsum() / 100)
    for name, part in {"past": prices[:80], "one": prices[80:81], "two": prices[81:82], "all": prices}.items():
        part.to_csv(f"{name}.csv")
    run(f"fit past.csv --prices --out fit {SHORT}")
    for name, count in (("one", 1), ("two", 1), ("all", 8)):
        status, printed, said = run(f"update fit {name}.csv --state state --weights a=0.5,c=0.5")
        assert status == 0 and printed.startswith(f"{count} new dates") and "expected_shortfall" in printed and not said
        before = files(tmp_path)
        assert run(f"update fit {name}.csv --state state")[1].startswith("0 new dates") and files(tmp_path) == before
    expected = tvchol.open("fit").forecast(new_data=np.log(prices).diff()[80:])
    np.testing.assert_allclose(tvchol.Tracker.open("state").forecast()["covariance"], expected["covariance"], rtol=1e-6)
    run(f"fit old.csv --out fit --overwrite {SHORT}")
    assert "follows another fit" in run("update fit new.csv --state state")[2]


@pytest.mark.slow
def test_backtest_prints_its_summary_and_writes_the_days(run):
    status, printed, _ = run(f"backtest old.csv --train 50 --refit 20 --weights a=1,b=-1 --out days.csv {SHORT}")
    assert status == 0 and "Christoffersen" in printed
    days = pd.read_csv("days.csv").query("model == 'tvchol' and level == 0.01")
    np.testing.assert_allclose(days["portfolio_return"], (DATA["a"] - DATA["b"])[50:80])


def test_help_is_short_until_all_is_asked_for(capsys):
    def flags(flag):
        with pytest.raises(SystemExit):
            main(["fit", flag])
        text = capsys.readouterr().out
        assert "examples:" in text
        return set(re.findall(r"^  (--[\w-]+)", text, re.MULTILINE))

    few, every = flags("--help"), flags("--help-all")
    assert len(few) <= 14 and few < every and "--spike-ratio" in every - few
