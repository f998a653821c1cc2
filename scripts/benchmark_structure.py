"""Starts benchmarks/structure.py."""

import runpy

if __name__ == "__main__":
    runpy.run_module("benchmarks.structure", run_name="__main__")
