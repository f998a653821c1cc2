"""What tvchol raises and warns, and the small checks that every entry point shares."""

import re
import shlex
import warnings
from collections.abc import Collection, Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from numbers import Integral
from sys import _getframe
from typing import Any
from urllib.parse import quote, unquote

_CONTROLS = {code: repr(chr(code))[1:-1] for code in (*range(32), *range(127, 160))}
_URL_SECRETS = re.compile(r"(\w\w://?)(?:[^/\s]*@)?([^\s?]*)(?:\?[^\s'\"]*)?")  # a Path leaves one slash


def printable(text: str, lines: bool = True) -> str:
    """With control characters spelt out, so that a terminal shows a name and does not obey it."""
    return "\n".join(line.translate(_CONTROLS) for line in (text.split("\n") if lines else [text]))


def without_secrets(text: str) -> str:
    """Its URLs lose their passwords and their queries, which is where a signature stands."""
    return _URL_SECRETS.sub(r"\1\2", text)


def _texts(options: Any) -> Iterator[str]:
    if isinstance(options, Mapping | list | tuple):
        for value in options.values() if isinstance(options, Mapping) else options:
            yield from _texts(value)
    elif isinstance(options, str):
        yield options


def without_credentials(text: str, url: str, storage_options: Any) -> str:
    """Also without anything that was passed to reach this URL."""
    secrets = [
        *_texts(storage_options),
        *re.findall(r"://[^/:]*:([^/]*)@", url),
        *re.findall(r"[?&][^=]*=([^&]+)", url),
    ]
    text = without_secrets(text)
    # A server or a library may give one back in another spelling.
    for secret in {spelt for given in secrets for spelt in (given, unquote(given), quote(given, ""))}:
        text = text.replace(secret, "***") if len(secret) > 3 else text
    return text


class TvcholError(Exception):
    """Any refusal by tvchol."""

    def __str__(self) -> str:
        return printable(without_secrets(super().__str__()))


class InputError(TvcholError, ValueError):
    """A fault in the data or the arguments."""


class TooLargeError(TvcholError):
    """Work that would not fit in memory or on the disk is refused before it begins."""


class DiskFullError(TvcholError):
    """No other task would fare better, so this ends a run."""


class TvcholWarning(UserWarning):
    """Any warning by tvchol."""


_NOT_THE_CALLER = ("tvchol", "contextlib", "functools")  # decorators put their frames among ours
_collected: ContextVar[list[str] | None] = ContextVar("collected", default=None)


@contextmanager
def collecting() -> Iterator[list[str]]:
    """This thread's warnings go into the list. `catch_warnings` would take and lose those of other threads."""
    messages: list[str] = []
    token = _collected.set(messages)
    try:
        yield messages
    finally:
        _collected.reset(token)


@contextmanager
def overhearing() -> Iterator[list[str]]:
    """As `collecting`, but what is in the list at the end is also warned of, once each and whatever has failed."""
    messages: list[str] = []
    try:
        with collecting() as messages:
            yield messages
    finally:
        for message in dict.fromkeys(messages):
            warn(message)


@contextmanager
def ignoring(message: str) -> Iterator[None]:
    """Another library's warnings that start so. Unlike `catch_warnings`, it leaves other threads' filters alone."""
    entry: Any = ("ignore", re.compile(message), Warning, None, 0)
    filters: Any = warnings.filters
    filters.insert(0, entry)
    try:
        yield
    finally:
        with suppress(ValueError):
            filters.remove(entry)


def warn(message: str) -> None:
    """Warn, pointing at the first caller outside the package."""
    if (messages := _collected.get()) is not None:
        messages.append(message)
        return
    frame, level = _getframe(), 1
    while frame.f_back is not None and frame.f_globals.get("__name__", "").partition(".")[0] in _NOT_THE_CALLER:
        frame, level = frame.f_back, level + 1
    warnings.warn(printable(message), TvcholWarning, stacklevel=level)


def listing(names: Iterable[Any], most: int = 8) -> str:
    """Names for a message, cut short when there are many."""
    texts = [str(name) for name in names]
    rest = f" and {len(texts) - most} more" if len(texts) > most else ""
    return printable(", ".join(texts[:most]), lines=False) + rest


def redo_advice(rows: list[str]) -> str | None:
    """The argument and the flag that name these rows, ready to paste; None if a name could not be typed."""
    if not all(name.isprintable() and name == name.strip() != "" for name in rows):
        return None
    cells = ('"' + name.replace('"', '""') + '"' if re.search(r'^-|[,"]', name) else name for name in rows)
    return f"redo={rows} (--redo {shlex.quote(','.join(cells))})"


def size_text(size: float) -> str:
    for unit, factor in (("TB", 1e12), ("GB", 1e9), ("MB", 1e6)):
        if size >= factor:
            return f"{size / factor:.1f} {unit}"
    return f"{size / 1e3:.0f} kB"


def readable(number: float) -> str:
    """With four digits or more, and no exponent where it is large."""
    return f"{number:,.0f}" if abs(number) >= 1000 else f"{number:.4g}"


def whole_number(name: str, value: Any, least: int) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise InputError(f"{name} must be a whole number of at least {least}, not {value!r}.")
    return int(value)


def one_of(name: str, value: Any, choices: Collection[Any]) -> None:
    if value not in list(choices):
        raise InputError(f"{name} must be one of {', '.join(map(repr, choices))}, not {value!r}.")
