#!/usr/bin/env python
"""Rebuild covariance draws from a tvchol store with xarray and NumPy alone: the format's worked example."""

import argparse

import numpy as np
import xarray as xr

_SHOWN, _MOST = 5, 5000  # series


def sigma_at(tree, date, series=None):
    """Draws of the covariance, as (chain, draw, row, col). For a list or a slice of dates, time follows draw."""
    assert tree["sample_stats/done"].all()
    names, regressor = tree["posterior"].indexes["row"], tree["constant_data/regressor"].values
    rows = [names.get_loc(name) for name in (names if series is None else series)]
    n = len(rows)
    while len(more := np.setdiff1d(regressor[:, rows], [-1, *rows])):  # the series that these depend on
        rows += list(more)
    draws, known = (tree[group].dataset.isel(row=rows) for group in ("posterior", "constant_data"))
    draws, place = draws.sel(time=date), {row: at for at, row in enumerate(rows)}
    movement = draws["movement"].astype(float).where(draws["path"] < known["path_count"], 0)
    theta = draws["coefficient"] + xr.dot(movement, known["path_weight"], dim="path")
    theta = theta.transpose("chain", "draw", ..., "row", "column").values
    d = theta[..., -1] * np.exp(movement.isel(path=0).values)
    M = np.eye(n, len(rows)) + np.zeros_like(d[..., None, :])
    for chain, position in enumerate(known["position"].values):
        for at in np.argsort(-position):  # a sparse solve, from the last series back
            slots = np.flatnonzero(regressor[chain, rows[at]] >= 0)
            others = [place[row] for row in regressor[chain, rows[at], slots]]
            M[chain][..., others] += M[chain][..., at, None] * theta[chain][..., None, at, slots]
    s = np.exp(known["log_scale"].sel(time=draws["time"]).values if "log_scale" in known else 0 * d[0, 0])[..., None]
    M *= s[..., :n, :] / s.mT
    sigma = (M * d[..., None, :]) @ M.mT
    if "factors" in tree:
        L, R = known["pilot_loading"].values, np.linalg.cholesky(sigma_at(tree["factors"], date))
        noise = known["score_noise"].sel(time=draws["time"]).values
        e, V = np.linalg.eigh(np.linalg.inv(R) @ noise @ np.linalg.inv(R).mT)
        root = (L[:n] + M @ (s * theta[..., -1 - L.shape[1] : -1] - L)) @ R @ V
        sigma += (root * np.maximum(1 - e, 0.1)[..., None, :]) @ root.mT
    return sigma


def _open(store, dates):
    """The tree, and its labels for these dates. Without any, that is the last date with draws."""
    tree = xr.open_datatree(store, engine="zarr", chunks=None)
    if tree.attrs.get("format_version") != 4:
        raise ValueError("it is no tvchol store of format 4. tvchol.open(old).save(new) converts an earlier one")
    if "sample_stats" not in tree or not tree["sample_stats/done"].all():
        raise ValueError("the store is unfinished")
    times = tree["posterior/time"]
    return tree, (times.sel(time=np.array(dates).astype(times.dtype)) if dates else times[-1:]).values


def _labelled(values, tree, times, last_dim, name, series=None):
    if np.isnan(values).any():
        raise ValueError("the store has lost a file")
    names = tree["posterior/row"].values if series is None else list(series)
    labels = {"time": times, "row": names} | ({"col": names} if last_dim == "col" else {})
    return xr.DataArray(values, labels, ("chain", "draw", "time", "row", last_dim), name=name)


def reconstruct(store, dates=None, series=None):
    """The covariance, as (chain, draw, time, row, col)."""
    tree, times = _open(store, dates)
    series = series and np.array(series).astype(int if tree["posterior/row"].dtype.kind == "i" else str).tolist()
    if len(series or tree["posterior/row"]) > _MOST:
        raise ValueError(f"choose at most {_MOST:,} of its series, with --series")
    return _labelled(sigma_at(tree, times, series), tree, times, "col", "covariance", series)


def reconstruct_phi(store, dates=None):
    """With lags, the mean's coefficients Phi = P + (I - B)^-1 (A - P), as (chain, draw, time, row, candidate)."""
    tree, times = _open(store, dates)
    draws, known = tree["posterior"].dataset.sel(time=times), tree["constant_data"].dataset
    movement = draws["movement"].astype(float).where(draws["path"] < known["path_count"], 0)
    theta = draws["coefficient"] + xr.dot(movement, known["path_weight"], dim="path")
    theta = theta.transpose("chain", "draw", "time", "row", "column").values
    regressor, source = known["regressor"].values, known["predictor_source"].values
    B, moved = (np.zeros((*theta.shape[:4], known.sizes[dim])) for dim in ("row", "candidate"))
    for chain, row, slot in np.argwhere(regressor >= 0):
        B[chain, ..., row, regressor[chain, row, slot]] = theta[chain, ..., row, slot]
    if "log_scale" in known:
        s = np.exp(known["log_scale"].sel(time=times).values)[..., None]
        B *= s / s.mT
    P, (rows, places) = np.zeros(moved.shape[3:]), np.nonzero(source >= 0)
    P[rows, source[rows, places]] = known["pilot_alpha"].values[rows, places]
    moved[..., rows, source[rows, places]] = theta[..., rows, known.sizes["slot"] + places]
    return _labelled(P + np.linalg.solve(np.eye(len(P)) - B, moved - P), tree, times, "candidate", "phi")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("store")
    parser.add_argument("--dates", nargs="+", help="dates with stored draws; by default the last")
    parser.add_argument("--series", nargs="+", help="by default all")
    parser.add_argument("--out", help="save all the draws to this NetCDF file")
    arguments = parser.parse_args()
    try:
        sigma = reconstruct(arguments.store, arguments.dates, arguments.series)
        if arguments.out:
            sigma.to_netcdf(arguments.out)
    except (OSError, KeyError, IndexError, ValueError) as error:
        parser.exit(1, f"Cannot rebuild from {arguments.store}: {error}\n")
    corner = sigma[:, :, -1, :_SHOWN, :_SHOWN].mean(("chain", "draw")).to_pandas().rename(index=repr, columns=repr)
    print(f"Rebuilt {dict(sigma.sizes)}. The mean at {sigma.indexes['time'][-1]} begins:")
    print(corner.rename_axis(index=None, columns=None).to_string(float_format="{:.4g}".format))
