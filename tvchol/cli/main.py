"""The entry point. Every failure ends as one message and a non-zero exit."""

import gc
import io
import os
import sys
import warnings
from collections.abc import Sequence
from contextlib import redirect_stdout
from importlib import import_module
from typing import Any, TextIO

from tvchol.cli.parser import build_parser
from tvchol.errors import TvcholError, printable, without_secrets

_INTERRUPTED = 130


def _show_warning(message: Any, *_: Any, **__: Any) -> None:
    print(f"tvchol: warning: {message}", file=sys.stderr)


class _Printable:
    """A text stream that writes no control character but the newline."""

    def __init__(self, stream: TextIO) -> None:
        self.stream = stream

    def write(self, text: str) -> int:
        return self.stream.write(printable(text))

    def __getattr__(self, name: str) -> Any:
        return getattr(self.stream, name)


def _commands() -> Any:
    """What the libraries make on import lives to the end, so searching it for garbage only costs time."""
    if "tvchol.cli.commands" not in sys.modules and gc.isenabled():
        gc.disable()
        try:
            import_module("tvchol.cli.commands")
            gc.freeze()
        finally:
            gc.enable()
    return import_module("tvchol.cli.commands")


def main(arguments: Sequence[str] | None = None) -> int:
    options = build_parser().parse_args(arguments)
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # names may be beyond the terminal's encoding
    try:
        commands = _commands()
        with warnings.catch_warnings(), redirect_stdout(_Printable(sys.stdout)):  # type: ignore[type-var]
            warnings.showwarning = _show_warning
            getattr(commands, options.command)(options)
    except KeyboardInterrupt:
        resumes = " Repeat the command to resume." if options.command in ("fit", "demo") else ""
        print(f"\ntvchol: stopped.{resumes}", file=sys.stderr)
        return _INTERRUPTED
    except BrokenPipeError:  # the reader, such as `head`, has seen enough
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    except Exception as error:
        if os.environ.get("TVCHOL_DEBUG"):
            raise
        expected = isinstance(error, TvcholError | OSError)
        message = error if expected else f"{type(error).__name__}: {error} (TVCHOL_DEBUG=1 shows where)"
        print(printable(without_secrets(f"tvchol: error: {message}")), file=sys.stderr)
        return 1
    return 0
