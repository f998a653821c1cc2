"""Starts benchmarks/scale.py."""

import runpy

if __name__ == "__main__":
    runpy.run_module("benchmarks.scale", run_name="__main__")
