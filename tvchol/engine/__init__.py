"""Runs any tasks on Dask, through whatever befalls a cluster, and reports progress."""
