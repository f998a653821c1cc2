#!/usr/bin/env bash
# Install tvchol into .venv and run the tests. --all adds the slow ones, and other arguments go to pytest.
set -euo pipefail
source "$(dirname "${BASH_SOURCE[0]}")/environment.sh"
install_project "[test]"
cd "$root"
"$venv/bin/tvchol" compile >/dev/null  # once, where each test worker would otherwise do so
OPENBLAS_NUM_THREADS=1 PATH="$venv/bin:$PATH" exec python -m pytest --numprocesses auto --maxprocesses 4 --dist worksteal "$@"
