"""Every array of a store, with its dimensions, meaning and units. The design's are declared with their fields."""

from typing import NamedTuple

from tvchol.design.blocks import BLOCKS, prefix_of
from tvchol.design.design import STORED
from tvchol.terms.kind import MIXED, stored_name

FORMULA = (
    "For each chain, draw and date: Sigma = M diag(d) M' + Phi F Phi', with M = inverse(I - B). "
    "Take posterior/movement as 0 from path = constant_data/path_count on; any other NaN means a lost file. "
    "theta = posterior/coefficient + the sum over path of movement * constant_data/path_weight. "
    "d = theta[column 'variance'] * exp(movement[path 0]). "
    "s = exp(constant_data/log_scale), or 1 if there is none. "
    "B[row, j] = theta[row, slot] s[row] / s[j], for each j = constant_data/regressor[row, slot] that is not -1. "
    "The second term is 0 unless there is a group 'factors'. Then Phi = L + M (s theta[columns 'loading k'] - L), "
    "with L = constant_data/pilot_loading; and F = R V diag(max(1 - e, 0.1)) V' R', where R R' is the Sigma of that "
    "group and V diag(e) V' = inverse(R) constant_data/score_noise inverse(R)'. "
    "The store is finished when sample_stats/done is true throughout. "
    "tvchol installs reconstruct_sigma.py, which does all this with xarray and NumPy alone."
)
GROUPS = {
    "observed_data": "the data that were fitted",
    "constant_data": "what was settled before sampling",
    "inputs": "the data as the regressions see them",
    "posterior": "draws; the root's attribute `formula` turns them into covariances",
    "posterior_mean": "means over all sweeps at all dates, from which no covariance may be built",
    "sample_stats": "how each row's sampler fared",
    "grid": "where the series lie",
}
CONSTANT_GROUPS = "observed_data", "constant_data", "inputs", "grid"
TOP_GROUPS = (*GROUPS, *BLOCKS[1:])  # a later block has the same groups, under its name
PREFIXES = [prefix_of(block, "/") for block in BLOCKS]
SCHEDULE = "observed_data/known", "observed_data/run_start", "observed_data/run_position"
PANEL, DONE, MOVEMENT = "observed_data/data", "sample_stats/done", "posterior/movement"
LOG_SCALE, ANOMALY = "constant_data/log_scale", "inputs/anomaly"


class Variable(NamedTuple):
    dims: tuple[str, ...]
    meaning: str
    units: str = "1"  # {} stands for those of the data
    dtype: str = "float64"
    is_sparse: bool = False  # whether it is mostly zero. Such series are left out, and so is an array of zeros


def _of(dims: str, meaning: str, units: str = "1", dtype: str = "float64", *, is_sparse: bool = False) -> Variable:
    return Variable(tuple(dims.split()), meaning, units, dtype, is_sparse)


def _in(group: str, **variables: Variable) -> dict[str, Variable]:
    return {f"{group}/{name}": variable for name, variable in variables.items()}


