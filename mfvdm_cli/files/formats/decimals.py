"""Fast conversion between long columns of numbers and their text.

These shortcuts are many times faster than NumPy's conversions, and give the same digits. They handle only
plain decimals such as -12.5. For anything else they return None, and the caller falls back on NumPy.
"""

from functools import cache

import numpy as np

from mfvdm_cli.kernels.compiled import kernel

# NumPy converts a shorter column in less time than it takes to load the kernel or to build a lookup table.
_MIN_ROWS = 2**12
# A whole number of so many digits and its power of ten are both exact in float64. Their quotient is then the
# float that is nearest to the decimal.
_MAX_EXACT_DIGITS = 15
# The number of digits after the point to which mfvdm rounds its results.
_DECIMAL_PLACES = 4
# The ASCII codes of these three characters.
_ZERO, _POINT, _MINUS = b"0.-"


@kernel
def _read_digits(characters: np.ndarray, numerators: np.ndarray, divisors: np.ndarray) -> bool:
    """Read each row of the (n, width) uint8 `characters` as a fraction, such as -12.5 as 125 / -10.

    This fills the (n,) `numerators` and `divisors`. Return False if any row is not a plain decimal.
    """
    for row in range(len(characters)):
        text = characters[row]
        numerator = 0
        divisor = 1
        digit_count = 0
        factor = 1  # After the point this is 10, so that each further digit enlarges the divisor.
        start = 1 if text[0] == _MINUS else 0
        for position in range(start, len(text)):
            if _ZERO <= text[position] <= _ZERO + 9:
                numerator = 10 * numerator + (text[position] - _ZERO)
                divisor = factor * divisor
                digit_count = digit_count + 1
            elif text[position] == _POINT and factor == 1:
                factor = 10
            elif text[position] != 0 or (position + 1 < len(text) and text[position + 1] != 0):
                # Anything else must be the zero bytes that pad the end of a short value.
                return False
        if not 0 < digit_count <= _MAX_EXACT_DIGITS:
            return False
        numerators[row] = numerator
        divisors[row] = -divisor if start else divisor
    return True


def parse_decimals(text: np.ndarray) -> np.ndarray | None:
    """Parse (n,) bytes as (n,) float64. Return None if n is small, or a value is not of the form -12.5."""
    if len(text) < _MIN_ROWS:
        return None
    numerators = np.empty(len(text))
    divisors = np.empty(len(text))
    characters = np.require(text, requirements=("C", "W")).view(np.uint8).reshape(len(text), -1)
    if not _read_digits(characters, numerators, divisors):
        return None
    return np.divide(numerators, divisors, out=numerators)


@cache
def _tabulate_fractions() -> np.ndarray:
    """List the text of every fraction from .0 to .9999, without trailing zeros."""
    texts = []
    for fraction in range(10**_DECIMAL_PLACES):
        digits = b"%0*d" % (_DECIMAL_PLACES, fraction)
        texts.append(b"." + (digits.rstrip(b"0") or b"0"))
    return np.array(texts)


def format_decimals(values: np.ndarray) -> np.ndarray | None:
    """Write (n,) numbers as (n,) bytes, by looking up the text before and after the point in tables.

    Return None if n is small, or if the tables would be long because the numbers are large or have more than
    four decimals.
    """
    if values.ndim != 1 or len(values) < _MIN_ROWS or values.dtype.kind not in "iuf":
        return None
    largest = max(float(values.max()), -float(values.min()))
    # A table pays only if it is much shorter than the column. NaN fails this comparison too.
    is_table_short = largest < len(values) / 8
    if not is_table_short:
        return None
    if values.dtype.kind != "f":
        return _format_integers(values, int(largest))
    if values.dtype != np.float64:
        return None
    return _format_rounded_floats(values, int(largest))


def _format_integers(values: np.ndarray, largest: int) -> np.ndarray:
    texts = np.array([b"%d" % number for number in range(-largest, largest + 1)])
    return texts.take(values.astype(np.intp) + largest)


def _format_rounded_floats(values: np.ndarray, largest: int) -> np.ndarray | None:
    """Write float64 values whose whole part is at most `largest`. Return None if any is not rounded."""
    scaled = np.rint(values * 10**_DECIMAL_PLACES)
    if (scaled / 10**_DECIMAL_PLACES != values).any():
        return None
    whole_parts, fractions = np.divmod(np.abs(scaled).astype(np.intp), 10**_DECIMAL_PLACES)
    # The table runs 0, -0, 1, -1 and so on, because -0.5 needs a sign before its 0.
    signed_texts = []
    for number in range(largest + 1):
        signed_texts += [b"%d" % number, b"-%d" % number]
    before_point = np.array(signed_texts).take(2 * whole_parts + np.signbit(values))
    return before_point + _tabulate_fractions().take(fractions)
