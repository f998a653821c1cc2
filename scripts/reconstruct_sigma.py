"""Rebuild covariance draws from a tvchol store with xarray and NumPy alone: the format's worked example."""

import argparse

import numpy as np
import xarray as xr


def _posterior(store: str, dates: list[str] | None) -> tuple[xr.Dataset, xr.DataTree]:
    """The draws at the given dates or else at the last one, and the constants."""
    tree = xr.open_datatree(store, engine="zarr", chunks=None)
    if tree.attrs.get("format_version") not in (1, 2):
        raise ValueError("this is not a tvchol store of format version 1 or 2")
    if not tree["sample_stats"]["done"].all():
        raise ValueError("the store is unfinished")
    posterior = tree["posterior"].to_dataset()
    posterior = (
        posterior.sel(time=np.array(dates).astype(posterior["time"].dtype)) if dates else posterior.isel(time=[-1])
    )
    if any(posterior[name].isnull().any() for name in ("beta", "variance", "alpha") if name in posterior):
        raise ValueError("the store has lost a file")
    return posterior, tree["constant_data"]


def _mixing(posterior: xr.Dataset, constants: xr.DataTree) -> np.ndarray:
    """(I - B)^-1. Each slot goes into the column of the series that it multiplies; -1 marks an unused slot."""
    beta, regressor = posterior["beta"].values, constants["regressor"].values  # (chain, draw, time, row, slot)
    b = np.zeros((*beta.shape[:4], beta.shape[3]))
    for chain, row, slot in np.argwhere(regressor >= 0):
        b[chain, :, :, row, regressor[chain, row, slot]] = beta[chain, :, :, row, slot]
    return np.linalg.inv(np.eye(beta.shape[3]) - b)


def reconstruct(store: str, dates: list[str] | None = None) -> xr.DataArray:
    """Sigma = (I - B)^-1 diag(d) (I - B)^-T, as (chain, draw, time, row, col), whatever the order of the series."""
    posterior, constants = _posterior(store, dates)
    mixing, names = _mixing(posterior, constants), posterior["row"].values
    sigma = (mixing * posterior["variance"].values[..., None, :]) @ mixing.swapaxes(-1, -2)
    labels = {"time": posterior["time"].values, "row": names, "col": names}
    return xr.DataArray(sigma, labels, ("chain", "draw", "time", "row", "col"), name="covariance")


def reconstruct_phi(store: str, dates: list[str] | None = None) -> xr.DataArray:
    """For format 2, the mean's coefficients Phi = P + (I - B)^-1 (A - P), as (chain, draw, time, row, candidate)."""
    posterior, constants = _posterior(store, dates)
    alpha, source = posterior["alpha"].values, constants["predictor_source"].values
    own = np.zeros((*alpha.shape[:4], constants.sizes["candidate"]))
    pilot, (rows, places) = np.zeros(own.shape[3:]), np.nonzero(source >= 0)
    own[..., rows, source[rows, places]] = alpha[..., rows, places]
    pilot[rows, source[rows, places]] = constants["pilot_alpha"].values[rows, places]
    labels = {"time": posterior["time"].values, "row": posterior["row"].values}
    phi = pilot + _mixing(posterior, constants) @ (own - pilot)
    return xr.DataArray(phi, labels, ("chain", "draw", "time", "row", "candidate"), name="phi")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("store")
    parser.add_argument("--dates", nargs="+", help="dates with stored draws; by default the last")
    parser.add_argument("--out", help="save all the draws to this NetCDF file")
    arguments = parser.parse_args()
    try:
        draws = reconstruct(arguments.store, arguments.dates)
    except (OSError, KeyError, ValueError) as error:
        parser.exit(1, f"Cannot rebuild from {arguments.store}: {error}\n")
    for mean in draws.mean(("chain", "draw")):
        print(f"Posterior mean at {mean['time'].values}\n{mean.to_pandas().to_string()}\n")
    if arguments.out:
        draws.to_netcdf(arguments.out)
