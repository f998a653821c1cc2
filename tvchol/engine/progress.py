"""Progress on standard error: a bar in terminals and notebooks, plain lines anywhere else."""

import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from tqdm import tqdm

from tvchol.errors import printable

_LINE_SECONDS = 60


def duration_text(seconds: float) -> str:
    if seconds < 90:
        return f"{max(seconds, 1):.0f} s"
    return f"{seconds / 60:.0f} min" if seconds < 5400 else f"{seconds / 3600:.1f} h"


def say(message: str) -> None:
    print(printable(message), file=sys.stderr, flush=True)


@contextmanager
def repeating(action: Callable[[], None], seconds: float) -> Iterator[None]:
    """On a thread of its own, so that it goes on whatever this one waits for."""
    over = threading.Event()

    def repeat() -> None:
        while not over.wait(seconds):
            action()

    (thread := threading.Thread(target=repeat, daemon=True)).start()
    try:
        yield
    finally:
        over.set()
        thread.join()


class Progress:
    """Counts work, not tasks, so that the time left holds when rows differ in size."""

    def __init__(self, total: float, shown: bool) -> None:
        self.total, self.shown, self.done, self.tenths = total, shown, 0.0, 0
        self.started = self.last_line = time.monotonic()
        self.lock = threading.Lock()
        live = shown and (sys.stderr.isatty() or "ipykernel" in sys.modules)
        form = "Sampling {percentage:3.0f}%|{bar}| {elapsed} gone, {remaining} left"
        self.bar = tqdm(total=total, bar_format=form, smoothing=0, mininterval=0.3) if live else None

    def advance(self, work: float) -> None:
        with self.lock:
            self.done += work
            if self.bar is not None:
                self.bar.update(work)
                return
            now, share = time.monotonic(), self.done / max(self.total, 1)
            if self.shown and share > 0 and (int(10 * share) > self.tenths or now - self.last_line > _LINE_SECONDS):
                self.tenths, self.last_line = int(10 * share), now
                say(f"Sampling: {self.text()}")

    def text(self) -> str:
        share, gone = self.done / max(self.total, 1), time.monotonic() - self.started
        left = f", about {duration_text(gone / share - gone)} left" if 0 < share < 1 else ""
        return f"{share:.0%} after {duration_text(gone)}{left}"

    def close(self) -> None:
        if self.bar is not None:
            self.bar.close()
