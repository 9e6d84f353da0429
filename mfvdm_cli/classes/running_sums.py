"""Half sums that outlast the filters they were made with, so that later images can be added to them."""

from dataclasses import dataclass

import numpy as np

from mfvdm_cli.classes.half_sums import HalfSums
from mfvdm_cli.imaging.conditioning import Conditioning
from mfvdm_cli.imaging.fourier import half_disc


@dataclass(frozen=True)
class RunningSums:
    images: np.ndarray  # (K, 2, box, box)
    ctf_power: np.ndarray  # (K, 2, rings)
    noise_sigmas: np.ndarray  # (rings,) with the next, of the conditioning that the members went through
    ctf_rms: np.ndarray  # (rings,)

    @classmethod
    def of(cls, sums: HalfSums, conditioning: Conditioning) -> "RunningSums":
        return cls(sums.images, sums.ctf_power, conditioning.noise_sigmas, conditioning.ctf_rms)

    @property
    def box(self) -> int:
        return self.images.shape[-1]

    def conditioned(self, conditioning: Conditioning, count: int, radius: float) -> HalfSums:
        """As if the members had gone through another conditioning, at its box, with `count` classes.

        The lighter half comes first, since that one gets the odd member of every batch.
        """
        old = half_disc(self.box)
        new = half_disc(conditioning.box)
        classes = len(self.images)
        rings = min(old.ring_count, new.ring_count)
        size = min(len(old.kx), len(new.kx))
        whitening = self.noise_sigmas[:rings] / conditioning.noise_sigmas[:rings]
        # Grey values are scaled anew at every box, which is no change in the noise.
        whitening /= np.exp(np.log(whitening[1 : int(conditioning.band) + 1]).mean())
        weighting = self.ctf_rms[:rings] / conditioning.ctf_rms[:rings]
        spectra = old.transform(self.images.reshape(-1, self.box, self.box))[:, :size]
        spectra *= new.from_rings(whitening * weighting)[:size]
        images = np.zeros((count, 2, new.box, new.box), np.float32)
        ctf_power = np.zeros((count, 2, new.ring_count), np.float32)
        images[:classes] = new.images(spectra).reshape(classes, 2, new.box, new.box)
        ctf_power[:classes, :, :rings] = self.ctf_power[:, :, :rings] * weighting**2
        order = np.arange(count)[:, None], np.argsort(ctf_power.sum(axis=2), axis=1, kind="stable")
        return HalfSums(images[order], ctf_power[order], radius)


def summed(parts: list[HalfSums]) -> HalfSums:
    images, ctf_power = (
        np.sum([getattr(part, name) for part in parts], axis=0) for name in ("images", "ctf_power")
    )
    return HalfSums(images, ctf_power, parts[0].radius)
