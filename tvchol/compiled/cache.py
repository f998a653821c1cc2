"""A disk cache of machine code that cannot go stale, and that every environment with the same sources shares."""

import hashlib
import os
import pickle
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
    so that `has_code` speaks of this one.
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
    """A file for each signature, named and summed with its key. Numba's numbered ones cross if two save at once.

    A damaged file counts as absent, so its kernel is compiled again. Loading it could crash the process.
    """

    def _path_of(self, key: Any) -> str:
        return self._data_path(self._data_name(int(hashlib.sha256(repr(key).encode()).hexdigest()[:15], 16)))

    @staticmethod
    def _checksum(key: Any, content: bytes) -> bytes:
        return hashlib.sha256(repr(key).encode() + content).digest()

    def save(self, key: Any, data: Any) -> None:
        content = self._dump(data)
        with self._open_for_write(self._path_of(key)) as file:
            file.write(content + self._checksum(key, content))

    def load(self, key: Any) -> Any:
        try:
            content = Path(self._path_of(key)).read_bytes()
        except OSError:
            return None
        return pickle.loads(content[:-32]) if self._checksum(key, content[:-32]) == content[-32:] else None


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
