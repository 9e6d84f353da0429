"""Images drawn from a known mixture, by the formulas of docs/method.md and no compiled code."""

from dataclasses import dataclass

import numpy as np
from scipy.spatial.transform import Rotation

from mfvdm_cli.matching.mixture import Mixture
from mfvdm_cli.matching.poses import Matches
from mfvdm_cli.steerable.basis import build_fourier_bessel_basis

BASIS = build_fourier_bessel_basis(32, 11, 9)


@dataclass
class HeldSpectra:
    """A `Spectra` in memory, without a CTF."""

    values: np.ndarray
    box: int = BASIS.box

    def __len__(self):
        return len(self.values)

    def __getitem__(self, rows):
        return HeldSpectra(self.values[rows], self.box)

    def read(self, size=None):
        return self.values[:, :size], no_ctf(len(self))


def no_ctf(count):
    return np.ones((count, BASIS.disc.ring_count), np.float32)


def turned(coefficients, mirrored, angles_rad):
    """Mirrored and then rotated; all three broadcast over the leading axes."""
    values = np.where(np.asarray(mirrored)[..., None], coefficients.conj(), coefficients)
    return values * np.exp(-1j * np.multiply.outer(angles_rad, BASIS.frequencies))


def random_mixture(count, energy, seed=0, shift_sigma_px=1.0):
    """Templates whose power falls with resolution, as a molecule's does."""
    rng = np.random.default_rng(seed)
    rings = np.arange(len(BASIS.ring_shares)) @ BASIS.ring_shares
    real, imaginary = rng.normal(size=(2, count, len(rings)))
    templates = (real + 1j * imaginary * (BASIS.frequencies > 0)) * np.exp(-rings / 3)
    templates *= np.sqrt(energy) / np.linalg.norm(templates, axis=1, keepdims=True)
    shares = rng.dirichlet(np.full(count, 20)).astype(np.float32)
    ones = np.ones(len(rings), np.float32)
    return Mixture(
        BASIS, templates.astype(np.complex64), shares, np.array([0.6, 0.2, 0.2]), ones, shift_sigma_px
    )


def views(seed, count, energy=60):
    """(count, C) projections of a molecule of 40 atoms, from random directions."""
    rng = np.random.default_rng(seed)
    atoms = rng.normal(0, 3.2, (40, 3))
    places = Rotation.random(count, random_state=seed).as_matrix()[:, :2] @ atoms.T
    y, x = np.indices((BASIS.box, BASIS.box))[..., None, None] - BASIS.box // 2
    images = np.exp(-((x - places[:, 0]) ** 2 + (y - places[:, 1]) ** 2) / 2).sum(axis=3).transpose(2, 0, 1)
    values = BASIS.expand(BASIS.disc.transform(images), np.zeros((count, 2)))
    values -= np.where(BASIS.frequencies == 0, values.mean(axis=0), 0)
    return values * np.float32(np.sqrt(energy * count) / np.linalg.norm(values))


def planted(mixture, count, rng):
    """(count, P) spectra in unit noise, and their true matches."""
    labels = rng.integers(len(mixture.templates), size=count)
    mirrored = rng.random(count) < 0.5
    angles_rad = rng.uniform(-np.pi, np.pi, count)
    origins_px = rng.normal(0, mixture.shift_sigma_px, (count, 2))
    clean = BASIS.evaluate(turned(mixture.templates[labels], mirrored, angles_rad).astype(np.complex64))
    clean *= BASIS.disc.shift_phases(-origins_px, clean.shape[1])
    noise = BASIS.disc.transform(rng.normal(size=(count, BASIS.box, BASIS.box)))[:, : clean.shape[1]]
    return clean + noise, Matches.certain(labels, mirrored, angles_rad, origins_px)
