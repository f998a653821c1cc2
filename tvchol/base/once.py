"""An attribute that is computed when it is first needed."""

import threading
from collections.abc import Callable
from typing import Any, Generic, TypeVar

Value = TypeVar("Value")


class once(Generic[Value]):
    """As `functools.cached_property`, but a worker's threads wait for the first, and do not each read a design."""

    def __init__(self, compute: Callable[[Any], Value]) -> None:
        self.compute, self.name, self.__doc__ = compute, compute.__name__, compute.__doc__

    def __get__(self, instance: Any, _: Any = None) -> Value:
        known = vars(instance)
        with known.setdefault(f"{self.name} lock", threading.Lock()):
            if self.name not in known:
                known[self.name] = self.compute(instance)
        return known[self.name]