CONSTANTS = {
    **_in(
        "observed_data",
        data=_of("time row", "the panel", "{}"),
        exog=_of("time outside", "outside regressors of the mean", MIXED),
        known=_of("time known_value", "coded covariates, then the harmonics of each cycle"),
        run_start=_of("time", "whether a date begins a run"),
        run_position=_of("time", "dates since the run began"),
    ),
    **{
        f"constant_data/{stored_name(entry)}": Variable(
            **{key: value for key, value in entry.metadata.items() if key != "name"}
        )
        for entry in STORED
    },
    **_in(
        "constant_data",
        path_weight=_of("chain row path column", "what a movement of 1 adds to each coefficient", MIXED),
        path_count=_of("chain row", "paths of a row: its log variance's, then those of its coefficients"),
        sweep_size=_of("chain row size", "a row's terms, and those of them that move"),
        common_scale=_of("chain time", "s: the shared index of past volatility"),
        score_noise=_of("time factor other_factor", "the series' noise in the covariance of the factors' scores"),
        log_scale=_of("time row", "log of the size that a series' coefficients follow"),
        clock_version=_of("time clock version", "how far each of its equally likely versions lies from a clock"),
        is_stranger=_of("row col", "whether nothing tells the correlation of a pair"),
    ),
    **_in(
        "inputs",
        anomaly=_of("time row", "of a panel that was designed in tiles: the series less all but its lags' mean", "{}"),
        innovation=_of("time row", "the series less its pilot mean and factors, over scale"),
        is_seen=_of("time row", "whether a value has a part in the factors' scores"),
        lag_mean=_of("time row", "the pilot's mean from the lags, less centre", "{}", is_sparse=True),
        gap_variance=_of("time row", "variance that gaps in the lags add to that mean", "({})2", is_sparse=True),
        candidate_value=_of("time candidate", "1, each lag of all series, and the outside regressors", MIXED),
        last_lags=_of("moment lag row", "the last dates' values, newest first, and their variances", MIXED),
        score=_of("time factor", "the factors' estimates"),
        measured_score=_of("time factor", "the same, with a gap where too few series tell"),
        feature_value=_of("time feature", "covariates and cycles, made uncorrelated; then the clocks"),
        unshared_jump=_of("time row", "taken from an innovation before other rows see it", is_sparse=True),
        extreme_jump=_of("time row", "taken from it before its own row's variance does", is_sparse=True),
        jump_size=_of("time row", "size of a jump in recent standard deviations", is_sparse=True),
        last_size=_of("moment row", "recent mean size of the innovation, and of what the others leave of it"),
        shared_index=_of("task_ordering step index", "common, market and losses, up to the date after the last"),
        own_index=_of("task_ordering step row", "index of the series' own past moves, likewise"),
        driver_mean=_of("task_ordering driver_kind", "prior mean of each driver's weight"),
        member_covariance=_of("chain row member other_member", "pilot_covariance of a row's regressors and itself"),
    ),
}
# A task writes these. Where a row has fewer paths, terms or slots than another, the rest is NaN and takes no room.
RESULTS = {
    **_in(
        "posterior",
        coefficient=_of("chain draw row column", "coefficients and variance d on the last fitted date", MIXED, "f4"),
        movement=_of("chain draw time row path", "how far a date lies from that; see path_weight", "1", "f2"),
        term_parameter=_of("chain draw row term parameter", "each term's parameters and last state", MIXED, "f4"),
        error_parameter=_of("chain draw row error", "the error's parameters, and the drivers' weights", MIXED, "f4"),
    ),
    **_in(
        "posterior_mean",
        coefficient=_of("chain row column", "mean coefficients and variance on the last date", MIXED, "f4"),
        movement=_of("chain time row path", "how far a date's means lie from those", "1", "f2"),
        inclusion=_of("chain time row slot", "probability that a coefficient is in the slab", "1", "f2"),
    ),
    "sample_stats/acceptance": _of("chain row move", "share of Metropolis proposals that were accepted", "1", "f4"),
}
# A task returns these, and the driver writes them.
STATISTICS = _in(
    "sample_stats",
    rhat=_of("task_ordering row", "worst R-hat"),
    ess=_of("task_ordering row", "least effective sample size"),
    dates_used=_of("task_ordering row", "dates that the regression used"),
    dates_filled=_of("task_ordering row", "of those, dates with a gap among the regressors"),
    seconds=_of("task_ordering row", "time taken to sample", "s"),
    thin=_of("task_ordering row", "sweeps between stored draws"),
    tune=_of("task_ordering row", "sweeps that were discarded"),
    done=_of("task_ordering row", "whether the row's results are written", "1", "bool"),
)
LABELS = {
    "time": "date",
    "row": "series, in the order of the data's columns",
    "col": "second series of a pair",
    "outside": "outside regressor",
    "chain": "Markov chain, through all the orderings",
    "ordering": "number of the chain's Cholesky order",
    "task_ordering": "number of the Cholesky order",
    "draw": "stored draw",
    "slot": "place among a row's regressors",
    "path": "0 is the log variance; the others move the coefficients",
    "column": "beta is on a slot, alpha on a predictor, and loading on a factor",
    "parameter": "parameter of a term. The terms are the slots, then composites, lags, factors, moves and products",
    "error": "parameter of the error, or weight of a driver",
    "move": "Metropolis move",
    "factor": "common factor",
    "other_factor": "second factor of a pair",
    "constant": "tuned constant",
}
DECLARED = CONSTANTS | RESULTS | STATISTICS
