"""Taking the assumed transfer function out of prepared images again, so that another can be tried."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from mfvdm_cli.imaging.fourier import get_half_disc
from mfvdm_cli.imaging.optics import Optics
from mfvdm_cli.imaging.spectra import Spectra

# Where the square of the assumed transfer is below this, rounding has left little of the image, and the
# frequency counts for less.
_LEAST_TRANSFER_POWER = np.float32(1e-5)


class Unweighted(NamedTuple):
    """The images y at P frequencies, without the transfer as a factor.

    For a transfer t and a template m, the log likelihood is the sum of t Re(values m*) - t² weights |m|² / 2.
    """

    values: np.ndarray  # (n, P) complex64
    weights: np.ndarray  # (n, P)


def read_unweighted(spectra: Spectra, assumed: np.ndarray) -> Unweighted:
    """Read n prepared images, and divide out the (n, P) transfer that they were prepared with."""
    disc = get_half_disc(spectra.box)
    size = assumed.shape[1]
    values, ctf_power = spectra.read(size)
    assumed_power = assumed**2
    divisors = assumed / (assumed_power + _LEAST_TRANSFER_POWER)
    # A ring's CTF power is the transfer's square, times the weight that the image's noise gives the ring.
    ring_sizes = np.diff(disc.ring_bounds).astype(np.float32)
    ring_weights = ctf_power * ring_sizes / np.maximum(disc.ring_sums(assumed_power), _LEAST_TRANSFER_POWER)
    weights = np.take(ring_weights, disc.rings[:size], axis=1)
    return Unweighted(values * divisors, weights * assumed * divisors)


@dataclass(frozen=True)
class NeutralSpectra:
    """A `Spectra` whose images are all weighted by the same transfer, whatever the table says of each."""

    spectra: Spectra
    optics: Optics  # Those with which `spectra` was prepared.
    width_angstrom: float
    transfer: np.ndarray  # (P,) The transfer that all images get.

    @property
    def box(self) -> int:
        """The width of the images, in pixels."""
        return self.spectra.box

    def __len__(self) -> int:
        """Return the number of images."""
        return len(self.spectra)

    def __getitem__(self, rows: slice | np.ndarray) -> "NeutralSpectra":
        """Select some of the images without reading them."""
        return NeutralSpectra(self.spectra[rows], self.optics[rows], self.width_angstrom, self.transfer)

    def read(self, size: int | None = None) -> tuple[np.ndarray, np.ndarray]:
        """Read the (n, size) spectra and their (n, rings) CTF power. `size` must end with a whole ring."""
        disc = get_half_disc(self.box)
        assumed = self.optics.compute_transfer(self.box, self.width_angstrom, size)
        values, weights = read_unweighted(self.spectra, assumed)
        transfer = self.transfer[:size]
        return values * transfer, np.maximum(disc.ring_means(weights * transfer**2), np.float32(1e-4))
