"""Each row's convergence, as its task measured it, and the verdict in words."""

import numpy as np
import pandas as pd

from tvchol.base.settings import Settings
from tvchol.errors import listing, redo_advice
from tvchol.sampler.convergence import LEAST_DRAWS, RHAT_LIMIT, remedy
from tvchol.store.read import Stored

_MOST_NAMED = 25  # rows


def diagnostics_table(stored: Stored) -> pd.DataFrame:
    """Pooled orderings are judged apart, and the worst is shown. Any factors' rows follow the series'."""
    stored.store.require_finished()
    return pd.concat(map(_block_table, stored.store.blocks))


def _block_table(stored: Stored) -> pd.DataFrame:
    def read(name: str) -> np.ndarray:
        return stored.read(f"sample_stats/{name}", np.arange(len(stored.names)))

    columns = {
        "rhat": read("rhat").max(axis=0),
        "ess": read("ess").min(axis=0),
        "dates_used": read("dates_used").min(axis=0).astype(int),
        "dates_filled": read("dates_filled").max(axis=0).astype(int),
        "regressors": (stored.by_ordering("regressor")[0] >= 0).sum(axis=1),
        **{name: read(name).max(axis=0).astype(int) for name in ("thin", "tune")},
    }
    return pd.DataFrame(columns, stored.names.rename("row"))


def unconverged(stored: Stored) -> list[str]:
    stored.store.require_finished()
    return list(map(str, stored.store.row_names[(stored.store.rhat > RHAT_LIMIT).any(axis=0)]))


def convergence_problem(table: pd.DataFrame, settings: Settings, is_stored: bool = True) -> str | None:
    """What is wrong and what to raise, or None if every row has converged."""
    if table["rhat"].isna().any():
        return f"Convergence cannot be judged from fewer than {LEAST_DRAWS} draws a chain. Raise draws."
    poor = table["rhat"][table["rhat"] > RHAT_LIMIT].sort_values(ascending=False)
    if poor.empty:
        return None
    thin, tune = table.loc[poor.index, ["thin", "tune"]].max()
    advice = remedy(thin, tune, settings.draws)
    if settings.may_extend:
        names = list(map(str, poor.index))
        flags = (len(names) <= _MOST_NAMED and redo_advice(names)) or "redo set to their names"
        advice = "They have run longer by themselves, and results name them in their attribute `unconverged`."
        advice += f" To run them longer still, repeat the call with {flags}." * is_stored
    return (
        f"{len(poor)} of {len(table)} rows have not converged, with R-hat above {RHAT_LIMIT}: "
        f"{listing(f'{name} ({rhat:.2f})' for name, rhat in poor.items())}. "
        f"A row is one series' regression. {advice}"
    )
