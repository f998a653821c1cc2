"""Starts benchmarks/paths.py."""

import runpy

if __name__ == "__main__":
    runpy.run_module("benchmarks.paths", run_name="__main__")
