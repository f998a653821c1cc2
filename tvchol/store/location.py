"""Where a store lives: a folder, an fsspec URL, or memory. Credentials stop here."""

import errno
import os
import re
import shutil
import sys
import tempfile
import uuid
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from copy import copy
from pathlib import Path
from typing import Any

import fsspec
from tenacity import Retrying, retry_if_exception, stop_after_attempt, wait_chain, wait_random

from tvchol.errors import DiskFullError, InputError, TvcholError, without_credentials

Content = bytes | Iterable[Any]  # a file's bytes, or its pieces
_REQUESTS, _BULK_KEYS = 16, 1000  # at a time, and the most that S3 removes in one
_PAUSES = (0.1, 0.3, 1.0, 3.0)  # seconds before each further try of a request
_FULL = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
_LASTING = (*_FULL, errno.EROFS, errno.ENOSYS)
_ANSWERS = (FileNotFoundError, NotADirectoryError, IsADirectoryError, PermissionError)
_MISTAKES = (ValueError, TypeError, LookupError, NotImplementedError)  # a bad certificate is a ValueError too
_PASSING_STATUSES = (408, 409, 412, 425, 429)  # with 409 and 412 a rival was writing, and the next try sees who won
_ZARR_FILE = re.compile(r"((?P<array>[^/]+)/)?(zarr\.json|(?<=/)c(/\d+)*)")  # within a group


def _flush(handle: int) -> None:
    os.fsync(handle)
    if sys.platform == "darwin":  # where fsync stops short of the drive's own cache
        import fcntl

        with suppress(OSError):
            fcntl.fcntl(handle, fcntl.F_FULLFSYNC)


def sync_folder(folder: Path) -> None:
    """Make its entries durable, where the system can."""
    with suppress(OSError):
        handle = os.open(folder, os.O_RDONLY)
        try:
            _flush(handle)
        finally:
            os.close(handle)


def _http_status(error: BaseException) -> int | None:
    """As aiohttp, gcsfs and botocore keep it. s3fs raises the last as the cause of an OSError."""
    response = getattr(error.__cause__, "response", None)
    of_s3 = response.get("ResponseMetadata", {}).get("HTTPStatusCode") if isinstance(response, dict) else None
    status = of_s3 or getattr(error, "status", None) or getattr(error, "code", None)
    return status if isinstance(status, int) else None


def _may_pass(error: BaseException) -> bool:
    """Each library has its own errors for a broken connection, so it is the lasting causes that are known."""
    if not isinstance(error, Exception) or isinstance(error, _ANSWERS) or getattr(error, "errno", None) in _LASTING:
        return False
    if (status := _http_status(error)) and 400 <= status < 500:
        return status in _PASSING_STATUSES or "RequestTimeout" in str(error.__cause__)
    return not (isinstance(error, _MISTAKES) or re.search("Credential|Token|ParamValidation", type(error).__name__))


def _patiently(request: Callable[..., Any], *arguments: Any, **options: Any) -> Any:
    """Repeat a request that failed for what may be a passing reason. It must do no harm if it lands twice."""
    pauses = wait_chain(*(wait_random(pause / 2, 1.5 * pause) for pause in _PAUSES))  # or all tasks return at once
    tries = Retrying(
        stop=stop_after_attempt(len(_PAUSES) + 1), wait=pauses, retry=retry_if_exception(_may_pass), reraise=True
    )
    return tries(request, *arguments, **options)


def _concurrently(request: Callable[[Any], Any], keys: Iterable[Any]) -> list[Any]:
    with ThreadPoolExecutor(_REQUESTS) as pool:
        return list(pool.map(request, keys))


