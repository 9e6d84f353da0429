"""Matching images that drift has smeared along one direction.

The likelihood takes a template's energy under the CTF to be the same at every rotation. In a smeared image it
is not: the energy is highest when the template's stripes run along the smear. If that were ignored, such
images would line up with each other and learn templates of streaks.

The part of the energy that depends on the rotation is itself an inner product of steerable coefficients. On
the template's side they are the angular harmonics of its power in each Fourier ring, and on the image's side
those of its envelope. So both get further coefficients, whose product takes half of that energy off the usual
inner product. That corrects the log likelihood exactly at a contrast of 1.

A *smear* is a complex number s. At r cycles per box in the direction t, it multiplies an image's CTF power by
exp(-r² Re(s exp(-2 i t))), apart from a factor that depends on r alone.
"""

import numpy as np
from scipy import special

from mfvdm_cli.imaging.fourier import compute_power
from mfvdm_cli.steerable.basis import Basis
from mfvdm_cli.steerable.rotation import RotationSearch

# These angular frequencies describe the envelope. Templates have little power at higher ones.
_HARMONICS = np.array([2, 4, 6])


class SmearedTemplates:
    """Templates with the further coefficients, ready to be compared with smeared images."""

    def __init__(self, basis: Basis, templates: np.ndarray, angle_count: int) -> None:
        """Extend the (M, C) templates, and lay them out for a search at so many angles."""
        self._ring_count = basis.band + 1
        frequencies = np.append(basis.frequencies, np.repeat(_HARMONICS, self._ring_count))
        self._order = np.lexsort((frequencies, frequencies % 2))  # This is the order of a `Basis`.
        self.frequencies = frequencies[self._order]

        disc = basis.disc
        size = len(basis.functions)
        directions_rad = np.arctan2(disc.ky[:size], disc.kx[:size])
        waves = np.exp(-1j * np.outer(_HARMONICS, directions_rad)).astype(np.complex64)
        powers = compute_power(basis.evaluate(templates))
        self.templates = self._join(templates, disc.ring_sums(powers[:, None] * waves))
        self.search = RotationSearch(self.templates, self.frequencies, angle_count)

    def extend_images(
        self, coefficients: np.ndarray, images: np.ndarray, ctf_power: np.ndarray, smears: np.ndarray
    ) -> np.ndarray:
        """Add the further coefficients to (R, C) ones, which belong to the (R,) `images` among n.

        The n images have an (n, rings) CTF power and (n,) smears.
        """
        strengths = np.abs(smears)[:, None, None] * np.arange(self._ring_count) ** 2
        orders = _HARMONICS[:, None] // 2
        # The Fourier series of exp(-z cos x) has the terms (-1)^j I_j(z), with the modified Bessel functions.
        shares = (-1) ** orders * special.ive(orders, strengths) / special.i0e(strengths)
        phases = np.exp(-1j * orders * np.angle(smears)[:, None, None])
        harmonics = -ctf_power[:, None, : self._ring_count] * shares * phases
        return self._join(coefficients, harmonics.astype(np.complex64)[images])

    def extend_with_zeros(self, coefficients: np.ndarray) -> np.ndarray:
        """Add further coefficients of 0 to (..., C) ones, such as those of the templates' derivatives."""
        padded = np.zeros((*coefficients.shape[:-1], len(self._order)), np.complex64)
        padded[..., : coefficients.shape[-1]] = coefficients
        return padded.take(self._order, axis=-1)

    def _join(self, coefficients: np.ndarray, harmonics: np.ndarray) -> np.ndarray:
        """Put (n, C) coefficients and (n, harmonics, rings) further ones in the order of their k."""
        further = harmonics[:, :, : self._ring_count].reshape(len(coefficients), -1)
        return np.hstack([coefficients, further], dtype=np.complex64).take(self._order, axis=1)


def select_smears(smears: np.ndarray | None, rows: slice | np.ndarray) -> np.ndarray | None:
    """Return the smears of some images, or None if none of them is smeared, since that is matched faster."""
    if smears is None or not smears[rows].any():
        return None
    return smears[rows]
