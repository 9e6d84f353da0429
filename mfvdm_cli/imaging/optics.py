"""The transfer function that each image carries: the table's CTF, and what is known to be wrong with it.

A *transfer error* is four numbers: the true defocus less the table's in Å, and the three terms of a blur in
Å². At a frequency of k cycles per Å in the direction t, the blur multiplies the CTF by

    exp(-(B₀ + B₁ cos 2t + B₂ sin 2t) k² / 4)

So B₀ is the usual B factor, and the other two terms give it a direction, as drift does. The package
`calibration` measures these errors.
"""

from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np

from mfvdm_cli.imaging.ctf import Ctf, compute_frequency_terms
from mfvdm_cli.imaging.fourier import get_half_disc

# These are the columns of an (n, 4) array of transfer errors.
DEFOCUS = 0
BLUR = slice(1, 4)
# A blur leaves at least this share of the amplitude. With less, the image's values would be lost to rounding
# in the temporary file, and its blur could not be measured again.
_LEAST_ENVELOPE = 0.05


@dataclass(frozen=True)
class Optics:
    """The CTF of each of n images, its errors, and any correction that another program has applied."""

    ctf: Ctf | None  # The table's CTF. It is None if the input gives none.
    phase_flipped: np.ndarray  # (n,) bool: the image has been multiplied by the sign of the table's CTF.
    premultiplied: np.ndarray  # (n,) bool: the image has been multiplied by the table's CTF.
    corrected: np.ndarray  # (n,) bool: no CTF is left in the image.
    errors: np.ndarray | None = None  # (n, 4) The transfer errors, or None if there are none.

    def __getitem__(self, rows: slice | np.ndarray) -> "Optics":
        """Return the optics of some of the images."""
        ctf = None if self.ctf is None else self.ctf[rows]
        errors = None if self.errors is None else self.errors[rows]
        return Optics(ctf, self.phase_flipped[rows], self.premultiplied[rows], self.corrected[rows], errors)

    @property
    def as_listed(self) -> "Optics":
        """The optics as the table gives them, without the errors."""
        return replace(self, errors=None)

    def compute_transfer(self, box: int, width_angstrom: float, size: int | None = None) -> np.ndarray:
        """Compute the (n, P) factor that the signal carries in each image, on the half disc of `box`.

        That is the CTF, or its absolute value in a phase-flipped image, or 1 in a corrected one. It is the
        CTF for a premultiplied image too, since the second factor is divided out when the image is
        transformed. `size` keeps only so many of the lowest frequencies.
        """
        terms = compute_disc_terms(box, width_angstrom, size)
        has_errors = self.errors is not None and self.errors.any()
        if self.ctf is None:
            transfer = np.ones((len(self.corrected), terms.shape[1]), np.float32)
        elif has_errors:
            assert self.errors is not None
            transfer = self._evaluate_other_ctf(self.ctf.add_defocus(self.errors[:, DEFOCUS]), terms)
        else:
            transfer = self.ctf.evaluate_terms(terms)
            transfer[self.phase_flipped] = np.abs(transfer[self.phase_flipped])
        transfer[self.corrected] = 1
        if has_errors:
            assert self.errors is not None
            transfer *= compute_envelopes(self.errors[:, BLUR], terms)
        return transfer

    def compute_quadrature(self, box: int, width_angstrom: float, size: int | None = None) -> np.ndarray:
        """Compute the (n, P) factor that the signal would carry if the table's CTF were a cosine, not a sine.

        The transfer at any other defocus is a weighted sum of this and the listed transfer. It is 0 for an
        image that carries no CTF.
        """
        terms = compute_disc_terms(box, width_angstrom, size)
        if self.ctf is None:
            return np.zeros((len(self.corrected), terms.shape[1]), np.float32)
        cosine_ctf = replace(self.ctf, phase_shift_deg=self.ctf.phase_shift_deg + 90)
        quadrature = self._evaluate_other_ctf(cosine_ctf, terms)
        quadrature[self.corrected] = 0
        return quadrature

    def _evaluate_other_ctf(self, other: Ctf, terms: np.ndarray) -> np.ndarray:
        """Evaluate another CTF than the table's as (n, P). Flipped images were flipped by the table's."""
        assert self.ctf is not None
        values = other.evaluate_terms(terms)
        if self.phase_flipped.any():
            listed = self.ctf[self.phase_flipped].evaluate_terms(terms)
            values[self.phase_flipped] *= np.copysign(np.float32(1), listed)
        return values


def compute_envelopes(blurs_angstrom2: np.ndarray, terms: np.ndarray) -> np.ndarray:
    """Compute the (n, P) factors by which (n, 3) blurs damp the frequencies that have these (4, P) terms.

    No factor exceeds 1, since a blur sharpens nothing.
    """
    exponents = (blurs_angstrom2 / -4).astype(np.float32) @ terms[:3]
    return np.exp(np.clip(exponents, np.float32(np.log(_LEAST_ENVELOPE)), 0))


@lru_cache(maxsize=8)
def compute_disc_terms(box: int, width_angstrom: float, size: int | None = None) -> np.ndarray:
    """Compute the CTF's (4, P) frequency terms for the half disc of a box, or for its first `size` points."""
    disc = get_half_disc(box)
    return compute_frequency_terms(disc.kx[:size] / width_angstrom, disc.ky[:size] / width_angstrom)
