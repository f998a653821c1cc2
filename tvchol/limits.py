"""The sizes that tvchol accepts. docs/inputs.md states them."""

from tvchol.errors import InputError, size_text

LEAST_DATES = 10
MOST_DATES = 200_000
MOST_SERIES = 5_000
MOST_CELLS = 20_000_000
MOST_FILE_BYTES = 500_000_000


def _check(count: int, most: int, what: str) -> None:
    if count > most:
        raise InputError(
            f"The data has {count:,} {what}, and the limit is {most:,}. "
            "Use fewer, and check that dates run down the rows."
        )


def check_cells(count: int) -> None:
    _check(count, MOST_CELLS, "values")


def check_shape(dates: int, series: int) -> None:
    _check(dates, MOST_DATES, "dates")
    _check(series, MOST_SERIES, "series")
    check_cells(dates * series)


def check_bytes(size: int) -> None:
    if size > MOST_FILE_BYTES:
        raise InputError(f"It holds {size_text(size)} or more, and the limit is {size_text(MOST_FILE_BYTES)}.")
