"""A backtest's finished windows, kept so that the same call can resume."""

import io
import json
import zipfile
from typing import Any

import numpy as np
import xarray as xr

from tvchol.errors import InputError
from tvchol.store.location import Location

_ROOT = "tvchol-backtest.json"


class Windows:
    """A window's file is named after all that decides it, so another call finds none, and more dates reuse them."""

    def __init__(self, location: Location) -> None:
        self.location = location
        with location.failing_to("open"):
            root = location.read(_ROOT)
            if root is None and any(not name.endswith(".partial") for name in location.entries()):
                raise InputError(f"{location} exists and is not a backtest's store. Choose another path.")
            self.seed: int | None = json.loads(root)["seed"] if root else None

    def begin(self, seed: int) -> None:
        with self.location.failing_to("write to"):
            if self.location.folder:
                self.location.folder.mkdir(parents=True, exist_ok=True)
            self.location.write({_ROOT: json.dumps({"seed": seed}).encode()})

    def write(self, name: str, result: xr.Dataset, messages: list[str]) -> None:
        """Without labels, which the caller knows."""
        content, dims = io.BytesIO(), {str(key): each.dims for key, each in result.data_vars.items()}
        arrays: dict[str, Any] = {key: result[key].values for key in dims}
        np.savez(content, about=json.dumps([dims, messages]), **arrays)
        with self.location.failing_to("write to"):
            self.location.write({f"window-{name}.npz": content.getvalue()})

    def read(self, name: str) -> tuple[xr.Dataset, list[str]] | None:
        """None unless it is there and whole."""
        with self.location.failing_to("read"):
            content = self.location.read(f"window-{name}.npz")
        try:
            arrays = dict(np.load(io.BytesIO(content or b""), allow_pickle=False))
            dims, messages = json.loads(str(arrays["about"]))
        except (ValueError, EOFError, KeyError, zipfile.BadZipFile):
            return None
        return xr.Dataset({key: (along, arrays[key]) for key, along in dims.items()}), messages
