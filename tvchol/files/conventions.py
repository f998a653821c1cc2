"""The CF conventions. xarray decodes them, but for what is here."""

from typing import Any

import numpy as np

from tvchol.files.dates import time_dimension


def without_invalid(array: Any) -> Any:
    """Values that were never written, and those outside the valid range, become gaps.

    Only of a variable as it came from its file. One that was computed from it keeps a range that no longer holds.
    """
    from h5netcdf.legacyapi import default_fillvals

    encoding, attributes = array.encoding, array.attrs
    if (
        "dtype" not in encoding
        or (stored := np.dtype(encoding["dtype"])).kind not in "iuf"
        or array.dtype.kind not in "iuf"
    ):
        return array
    scale, offset = encoding.get("scale_factor", 1), encoding.get("add_offset", 0)
    fill = (
        default_fillvals[f"{stored.kind}{stored.itemsize}"] * scale + offset
        if stored.itemsize > 2 - (stored.kind != "f")
        else np.inf
    )
    room = abs(scale) / 2 * (stored.kind != "f")
    is_valid = ~(abs(array - fill) <= max(room, 1e-6 * abs(fill) * (stored.kind == "f"))) if np.isfinite(fill) else True
    ends = np.ravel(attributes.get("valid_range", [attributes.get("valid_min"), attributes.get("valid_max")]))
    if (
        len(given := np.array([end for end in ends if end is not None]))
        and len(ends) == 2
        and given.dtype.kind in "iuf"
    ):
        low, high = (limit if end is None else float(end) for end, limit in zip(ends, (-np.inf, np.inf), strict=True))
        if given.dtype.kind != "f" or stored.kind == "f":  # so in packed units
            low, high = sorted([low * scale + offset, high * scale + offset])
        is_within = (array >= low - room - 1e-6 * abs(low)) & (array <= high + room + 1e-6 * abs(high))
        first = {time_dimension(array) or array.dims[0]: slice(max(100 * len(array) // max(array.size, 1), 1))}
        if 2 * is_within[first].sum() > (array.notnull() & is_valid)[first].sum():  # or the range is of other units
            is_valid = is_valid & is_within
    return array if is_valid is True else array.where(is_valid).assign_attrs(attributes)


def without_bounds(dataset: Any) -> Any:
    described = (each.encoding | each.attrs for each in dataset.variables.values())
    bounds = {text for each in described for key in ("bounds", "climatology") if isinstance(text := each.get(key), str)}
    return dataset.drop_vars(bounds & set(dataset.data_vars))
