"""The paper's inflation study: regress one column of a table on the others, and plot each coefficient's path.

The predictors must already be lagged. To build such a table from the quarterly file of FRED-QD:

    fred = tvchol.read_table("fred-qd.csv")
    inflation = 100 * np.log(fred["GDPCTPI"]).diff()
    growth = "GDPC1 PCECC96 GPDIC1 GCEC1 IMPGSC1 PAYEMS M2REAL OILPRICEx PPIIDC GS10 GS1".split()
    levels = "UNRATE TB3MS GS10TB3Mx HOUST UMCSENTx".split()
    predictors = pd.concat([100 * np.log(fred[growth]).diff(), fred[levels]], axis=1).shift(1)
    lags = pd.DataFrame({f"LAG{lag}": inflation.shift(lag) for lag in (1, 2, 3, 4)})
    pd.concat([inflation.rename("INFLATION"), predictors, lags], axis=1).dropna().to_csv("inflation.csv")

Its series are revised, so expect other numbers than the paper's.
"""

import argparse
import time
from pathlib import Path

import numpy as np
from evidence import ngar
from matplotlib.figure import Figure

import tvchol
from tvchol.model import PRIORS
from tvchol.plots.style import COLOURS, plain, time_axis

COLUMNS = 4
THIN = 600  # with the paper's 10,000 kept sweeps in all, the chains do not agree


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("file")
    parser.add_argument("--response", help="by default the first column")
    parser.add_argument("--prior", choices=PRIORS, default="nmig")
    parser.add_argument("--out", type=Path, default=Path("output/inflation.png"))
    parser.add_argument("--draws", type=int, default=250, help=f"a chain, one from every {THIN} sweeps")
    parser.add_argument("--ngar-sweeps", type=int, default=20_000, help="of Kalli and Griffin's model")
    parser.add_argument("--seed", type=int, default=1)
    arguments = parser.parse_args()
    table = tvchol.read_table(arguments.file)
    response = arguments.response or table.columns[0]
    if response not in table:
        parser.error(f"the table has no column named {response}")
    table = (table - table.mean()) / table.std()
    model, draws = tvchol.Model.paper(arguments.prior, "inflation"), arguments.draws
    y, predictors, started = table[response], table.drop(columns=response), time.process_time()
    tree = tvchol.regress(y, predictors, model=model, draws=draws, thin=THIN, tune=30 * draws, seed=arguments.seed)
    ours, seen = time.process_time() - started, table.notna().all(axis=1).to_numpy()
    rival = predictors.where(seen[:, None] & predictors.notna(), 0)  # so that a date with a gap says nothing
    rival[:] = ngar.posterior_mean(y.fillna(0).to_numpy(), rival.to_numpy(), arguments.ngar_sweeps, arguments.seed)
    times = f"{arguments.prior}: {ours:.0f} CPU seconds; NGAR: {time.process_time() - started - ours:.0f}"

    beta = tree["posterior"]["beta"]
    mean, bands = beta.mean(("chain", "draw")), beta.quantile((0.025, 0.975), ("chain", "draw"))
    size = np.abs(mean).mean("time").to_series().sort_values(ascending=False)
    both = size.to_frame(arguments.prior).assign(NGAR=rival.abs().mean())
    print(f"Mean |beta| on standardised data\n{both.round(3).to_string()}\n{times}")
    print(
        f"The two sets of mean paths correlate {np.corrcoef(mean.values.ravel(), rival.to_numpy().ravel())[0, 1]:.2f}."
    )

    rows = -(-len(size) // COLUMNS)
    figure = Figure((11, 1.4 * rows + 0.5), layout="constrained")
    grid = figure.subplots(rows, COLUMNS, sharey=True, squeeze=False).ravel()
    for ax, name in zip(grid, size.index, strict=False):
        x = time_axis(ax, table.index)
        ax.fill_between(x, *bands.sel(regressor=name).values, color=COLOURS[0], alpha=0.25, linewidth=0)
        ax.plot(x, mean.sel(regressor=name), color=COLOURS[0])
        ax.plot(x, rival[name], color=COLOURS[1])
        ax.axhline(0, color="grey", linewidth=0.6)
        ax.set_title(plain(name), fontsize="small")
        ax.tick_params(labelsize="x-small")
    for ax in grid[len(size) :]:
        ax.set_axis_off()
    figure.suptitle(f"Coefficients for {plain(response)}: mean and 95% band in blue, NGAR's mean in orange\n{times}")
    arguments.out.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(arguments.out, dpi=100)
    print(f"The figure is {arguments.out}")


if __name__ == "__main__":
    try:
        main()
    except tvchol.TvcholError as error:
        raise SystemExit(error) from None
