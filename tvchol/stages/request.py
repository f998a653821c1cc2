"""The arguments of a fit, checked."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from tvchol.base.labels import kept_dates
from tvchol.base.limits import check_orderings, is_small
from tvchol.base.settings import CHAINS, DRAWS, Settings, seed_or_new
from tvchol.design.basis import given_order
from tvchol.design.tiles.shared import takes_tiles
from tvchol.engine.progress import say
from tvchol.model import DEFAULT_MODEL, Model, check_model
from tvchol.panel.exog import fitted_exog
from tvchol.panel.frame import fingerprint
from tvchol.panel.geometry import Geometry
from tvchol.panel.mending import as_runs
from tvchol.panel.schedule import Schedule, fitted_schedule
from tvchol.panel.source import Source, source_of
from tvchol.store.create import check_dates
from tvchol.store.header import Header
from tvchol.store.location import Location
from tvchol.store.read import Stored


def _keep_quiet(message: str) -> None:
    pass


@dataclass(frozen=True, kw_only=True)
class Options:
    """As `tvchol.fit` takes and explains them."""

    model: Model = DEFAULT_MODEL
    chains: int = CHAINS
    draws: int = DRAWS
    thin: int | None = None
    tune: int | None = None
    seed: int | None = None
    order: Any = None
    orderings: int = 1
    dates: Any = None
    client: Any = None
    overwrite: bool = False
    progress: bool = True
    storage_options: Mapping[str, object] | None = None
    redo: Any = None
    dry_run: bool = False
    exog: Any = None
    time_dim: str | None = None
    covariates: Any = None
    breaks: Any = None
    is_subject: bool = False  # of `fit_each`, which no single series may stop

    @property
    def tell(self) -> Callable[[str], None]:
        """It holds none of the options, so it may go to a worker."""
        return say if self.progress or self.dry_run else _keep_quiet


@dataclass(frozen=True, kw_only=True)
class Request:
    source: Source
    exog: pd.DataFrame
    schedule: Schedule
    geometry: Geometry
    header: Header
    asked: NDArray  # the dates that are to keep their draws
    location: Location
    options: Options

    @cached_property
    def fingerprint(self) -> str:
        return self.source.fingerprint()

    def kept(self, designed: Stored) -> NDArray:
        """Those that were asked for, or of a large panel evenly spaced ones up to the last."""
        if self.options.dates is not None or is_small(*self.source.shape):
            return self.asked
        return self.asked[:: -designed.layout(1).stride()][::-1]

    @classmethod
    def of(cls, data: Any, store: Any, options: Options) -> "Request":
        check_model(model := options.model)
        settings = Settings(options.chains, options.draws, options.thin, options.tune, options.orderings)
        data, time_dim, breaks = as_runs(data, options.time_dim, options.breaks)
        source, geometry, reading = source_of(data, time_dim, options.is_subject)
        check_orderings(settings.orderings, len(source.names))
        takes_tiles(model, *source.shape)  # which may refuse the model
        check_dates(source.times)
        order, exog = given_order(source.names, options.order), fitted_exog(options.exog, source.times)
        timetable, schedule = fitted_schedule(source.times, model, options.covariates, breaks)
        header = Header(
            model=model,
            settings=settings,
            seed=seed_or_new(options.seed),
            order=None if order is None else [str(name) for name in source.names[order]],
            exog_fingerprint=None if options.exog is None else fingerprint(exog),
            reading=reading,
            timetable=timetable,
        )
        if isinstance(data, xr.DataArray | xr.Dataset) and (masked := int((geometry.cells < 0).sum())):
            options.tell(f"{masked} cells have no series, and are left out.")
        return cls(
            source=source,
            exog=exog,
            schedule=schedule,
            geometry=replace(geometry, units=[None] * len(geometry.names)) if reading.altered else geometry,
            header=header,
            asked=kept_dates(source.times, options.dates),
            location=Location(store, options.storage_options),
            options=options,
        )
