"""Rounding to half precision. Not every CPU has an instruction for that, and NumPy takes far longer."""

from typing import Any

import numpy as np

from tvchol.compiled.jit import inlined

LARGEST_HALF = 6e4
_single, _word = np.float32, np.uint32


@inlined
def as_half(value: float) -> Any:
    """Its bits, rounded to the nearest."""
    size = min(abs(_single(value)), _single(LARGEST_HALF))
    bits = _single(size).view(_word)
    normal = _word(bits + (_word(bits >> _word(13)) & _word(1)) + _word(0xFFF) - _word((127 - 15) << 23)) >> _word(13)
    tiny = _word(
        _single(size + _single(0.5)).view(_word) - _word(0x3F000000)
    )  # the sum's last place is a half's least step
    return _word(_word(_word(normal) if size >= _single(2.0**-14) else tiny) | _word(0x8000 if value < 0 else 0))
