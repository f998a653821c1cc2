"""The tuned constants that turn a fit's data into its inputs and forecasts. A store and a tracker keep their own."""

from typing import NamedTuple


class Tuning(NamedTuple):
    """The defaults are those of stores that lack a field, so they never change. A new field goes last."""

    # A jump, in recent standard deviations: of the series itself, and of the series given the others.
    jump_alone: float = 3.0
    jump_given_others: float = 5.0
    jump_pulled_to: float = 1.5
    size_rate: float = 0.04  # this and the next let the recent sizes follow a lasting rise within days
    size_cap: float = 5.0
    calm_series: float = 3.0  # imagined beside the others, so that one or two cannot make a date count as wild
    most_gap_variance: float = 0.25  # of the innovation's; beyond it, gaps in the lags void a date
    thinnest_information: float = 0.1  # of the usual on any factor, below which a date's scores are shrunk
    least_noise_left: float = 0.1  # of its usual share of its noise, below which a series' residual says nothing
    least_index: float = 0.05  # of a driver: a long standstill must not take every variance to zero
    index_cap: float = 5.0  # times the index or 1, whichever is more: one outlier counts little, and a crisis shows
    own_memory: float = 0.5  # one series is noisier than a mean of many, so its index takes in this much less a date
    # The filter's steps on a date. The first three are in residual standard deviations for one of the term's.
    level_drift: float = 0.005  # of a term with a path, so that a level can leave what the fitted sample showed
    moving_drift: float = 0.002  # of such a term whatever its regime, or one that is off could never come back slowly
    static_drift: float = 0.004  # of a term without a path, which has no other way to change
    log_variance_drift: float = 0.02  # of its level, since a crisis lies beyond a calm sample's range
    leap: float = 6.0  # the factor on that level's rare large steps, for a crisis that comes at once
    renewal: float = 0.001  # the chance of fresh parameters, which keeps the particles from all having one draw's
    own_draw: float = 0.7  # how far a particle's states start from the posterior mean towards its own draw
    most_long_run: float = 1.5  # a far forecast's variance, over the series' own
    least_ceiling: float = 9.0  # of a variance, for a series that is too short to have shown its largest move
    # How the filter goes on learning structure.
    say_ratio: float = 3.0  # a series' variance may rise so far beyond the others' before its say in the factors falls
    new_factor_excess: float = 1.3  # an eigenvalue of 30 dates' errors, over that of noise, from which it is taken up
    say_rate: float = 0.06  # this and the next: one outlier costs a series none of its say, and a lasting rise does
    say_cap: float = 25.0
    remembered_errors: float = 250  # dates
    most_new_factors: float = 2
    new_factor_series: float = 6  # the fewest in which one is sought, or the market is watched
    shortest_window: float = 30  # of errors in which one is sought; each further window is twice as long
    window_count: float = 3
    new_factor_ramp: float = 0.15  # of the eigenvalue's excess, over which a factor comes in
    new_factor_dof: float = 10.0  # as its variance is itself uncertain
    least_own_share: float = 0.1  # of a row's variance, which the new factors leave to it
    error_clip: float = 5.0  # in a row's standard deviations
    least_variance_series: float = 50  # from which that portfolio is watched; with fewer, its errors do not add up
    market_half_life: float = 15
    least_variance_half_life: float = 42
    watched_chance: float = 1.5  # standard errors by which a watched portfolio's variance must be too large
    watched_clip: float = 4.0  # in its standard deviations
    most_predictor: float = 10.0  # times a lag's usual size, where it meets a simulated path's own coefficients
    learns_structure: float = 1  # at 0 the filter keeps the fit's factors, and every series its weight in them
    clock_drift: float = 0.04  # of a clock on a date after the fit, in its standard deviations
    clock_doubt: float = 1.0  # and how far it may lie from its recent level at the start
    ties_links: float = 0  # at 1 a forecast allows for the correlations of a row's links, beside factors

    @property
    def windows(self) -> list[int]:
        return [int(self.shortest_window) * 2**at for at in range(int(self.window_count))]

    def for_spike(self, spike: str) -> "Tuning":
        """A scaled spike keeps some of its level, which needs other steps of the filter."""
        drifts = {"level_drift": 0.008, "moving_drift": 0.0, "static_drift": 0.004, "log_variance_drift": 0.01}
        return self._replace(**drifts, leap=1.0, renewal=0.002, own_draw=0.0) if spike == "scaled" else self


FOR_NEW_FITS = Tuning(ties_links=1)  # retune here, by keyword
