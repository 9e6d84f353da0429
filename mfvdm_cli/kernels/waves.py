"""Cosines and sines for compiled loops.

The C library's functions take one value at a time. These polynomials let the compiler vectorise a loop, which
makes it about ten times as fast.
"""

import numpy as np

from mfvdm_cli.kernels.compiled import inlined

TURNS_PER_RADIAN = np.float32(1 / (2 * np.pi))
# These polynomials in x² are least-squares fits to cos(π x) and to sin(π x) / x, for x from -1/2 to 1/2.
_COSINE_TERMS = tuple(map(np.float32, (1, -4.93480214, 4.05870915, -1.33521192, 0.23493695, -0.02439575)))
_SINE_TERMS = tuple(
    map(np.float32, (3.14159265, -5.16771276, 2.55016332, -0.59925218, 0.08205031, -0.00702825))
)


@inlined
def _sum_series(terms: tuple[np.float32, ...], x: np.float32) -> np.float32:
    """Evaluate a polynomial of six terms by Horner's rule."""
    return terms[0] + x * (terms[1] + x * (terms[2] + x * (terms[3] + x * (terms[4] + x * terms[5]))))


@inlined
def compute_wave(turns: np.float32) -> tuple[np.float32, np.float32]:
    """Return the cosine and the sine of a float32 angle in whole turns, to about six digits."""
    # The polynomials give the cosine and sine of half of the angle, once its whole turns are taken off.
    fraction = turns - np.rint(turns)
    half_cosine = _sum_series(_COSINE_TERMS, fraction * fraction)
    half_sine = _sum_series(_SINE_TERMS, fraction * fraction) * fraction
    return half_cosine * half_cosine - half_sine * half_sine, np.float32(2) * half_cosine * half_sine