class Location:
    """It can be pickled, so that workers reach the store themselves. A path is never read as a pattern."""

    def __init__(self, target: Any = None, storage_options: Mapping[str, Any] | None = None) -> None:
        if not (target is None or isinstance(target, str | os.PathLike)) or target == "":
            raise InputError(f"A store is a path or a URL, not {target!r}.")
        text = None if target is None else os.fspath(target).removeprefix("file://")
        self._url = text if text and "://" in text else None
        self._options = dict(storage_options or {})
        self.folder = Path(text).expanduser().absolute() if text and not self._url else None
        self.memory: dict[str, bytes] | None = {} if text is None else None

    def __repr__(self) -> str:
        return re.sub(r"(?<=://)[^/]*@|\?.*", "", self._url) if self._url else str(self.folder or "memory")

    @property
    def canonical(self) -> str:
        """The same however the place was spelt."""
        return f"{self.folder.resolve() if self.folder else self}".rstrip("/") + "/"

    def inside(self, name: str) -> "Location":
        """A folder in this one, which is not in memory."""
        inner = copy(self)
        inner.folder, inner._url = self.folder and self.folder / name, self._url and f"{self._url.rstrip('/')}/{name}"
        return inner

    def overlaps(self, other: "Location") -> bool:
        """Whether one is the other or lies inside it."""
        return self.canonical.startswith(other.canonical) or other.canonical.startswith(self.canonical)

    def _remote(self, key: str = "") -> tuple[Any, str]:
        """The fsspec file system, and a key's path in it."""
        assert self._url is not None
        url, mark, query = self._url.partition("?") if self._url.startswith("http") else (self._url, "", "")
        # Else s3fs asks for a file's size before each read. The tasks already run side by side.
        defaults = {"max_concurrency": 1} if url.startswith("s3://") else {}
        system, path = fsspec.url_to_fs(url, **defaults | self._options)
        system.invalidate_cache()
        return system, f"{path.rstrip('/')}/{key}".rstrip("/") + mark + query

    def each(self, request: Callable[[Any], Any], items: Collection[Any]) -> list[Any]:
        """The results in order. Requests to a server are made side by side."""
        return _concurrently(request, items) if self._url and len(items) > 1 else list(map(request, items))

    def read(self, key: str, part: slice = slice(None)) -> bytes | None:
        """None if there is no such file. A negative start counts from the end."""
        try:
            if self.memory is not None:
                return self.memory[key][part] if key in self.memory else None
            if self.folder:
                with (self.folder / key).open("rb") as file:
                    start, stop, _ = part.indices(os.fstat(file.fileno()).st_size)
                    file.seek(start)
                    return file.read(max(stop - start, 0))
            system, path = self._remote(key)
            if self.is_cached or (part.stop is None and (part.start or 0) >= 0):
                return _patiently(system.cat_file, path)[part]
            content = _patiently(system.cat_file, path, start=part.start, end=part.stop)
        except (FileNotFoundError, NotADirectoryError):
            return None
        # A server without ranges sends the whole file.
        return content[part] if len(content) > (part.stop or 0) - (part.start or 0) else content

    def write(self, contents: Mapping[str, Content], drafts: str = "") -> None:
        """Each file appears whole or not at all. On a disk it is synced, and is renamed out of the folder `drafts`."""
        if self.folder:
            for key, content in contents.items():
                self._write_file(self.folder / key, content, self.folder / drafts / f"{uuid.uuid4().hex}.partial")
            return
        joined = {
            key: part if isinstance(part, bytes) else b"".join(map(bytes, part)) for key, part in contents.items()
        }
        if self.memory is not None:
            self.memory.update(joined)
        elif joined:
            files = {self._remote(key)[1]: content for key, content in joined.items()}
            self._with_folders(files, self._remote()[0].pipe, files)

    def _with_folders(self, paths: Iterable[str], request: Callable[..., Any], *arguments: Any) -> None:
        """A request that makes these remote files. Object storage has no folders, so only a missed one is made."""
        try:
            _patiently(request, *arguments)
        except FileNotFoundError:
            system = self._remote()[0]
            if "s3" in system.protocol:  # it would make a bucket of a mistyped name
                raise
            for folder in {path.rpartition("/")[0] for path in paths}:
                _patiently(system.makedirs, folder, exist_ok=True)
            _patiently(request, *arguments)

    @staticmethod
    def _write_file(target: Path, content: Content, draft: Path) -> None:
        try:
            with draft.open("wb") as file:
                pieces: Any = [content] if isinstance(content, bytes) else content
                file.writelines(pieces)
                file.flush()
                _flush(file.fileno())
            target.parent.mkdir(parents=True, exist_ok=True)
            draft.replace(target)
        finally:
            draft.unlink(missing_ok=True)

    def swap(self, key: str, old: bytes | None, new: bytes, drafts: str) -> bool:
        """Write a file only if it is still `old`. S3 can make that one step; elsewhere the caller holds a lock."""
        if self._url and "s3" in self._remote()[0].protocol:
            try:
                return _patiently(self._swap_in_one_step, key, old, new)
            except OSError as error:
                if error.errno != errno.ENOSYS:  # only a server that takes no condition is written to without one
                    raise
        if (found := self.read(key)) == old:
            self.write({key: new}, drafts)
        return found in (old, new)

    def _swap_in_one_step(self, key: str, old: bytes | None, new: bytes) -> bool:
        """It raises if a rival wrote meanwhile, or is writing. The next try then sees who won."""
        system, path = self._remote(key)
        try:
            condition = {"IfNoneMatch": "*"} if old is None else {"IfMatch": system.info(path)["ETag"]}
        except FileNotFoundError:
            return False
        if (found := self.read(key)) == old:
            system.pipe_file(path, new, **condition)
        return found in (old, new)

    def sync(self, keys: Iterable[str]) -> None:
        """Make the names of these files durable too."""
        for parent in {parent for key in keys for parent in Path(key).parents} if self.folder else ():
            sync_folder(Path(self.folder or "", parent))

    def move(self, source: str, target: str) -> None:
        """A folder's files, into another folder that may hold others."""

        def move_file(key: str) -> None:
            moved = target + key.removeprefix(source)
            if self.folder:
                (self.folder / moved).parent.mkdir(parents=True, exist_ok=True)
                (self.folder / key).replace(self.folder / moved)
            else:
                system, path = self._remote(key)
                copied = self._remote(moved)[1]
                self._with_folders([copied], system.cp_file, path, copied)

        _concurrently(move_file, self.keys(source))

    def remove(self, *keys: str) -> None:
        """These files, if they are there. Nothing here removes a folder with whatever it holds."""
        for key in keys if self._url is None else ():
            if self.memory is not None:
                self.memory.pop(key, None)
            elif self.folder:
                (self.folder / key).unlink(missing_ok=True)

        def remove_remote(key: str) -> None:
            system, path = self._remote(key)
            with suppress(FileNotFoundError):
                _patiently(system.rm_file, path)

        if self._url:
            _concurrently(remove_remote, self._left_by_bulk_removal(keys))

    def _left_by_bulk_removal(self, keys: Collection[str]) -> list[str]:
        """S3 removes many files in one request. Some servers do not, and none need remove them all."""
        system, root = self._remote()
        if "s3" not in system.protocol or len(keys) < 2:
            return list(keys)
        left = {system.split_path(f"{root}/{key}")[1]: key for key in keys}
        bucket, names = system.split_path(root)[0], list(left)
        with suppress(Exception):
            for start in range(0, len(names), _BULK_KEYS):
                objects = {"Objects": [{"Key": name} for name in names[start : start + _BULK_KEYS]]}
                for removed in system.call_s3("delete_objects", Bucket=bucket, Delete=objects)["Deleted"]:
                    del left[removed["Key"]]
        return list(left.values())

    def prune(self, prefix: str) -> None:
        """Remove the empty folders in a folder, and then that one if it is empty."""
        for parent, _, _ in os.walk(self.folder / prefix, topdown=False) if self.folder else ():
            with suppress(OSError):
                os.rmdir(parent)

    def group_keys(self, group: str, arrays: Collection[str] | None = None) -> list[str]:
        """Only the files of Zarr's own, and of these arrays if any are named."""
        found = (_ZARR_FILE.fullmatch(key.removeprefix(f"{group}/")) for key in self.keys(group))
        return [f"{group}/{file[0]}" for file in found if file and (arrays is None or file["array"] in {None, *arrays})]

    def remove_group(self, group: str, arrays: Collection[str] | None = None) -> None:
        """A user's files stay."""
        self.remove(*self.group_keys(group, arrays))
        self.prune(group)

    def entries(self) -> list[str]:
        """The names at the top level; a plain file lists itself."""
        if self.folder:
            return os.listdir(self.folder) if self.folder.is_dir() else [self.folder.name] * self.folder.exists()
        system, path = self._remote()
        found = _patiently(system.ls, path, detail=False) if _patiently(system.exists, path) else []
        return [entry.rstrip("/").rpartition("/")[2] for entry in found]

    def keys(self, prefix: str) -> list[str]:
        """The files in a folder. A web server may list none, so nothing may rely on this to be complete."""
        if self.memory is not None:
            return [key for key in self.memory if key.startswith(prefix + "/")]
        if self.folder:
            found = (Path(parent, name) for parent, _, names in os.walk(self.folder / prefix) for name in names)
            return [path.relative_to(self.folder).as_posix() for path in found]
        system, root = self._remote()
        return [name.removeprefix(root + "/") for name in _patiently(system.find, self._remote(prefix)[1])]

    def sizes(self, prefix: str) -> dict[str, int]:
        """As `keys`, with each file's bytes."""
        if self.memory is not None:
            return {key: len(self.memory[key]) for key in self.keys(prefix)}
        if self.folder:
            found = dict[str, int]()
            for key in self.keys(prefix):
                with suppress(FileNotFoundError):
                    found[key] = (self.folder / key).stat().st_size
            return found
        system, root = self._remote()
        listed = _patiently(system.find, self._remote(prefix)[1], detail=True)
        return {name.removeprefix(root + "/"): entry["size"] for name, entry in listed.items()}

    @property
    def is_cached(self) -> bool:
        """By fsspec. Its caches of whole files cannot read a part."""
        return bool(self._url and re.search(r"\b(simple|file)cache::", self._url))

    @property
    def is_web(self) -> bool:
        return bool(self._url and self._url.startswith("http"))

    def nearest_folder(self) -> Path:
        """This one if it exists, or else the one that it would be made in."""
        assert self.folder
        return next(folder for folder in (self.folder, *self.folder.parents) if folder.exists())

    def free_bytes(self) -> int | None:
        """Room on a local disk; None where it cannot be known. Some mounts report 0 whatever they have."""
        if not self.folder:
            return None
        return shutil.disk_usage(self.nearest_folder()).free or None

    def has_room(self, size: int) -> bool:
        """Whether an existing folder can take so many more bytes. Only asking shows a quota, or a disk that is full."""
        if not (self.folder and size > 0 and hasattr(os, "posix_fallocate")):
            return True
        try:
            with tempfile.TemporaryFile(dir=self.folder) as probe:
                os.posix_fallocate(probe.fileno(), 0, size)
        except OSError as error:
            return error.errno not in (errno.ENOSPC, errno.EDQUOT)
        return True

    def describe(self, error: BaseException) -> str:
        """An error as text, without anything that was passed to reach the store."""
        text = f"{type(error).__name__}: {error}".replace(self._url or str(self), str(self))
        return without_credentials(text, self._url or "", self._options)

    @contextmanager
    def failing_to(self, action: str) -> Iterator[None]:
        """Turn whatever a file system raises into one clear refusal."""
        try:
            yield
        except TvcholError:
            raise
        except Exception as error:
            if getattr(error, "errno", None) in _FULL:
                raise DiskFullError(
                    f"Cannot {action} {self}. The disk is full. {self.describe(error)}. What was finished is kept: "
                    "make room, and repeat the call to resume."
                ) from None
            raise TvcholError(f"Cannot {action} {self}. {self.describe(error)}") from None
