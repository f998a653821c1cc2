"""Starts benchmarks/patterns.py."""

import runpy

if __name__ == "__main__":
    runpy.run_module("benchmarks.patterns", run_name="__main__")
