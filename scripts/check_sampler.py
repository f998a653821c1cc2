"""Starts evidence/report.py."""

import runpy

if __name__ == "__main__":
    runpy.run_module("evidence.report", run_name="__main__")
