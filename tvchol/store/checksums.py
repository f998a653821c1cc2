"""What ties a root's settings, the labels and the draws to each other. A chunk's own CRC cannot."""

import hashlib
import json
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray


def of_json(value: Any) -> str:
    return hashlib.sha256(json.dumps(value, sort_keys=True).encode()).hexdigest()[:16]


def of_values(values: NDArray) -> str:
    """The same in any encoding, and whatever type the values are decoded to."""
    if values.dtype.kind not in "biufM":
        return of_json(list(map(str, values.tolist())))
    values = values.astype("datetime64[us]") if values.dtype.kind == "M" else values
    return hashlib.sha256(np.ascontiguousarray(values.astype("<f8")).data).hexdigest()[:16]


def sealed(changes: Mapping[str, Any], attributes: Mapping[str, Any] = {}) -> dict[str, Any]:
    """The attributes with these changes. Each has a checksum, so that those that a user adds later do no harm."""
    sums = attributes.get("checksums", {}) | {name: of_json(value) for name, value in changes.items()}
    return {**attributes, **changes, "checksums": sums}


def altered(attributes: Mapping[str, Any]) -> list[str]:
    """The names of those that are not as they were sealed."""
    return [name for name, then in attributes.get("checksums", {}).items() if of_json(attributes.get(name)) != then]
