"""Starts benchmarks/forecast.py."""

import runpy

if __name__ == "__main__":
    runpy.run_module("benchmarks.forecast", run_name="__main__")
