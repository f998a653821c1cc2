"""Lists the benchmarks, or runs one: python scripts/benchmark.py NAME [ARGUMENTS]. Each has --help."""

import ast
import runpy
import sys
from pathlib import Path

BENCHMARKS = {
    path.stem.removeprefix("benchmark_"): path for path in sorted(Path(__file__).parent.glob("benchmark_*.py"))
}

if __name__ == "__main__":
    name, *arguments = sys.argv[1:] or ["--help"]
    if name not in BENCHMARKS:
        print(__doc__)
        for each, path in BENCHMARKS.items():
            print(f"  {each:<11}{ast.get_docstring(ast.parse(path.read_text(encoding='utf-8'))).splitlines()[0]}")
        sys.exit(0 if name in ("-h", "--help") else f"There is no benchmark named {name}.")
    sys.argv = [name, *arguments]
    runpy.run_path(str(BENCHMARKS[name]), run_name="__main__")
