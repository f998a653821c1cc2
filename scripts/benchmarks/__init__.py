"""Accuracy, speed and memory against peers. Each `scripts/benchmark_NAME.py` starts the module NAME."""
