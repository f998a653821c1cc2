"""The sizes that tvchol accepts. docs/inputs.md states them."""

from tvchol.errors import InputError, TooLargeError, size_text, whole_number

LEAST_DATES = 10
MOST_DATES = 200_000
MOST_SERIES = 200_000
MOST_VALUES = 2_000_000_000
MOST_CELLS = 40_000_000  # of a file that must be parsed whole
MOST_EAGER = 20_000_000  # values; more stay lazy, where the format allows
MOST_WHOLE = 2_000  # series; a wider panel is designed in tiles, and its matrices come in blocks
MOST_FILE_BYTES = 500_000_000
MOST_ROWS = 800_000  # orderings times series
MOST_HORIZON = 100_000
MOST_PATHS = 10_000_000
MOST_SIMULATED = 30_000_000_000  # paths times steps times series
BLOCK_BYTES = 64e6  # of one block of a lazy result
_TRIFLE = 1e7  # bytes


def check_cells(count: int) -> None:
    if count > MOST_CELLS:
        raise InputError(
            f"The data has at least {count:,} values, and the limit is {MOST_CELLS:,} for a file that is parsed whole. "
            "Save them as Parquet, NetCDF or Zarr."
        )


def is_within_limits(dates: int, series: int) -> bool:
    return dates <= MOST_DATES and series <= MOST_SERIES and dates * series <= MOST_VALUES


def is_small(dates: int, series: int) -> bool:
    """Whether one process may design it with any model, and draws are kept for all its dates."""
    return series <= 5_000 and dates * series <= MOST_EAGER


def check_shape(dates: int, series: int, is_least: bool = False) -> None:
    """`is_least` says that there may be more."""
    limits = {"dates": (dates, MOST_DATES), "series": (series, MOST_SERIES), "values": (dates * series, MOST_VALUES)}
    for what, (count, most) in limits.items():
        if count > most:
            raise InputError(
                f"The data has {'at least ' * is_least}{count:,} {what}, and the limit is "
                f"{most:,}. Choose a part (columns= and end=), or average neighbours with xarray's coarsen."
            )


def check_bytes(size: int) -> None:
    if size > MOST_FILE_BYTES:
        raise InputError(f"It holds {size_text(size)} or more, and the limit is {size_text(MOST_FILE_BYTES)}.")


def check_orderings(orderings: int, series: int) -> None:
    if orderings * series > MOST_ROWS:
        raise InputError(
            f"{orderings:,} orderings of {series} series are {orderings * series:,} regressions, and the limit is "
            f"{MOST_ROWS:,}. Two to four orderings give most of the gain."
        )


def checked_horizon(horizon: int, least: int = 1) -> int:
    if (horizon := whole_number("horizon", horizon, least)) > MOST_HORIZON:
        raise InputError(f"horizon is {horizon:,}, and the limit is {MOST_HORIZON:,}.")
    return horizon


def check_paths(paths: int, horizon: int, series: int) -> None:
    if paths > MOST_PATHS or paths * horizon * series > MOST_SIMULATED:
        raise InputError(
            f"{paths:,} paths of {horizon:,} steps and {series} series are too many: the limits are {MOST_PATHS:,} "
            f"paths and {MOST_SIMULATED:,} values. Ask for fewer paths."
        )


def local_memory() -> float:
    import psutil
    from distributed.system import memory_limit  # it knows of containers and batch jobs

    used = psutil.Process().memory_info()
    room = min(memory_limit(), psutil.virtual_memory().available + used.rss)
    if hasattr(psutil, "RLIMIT_AS") and (most := psutil.Process().rlimit(psutil.RLIMIT_AS)[0]) > 0:  # ulimit -v
        room = min(room, most - used.vms + used.rss)
    return room


def check_memory(needed: float, remedy: str) -> None:
    if needed > _TRIFLE and needed > (room := local_memory()):
        raise TooLargeError(f"This needs {size_text(needed)} of memory, and {size_text(room)} is available. {remedy}")
