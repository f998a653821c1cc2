"""Starts benchmarks/risk.py."""

import runpy

if __name__ == "__main__":
    runpy.run_module("benchmarks.risk", run_name="__main__")
