"""One dynamic regression. Arrays only: nothing here knows of Dask, xarray or labels.

The symbols of docs/model.md have these names:

    m, b, K     level, deviation, slab              tau     spike_scale, slab_scale
    phi         persistence                         Q       mixing_scale
    h           log_variance                        z, g    drivers, driver_weight

`inverse_scale` is 1 over the known part of an error's standard deviation, and `precision` the t's latent weight.
"""
