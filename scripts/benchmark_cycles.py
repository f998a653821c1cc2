"""Starts benchmarks/cycles.py."""

import runpy

if __name__ == "__main__":
    runpy.run_module("benchmarks.cycles", run_name="__main__")
