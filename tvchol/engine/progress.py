"""Progress on standard error: a bar in terminals and notebooks, plain lines anywhere else."""

import math
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from tqdm import tqdm

from tvchol.errors import printable

_LINE_SECONDS, _PATIENT_SECONDS, _PAUSE_SECONDS = 60, 10, 60


def duration_text(seconds: float) -> str:
    if seconds < 90:
        return f"{max(seconds, 1):.0f} s"
    return f"{seconds / 60:.0f} min" if seconds < 5400 else f"{seconds / 3600:.1f} h"


def _share_text(share: float, gone: float) -> str:
    left = f", about {duration_text(gone / share - gone)} left" if 0 < share < 1 else ""
    return f"{share:.0%} after {duration_text(gone)}{left}"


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
        return _share_text(self.done / max(self.total, 1), time.monotonic() - self.started)

    def close(self) -> None:
        if self.bar is not None:
            self.bar.close()


class Meter:
    """For work that is mostly quick: it says nothing unless that takes long. On a cluster it leaves that to Dask."""

    def __init__(self, title: str, total: int) -> None:
        self.title, self.total, self.done, self.lock = title, total, 0, threading.Lock()
        self.started = self.last_step = self.next_line = -math.inf

    def __reduce__(self) -> tuple:
        return Meter, (self.title, 0)

    def step(self) -> None:
        """Before each part. A lazy result may be computed again, or only in part, so a pause starts the count anew."""
        with self.lock:
            now = time.monotonic()
            if self.done >= self.total or now - self.last_step > _PAUSE_SECONDS:
                self.done, self.started, self.next_line = 0, now, now + _PATIENT_SECONDS
            if now > self.next_line:
                say(f"{self.title}: {_share_text(self.done / self.total, now - self.started)}")
                self.next_line = now + min(now - self.started, _LINE_SECONDS)
            self.done, self.last_step = self.done + 1, now
