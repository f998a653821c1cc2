"""What a kind may ask of the design that it is part of, and of the dates as the rows see them."""

from __future__ import annotations

from typing import TYPE_CHECKING, Protocol

from numpy.typing import NDArray

if TYPE_CHECKING:
    from tvchol.base.tuning import Tuning
    from tvchol.panel.schedule import Schedule
    from tvchol.terms.composites import Composites
    from tvchol.terms.drivers import Drivers
    from tvchol.terms.factors import Factors
    from tvchol.terms.kind import Inputs, Kind, Task
    from tvchol.terms.known import Known
    from tvchol.terms.lag_moves import LagMoves
    from tvchol.terms.lags import Lags
    from tvchol.terms.slots import Slots


class Parts(Protocol):
    @property
    def drivers(self) -> Drivers: ...
    @property
    def slots(self) -> Slots: ...
    @property
    def composites(self) -> Composites: ...
    @property
    def lags(self) -> Lags: ...
    @property
    def factors(self) -> Factors: ...
    @property
    def lag_moves(self) -> LagMoves: ...
    @property
    def known(self) -> Known: ...
    @property
    def scale(self) -> NDArray: ...
    @property
    def tuning(self) -> Tuning: ...
    @property
    def kinds(self) -> list[Kind]: ...
    def inputs(self, task: Task) -> dict[str, Inputs]: ...
    def terms(self, task: Task) -> tuple[NDArray, int, NDArray]: ...


class Moves(Protocol):
    @property
    def cleaned(self) -> NDArray: ...
    @property
    def own_jumps(self) -> NDArray: ...
    @property
    def scores(self) -> NDArray: ...
    @property
    def known(self) -> Schedule: ...
