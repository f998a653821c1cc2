"""Starts benchmarks/speed.py."""

import runpy

if __name__ == "__main__":
    runpy.run_module("benchmarks.speed", run_name="__main__")
