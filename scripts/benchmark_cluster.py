"""Starts benchmarks/cluster.py."""

import runpy

if __name__ == "__main__":
    runpy.run_module("benchmarks.cluster", run_name="__main__")
