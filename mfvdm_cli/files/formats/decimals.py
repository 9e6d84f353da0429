"""Long columns of plain decimals, read and written many times as fast as by NumPy, and to the same digit."""

from functools import cache

import numpy as np

from mfvdm_cli.kernels.compiled import kernel

_FEWEST_ROWS = 2**12  # NumPy is done with fewer before a kernel is loaded or a list is made
_EXACT_DIGITS = 15  # such a number and its power of ten are exact floats, so their quotient is the nearest
_PLACES = 4  # after the point, which is what results are rounded to
_ZERO, _POINT, _MINUS = b"0.-"


@kernel
def _read_digits(letters: np.ndarray, wholes: np.ndarray, divisors: np.ndarray) -> bool:
    """(n,) the digits of (n, width) letters without their point, and (n,) signed powers of ten."""
    for row in range(len(letters)):
        text = letters[row]
        whole = 0
        divisor = 1
        digits = 0
        factor = 1
        start = 1 if text[0] == _MINUS else 0
        for place in range(start, len(text)):
            if _ZERO <= text[place] <= _ZERO + 9:
                whole = 10 * whole + (text[place] - _ZERO)
                divisor = factor * divisor
                digits = digits + 1
            elif text[place] == _POINT and factor == 1:
                factor = 10
            elif text[place] != 0 or (place + 1 < len(text) and text[place + 1] != 0):
                return False
        if not 0 < digits <= _EXACT_DIGITS:
            return False
        wholes[row] = whole
        divisors[row] = -divisor if start else divisor
    return True


def plain_numbers(text: np.ndarray) -> np.ndarray | None:
    """(n,) float64 of (n,) bytes; None if they are few, or one is not of the form -12.5."""
    if len(text) < _FEWEST_ROWS:
        return None
    wholes = np.empty(len(text))
    divisors = np.empty(len(text))
    letters = np.require(text, requirements=("C", "W")).view(np.uint8).reshape(len(text), -1)
    return np.divide(wholes, divisors, out=wholes) if _read_digits(letters, wholes, divisors) else None


@cache
def _fractions() -> np.ndarray:
    return np.array([b"." + ((b"%0*d" % (_PLACES, n)).rstrip(b"0") or b"0") for n in range(10**_PLACES)])


def plain_text(values: np.ndarray) -> np.ndarray | None:
    """(n,) bytes of (n,) numbers, put together from lists of their parts.

    None if they are few, or such lists would be long: the numbers are large, or have many decimals.
    """
    if values.ndim != 1 or len(values) < _FEWEST_ROWS or values.dtype.kind not in "iuf":
        return None
    if not (largest := max(float(values.max()), -float(values.min()))) < len(values) / 8:
        return None
    if values.dtype.kind != "f":
        return np.array([b"%d" % n for n in range(-int(largest), int(largest) + 1)]).take(
            values.astype(np.intp) + int(largest)
        )
    if values.dtype != np.float64:
        return None
    steps = np.rint(values * 10**_PLACES)
    if (steps / 10**_PLACES != values).any():
        return None
    wholes, fractions = np.divmod(np.abs(steps).astype(np.intp), 10**_PLACES)
    heads = np.array([sign + b"%d" % n for n in range(int(largest) + 1) for sign in (b"", b"-")])
    return heads.take(2 * wholes + np.signbit(values)) + _fractions().take(fractions)
