"""Seeded mutations of the other tests' files. Each gives a table or a refusal, within a cap on time and memory.

For a long run: TVCHOL_FUZZ=20000 pytest tests/files/test_fuzz.py
"""

import os
import runpy
from pathlib import Path

import pytest
from support import run_python

_RUN = """
import random, resource, signal, sys, warnings
from pathlib import Path
import pandas as pd
from tvchol import TvcholError, read_table

class TooLong(BaseException): ...
def stop(*_): raise TooLong
signal.signal(signal.SIGVTALRM, stop)
warnings.simplefilter("ignore")
samples = [path.read_bytes() for path in sorted(Path(sys.argv[1]).glob("*.sample"))]
PIECES = [b",", b";", b'"', b"\\n", b" ", b"\\0", b"\\xff", b"-", b":", b"1e999", b"{", b"24", b"#"]
PIECES += [b"9" * 400, b"[" * 2000, b"1 " * 3000]
for seed in range(int(sys.argv[2])):
    chance = random.Random(seed)
    content = bytearray(chance.choice(samples))
    for _ in range(chance.choice([1, 1, 2, 8])):
        at, size = chance.randrange(len(content) + 1), chance.choice([0, 1, 1, 5, 200])
        copied = content[(start := chance.randrange(len(content) + 1)) : start + 60]
        pieces = [b"", chance.choice(PIECES), chance.randbytes(size), copied, copied * 30]
        content[at : at + size] = chance.choice(pieces)
    (path := Path(sys.argv[1], "mutant")).write_bytes(content)
    signal.setitimer(signal.ITIMER_VIRTUAL, 20)
    try:
        assert isinstance(read_table(path, quiet=True, prices=seed % 5 == 0), pd.DataFrame)
    except TvcholError as error:
        ours = (AttributeError, IndexError, KeyError, TypeError, MemoryError, ZeroDivisionError)
        if isinstance(error.__cause__, ours) and not content.startswith((b"PK", b"\\x1f", b"BZ")):
            print(seed, repr(error.__cause__))
    except BaseException as error:
        print(seed, repr(error))
    assert resource.getrusage(resource.RUSAGE_SELF).ru_maxrss < 1.5e6 * (1000 if sys.platform == "darwin" else 1), seed
"""


@pytest.mark.slow
@pytest.mark.skipif(os.name != "posix", reason="the caps need signals")
def test_mutants_give_a_table_or_a_refusal(tmp_path):
    text, axes = (
        runpy.run_path(Path(__file__).with_name(name)) for name in ("test_text_files.py", "test_time_axis.py")
    )
    samples = [*text["SAME_AS_CLEAN"].values(), *(own[0][:1500] for own in axes["ADVICE"].values())]
    samples += [axes["table"](header, stamps, times[:30]) for header, stamps, times in axes["AXES"].values()]
    samples += [
        axes["BARS"]["bid"][:8].to_json(orient=way, date_format="iso") for way in ("records", "split", "columns")
    ]
    samples += [
        '[{"name": "a", "points": [[1, 2], [2, 3], [3, 5]]}, {"name": "b", "points": [[1, 2], [2, 3], [3, 4]]}]'
    ]
    samples += ["@relation x\n@attribute day date\n@attribute a real\n@data\n2024-01-02,1\n2024-01-03,2\n"]
    for number, content in enumerate(samples):
        (tmp_path / f"{number:03}.sample").write_bytes(content.encode() if isinstance(content, str) else content)
    assert run_python(_RUN, tmp_path, os.environ.get("TVCHOL_FUZZ", 250)) == ""
