"""Starts benchmarks/persistent.py."""

import runpy

if __name__ == "__main__":
    runpy.run_module("benchmarks.persistent", run_name="__main__")
