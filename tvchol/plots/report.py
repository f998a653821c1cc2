"""One self-contained HTML page about a fit."""

import base64
import io
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jinja2
import matplotlib
import numpy as np
from matplotlib.figure import Figure

from tvchol.labels import label_text
from tvchol.plots import choices
from tvchol.plots.accessor import Plots
from tvchol.plots.style import DIVERGING
from tvchol.plots.subject import Subject
from tvchol.sampler.convergence import RHAT_LIMIT
from tvchol.version import __version__

_MAP_VALUES = 2_000_000  # correlations in the page, at a byte each
_MAP_DATES = 200
_TABLE_ROWS = 12


def _picture(draw: Callable[..., Any], width: float, height: float) -> str:
    figure, content = Figure((width, height), layout="constrained"), io.BytesIO()
    draw(ax=figure.subplots())
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")  # the page's tables still show such names
        figure.savefig(content, format="png", dpi=110)
    return base64.b64encode(content.getvalue()).decode()


def _heat_map(fit: Subject) -> dict[str, Any]:
    names = fit.data.columns
    dates = choices.dates(fit, int(np.clip(_MAP_VALUES // len(names) ** 2, 2, _MAP_DATES)))
    hundredths = np.rint(100 * fit.summary("correlation", (), dates)["mean"].values).astype(np.int8)
    return {
        "names": list(map(str, names)),
        "dates": list(map(label_text, dates)),
        "values": base64.b64encode(hundredths.tobytes()).decode(),
        "colours": [
            matplotlib.colors.to_hex(colour) for colour in matplotlib.colormaps[DIVERGING](np.linspace(0, 1, 201))
        ],
    }


def report_page(fit: Subject, facts: dict[str, str]) -> str:
    """`facts` are the lines of the fit's description; "Status" is the verdict."""
    plot, diagnostics = Plots(fit), fit.diagnostics()
    figures = [("Volatility", "The standard deviation of one period, in the data's units.", plot.volatility, 9, 3.6)]
    if len(diagnostics) > 1:
        figures += [
            ("Correlation", "The pairs whose correlation moves most.", plot.correlation, 9, 3.6),
            ("Moving as one", "A higher share leaves less room to diversify.", plot.eigenvalue_share, 9, 3),
            ("Direct links", "Correlation that is left once all other series are allowed for.", plot.network, 7, 7),
        ]
    if diagnostics["regressors"].any():
        figures += [("Dynamic sparsity", "Bright where one series helps to explain another.", plot.relevance, 9, 6)]
    figures += [("Chains", "The row with the worst R-hat. Chains that agree overlap throughout.", plot.traces, 9, 3)]
    environment = jinja2.Environment(autoescape=True, undefined=jinja2.StrictUndefined)
    return environment.from_string(Path(__file__).with_name("report.html").read_text(encoding="utf-8")).render(
        version=__version__,
        facts=facts,
        converged=(diagnostics["rhat"] <= RHAT_LIMIT).all(),
        limit=RHAT_LIMIT,
        rows=list(
            diagnostics.join(fit.data.std().rename("sd"))
            .sort_values("rhat", ascending=False)
            .head(_TABLE_ROWS)
            .itertuples()
        ),
        figures=[(title, caption, _picture(draw, width, height)) for title, caption, draw, width, height in figures],
        heat_map=_heat_map(fit),
    )
