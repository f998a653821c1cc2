"""A disk cache of machine code that cannot go stale, and that every environment with the same sources shares."""

import hashlib
import os
import tempfile
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import numba
from numba.core.caching import CompileResultCacheImpl, FunctionCache, IndexDataCacheFile
from numba.core.registry import cpu_target


@cache
def source_digest() -> str:
    """A hash of every file that holds compiled code."""
    digest = hashlib.sha256(numba.__version__.encode())
    for path in sorted(Path(__file__).parents[1].rglob("*.py")):
        source = path.read_bytes()
        if path.parent.name == "compiled" or b"tvchol.compiled" in source:
            digest.update(source)
    return digest.hexdigest()[:16]


def _cpu_digest() -> str:
    """Of the triple, the CPU's name and its features, as numba compiles for them."""
    return hashlib.sha256(repr(cpu_target.target_context.codegen().magic_tuple()).encode()).hexdigest()[:8]


@cache
def cache_folder() -> Path:
    """Where machine code is kept. It is read even if it cannot be written.

    Numba checks only the file that defines a function, so it misses a change to a callee in
    another file. A folder named after all the sources misses nothing. It is named after the CPU too,
    because two kinds that save at once can leave one's code under the other's entry.
    """
    user_cache = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    return Path(os.environ.get("NUMBA_CACHE_DIR") or user_cache, "tvchol", f"{source_digest()}-{_cpu_digest()}")


def is_writable() -> bool:
    try:
        cache_folder().mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=cache_folder()).close()
    except OSError:
        return False
    return True


class _CheckedFiles(IndexDataCacheFile):
    """A damaged file counts as absent, so its kernel is compiled again. Loading it could crash the process."""

    def _dump(self, obj: Any) -> bytes:
        content = super()._dump(obj)
        return content + hashlib.sha256(content).digest()  # pickle ignores what follows its end

    def _load_data(self, name: str) -> Any:
        content = Path(self._data_path(name)).read_bytes()
        return super()._load_data(name) if hashlib.sha256(content[:-32]).digest() == content[-32:] else None

    def _load_index(self) -> Any:
        try:
            return super()._load_index()
        except Exception:
            return {}


class _Locator:
    """Numba's own go by where the sources are installed and when, and need a folder that can be written."""

    def __init__(self, function: Any, source: str) -> None:
        self._py_file, self.line = source, function.__code__.co_firstlineno

    @classmethod
    def from_function(cls, function: Any, source: str) -> "_Locator":
        return cls(function, source)

    def get_cache_path(self) -> str:
        return str(cache_folder())

    def ensure_cache_path(self) -> None:
        cache_folder().mkdir(parents=True, exist_ok=True)

    def get_source_stamp(self) -> int:
        return 0

    def get_disambiguator(self) -> str:
        return str(self.line)


class _Located(CompileResultCacheImpl):
    _locator_classes = [_Locator]  # noqa: RUF012


class KernelCache(FunctionCache):
    _impl_class = _Located

    def __init__(self, function: Any) -> None:
        super().__init__(function)
        self._cache_file.__class__ = _CheckedFiles

    def save_overload(self, signature: Any, result: Any) -> None:
        with suppress(OSError):  # the folder is read-only, or the disk is full
            super().save_overload(signature, result)

    def has_code(self) -> bool:
        return any(Path(self.cache_path).glob(f"{self._impl.filename_base}.*.nbc"))
