"""The class sums that a live run keeps between updates, so that later images can be added to them.

Each update measures the noise and the CTF again, and may work at another box. The sums are therefore stored
with the filters that their members went through, and are converted to the new filters before they are used.
"""

from dataclasses import dataclass

import numpy as np

from mfvdm_cli.classes.half_sums import HalfSums
from mfvdm_cli.imaging.conditioning import Conditioning
from mfvdm_cli.imaging.fourier import get_half_disc


@dataclass(frozen=True)
class RunningSums:
    """The arrays of a `HalfSums`, with the two filters of the `Conditioning` that its members had."""

    images: np.ndarray  # (K, 2, box, box)
    ctf_power: np.ndarray  # (K, 2, rings)
    noise_sigmas: np.ndarray  # (rings,)
    ctf_rms: np.ndarray  # (rings,)

    @classmethod
    def of(cls, sums: HalfSums, conditioning: Conditioning) -> "RunningSums":
        """Record sums together with the filters that they were made with."""
        return cls(sums.images, sums.ctf_power, conditioning.noise_sigmas, conditioning.ctf_rms)

    @property
    def box(self) -> int:
        """The width of the sums, in pixels."""
        return self.images.shape[-1]

    def convert_to(self, conditioning: Conditioning, class_count: int, radius: float) -> HalfSums:
        """Return the sums as they would be had their members gone through `conditioning`, at its box.

        Empty classes are added, up to `class_count`. `radius` is the particle's, in widths of the box.
        """
        old_disc = get_half_disc(self.box)
        new_disc = get_half_disc(conditioning.box)
        shared_rings = min(old_disc.ring_count, new_disc.ring_count)
        shared_frequencies = min(len(old_disc.kx), len(new_disc.kx))

        whitening_gains = self.noise_sigmas[:shared_rings] / conditioning.noise_sigmas[:shared_rings]
        # Grey values are scaled anew at every box. That common factor is no change in the noise, so the
        # gains are brought to a geometric mean of 1 within the band.
        gains_in_band = whitening_gains[1 : int(conditioning.band) + 1]
        whitening_gains /= np.exp(np.log(gains_in_band).mean())
        ctf_gains = self.ctf_rms[:shared_rings] / conditioning.ctf_rms[:shared_rings]
        spectra = old_disc.transform(self.images.reshape(-1, self.box, self.box))[:, :shared_frequencies]
        spectra *= new_disc.from_rings(whitening_gains * ctf_gains)[:shared_frequencies]

        old_count = len(self.images)
        images = np.zeros((class_count, 2, new_disc.box, new_disc.box), np.float32)
        images[:old_count] = new_disc.images(spectra).reshape(old_count, 2, new_disc.box, new_disc.box)
        ctf_power = np.zeros((class_count, 2, new_disc.ring_count), np.float32)
        ctf_power[:old_count, :, :shared_rings] = self.ctf_power[:, :, :shared_rings] * ctf_gains**2

        # Half 0 gets the extra member whenever an odd number is added, so the lighter half is put first.
        labels = np.arange(class_count)[:, None]
        lighter_first = np.argsort(ctf_power.sum(axis=2), axis=1, kind="stable")
        return HalfSums(images[labels, lighter_first], ctf_power[labels, lighter_first], radius)


def add_half_sums(parts: list[HalfSums]) -> HalfSums:
    """Add up sums of the same classes, which were made at the same box and with the same filters."""
    images = np.sum([part.images for part in parts], axis=0)
    ctf_power = np.sum([part.ctf_power for part in parts], axis=0)
    return HalfSums(images, ctf_power, parts[0].radius)
