"""Starts benchmarks/desk.py."""

import runpy

if __name__ == "__main__":
    runpy.run_module("benchmarks.desk", run_name="__main__")
