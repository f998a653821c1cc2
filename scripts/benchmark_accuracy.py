"""Starts benchmarks/accuracy.py."""

import runpy

if __name__ == "__main__":
    runpy.run_module("benchmarks.accuracy", run_name="__main__")
