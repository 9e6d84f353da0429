"""Steerable bases: Fourier-Bessel functions on a disc, and mixtures of them within each frequency."""

from dataclasses import dataclass, field
from functools import cached_property, lru_cache
from typing import Any
from uuid import UUID, uuid4

import numpy as np
from scipy import fft, special

from mfvdm_cli.imaging.fourier import HalfDisc, half_disc, power
from mfvdm_cli.steerable.expansion import Expander

_TABLE_STEP = 0.04
_KEPT_SUBSETS = 8  # of all bases together


@dataclass(frozen=True)
class Basis:
    """C orthonormal complex functions; see `rotation` for how their coefficients behave.

    The spectrum of a function of even k is real and that of odd k imaginary. The even frequencies come first.
    """

    box: int
    frequencies: np.ndarray  # (C,) int
    functions: np.ndarray  # (P, C) complex64: the spectrum's real (even k) or imaginary part to coefficients
    radius_px: float  # beyond which they vanish
    _name: UUID = field(default_factory=uuid4, init=False, repr=False, compare=False)

    def __reduce__(self) -> tuple[Any, ...]:
        """Workers get no caches, but keep their own while the same basis comes again."""
        return _received, (self._name, self.box, self.frequencies, self.functions, self.radius_px)

    @property
    def disc(self) -> HalfDisc:
        return half_disc(self.box)

    @property
    def freedoms(self) -> np.ndarray:
        """(C,) each coefficient's degrees of freedom, which is also its power under unit white noise."""
        return np.where(self.frequencies > 0, 2, 1).astype(np.float32)

    @cached_property
    def ring_shares(self) -> np.ndarray:
        """(rings, C) how each function's energy is spread over the Fourier rings."""
        energy = self.disc.ring_sums(power(self.functions).T).T
        return energy / energy.sum(axis=0)

    @cached_property
    def smoother(self) -> np.ndarray:
        """(C, C) averages a value over functions of similar radial and angular frequency."""
        rings = np.arange(len(self.ring_shares)) @ self.ring_shares
        ring_gaps = (rings[:, None] - rings) / (0.5 + rings[:, None] / 16)
        frequency_gaps = (self.frequencies[:, None] - self.frequencies) / (1 + rings[:, None] / 4)
        near = np.exp(-(ring_gaps**2 + frequency_gaps**2) / 2).astype(np.float32)
        near[near < 1e-6] = 0
        return near / near.sum(axis=1, keepdims=True)

    def leading(self, strengths: np.ndarray, share: float, most: int) -> tuple["Basis", np.ndarray]:
        """The fewest functions (up to `most`) with a share of (C,) signal variances; and their columns."""
        order = np.argsort(-strengths, kind="stable")
        worth = self.freedoms * np.clip(strengths, 0, 1) + 1e-9  # an SNR above 1 adds little
        running = np.cumsum(worth[order])
        kept = np.sort(order[: min(int(np.searchsorted(running, share * running[-1])) + 1, most)])
        tails = np.cumsum(self.ring_shares[::-1, kept] @ worth[kept])[::-1]
        return self.within(int(np.count_nonzero(tails > 0.005 * tails[0])) + 1, kept)

    def within(self, band: int, columns: np.ndarray | None = None) -> tuple["Basis", np.ndarray]:
        """The functions (of sorted `columns`) within `band` rings, cut off there; and their columns."""
        columns = np.arange(len(self.frequencies)) if columns is None else columns
        shares = self.ring_shares[: band + 1, columns].sum(axis=0)
        kept = columns[shares >= min(0.9, shares.max())]
        holder = _subset_holder(self._name, band, kept.tobytes())
        if not holder:
            functions = np.take(self.functions[: self.disc.size_to(band + 0.499)], kept, axis=1)
            holder.append(Basis(self.box, self.frequencies[kept], functions, self.radius_px))
        return holder[0], kept

    @property
    def band(self) -> int:
        """The last ring that the functions reach."""
        return int(self.disc.rings[len(self.functions) - 1])

    @property
    def _even_count(self) -> int:
        return int(np.count_nonzero(self.frequencies % 2 == 0))

    @cached_property
    def _expander(self) -> Expander:
        return Expander(self.disc, self.functions, self.frequencies, self.radius_px)

    def expand(
        self, spectra: np.ndarray, origins_px: np.ndarray, images: np.ndarray | None = None
    ) -> np.ndarray:
        """(n, C) coefficients of spectra moved by (n, 2) origins: each in turn, or the (n,) `images`."""
        return self._expander(spectra, np.arange(len(spectra)) if images is None else images, origins_px)

    def expand_shifted(
        self, spectra: np.ndarray, origins_px: np.ndarray, shifts_px: np.ndarray
    ) -> np.ndarray:
        """(n, S, C) coefficients of spectra moved by their origins and then by each of (S, 2) shifts."""
        images = np.repeat(np.arange(len(spectra)), len(shifts_px))
        places_px = origins_px[:, None] + shifts_px
        shape = len(spectra), len(shifts_px), len(self.frequencies)
        return self.expand(spectra, places_px.reshape(-1, 2), images).reshape(shape)

    def evaluate(self, coefficients: np.ndarray) -> np.ndarray:
        """(n, P) spectra of (n, C) coefficients."""
        values = np.ascontiguousarray(coefficients).view(np.float32)
        matrix = self.functions.view(np.float32)
        spectra = np.empty((len(values), len(matrix)), np.complex64)
        halves = slice(2 * self._even_count), slice(2 * self._even_count, None)
        spectra.real, spectra.imag = (values[:, half] @ matrix[:, half].T for half in halves)
        return spectra


@lru_cache(maxsize=_KEPT_SUBSETS)
def _subset_holder(parent: UUID, band: int, columns: bytes) -> list[Basis]:
    """Return the list that holds this subset of a basis; it is empty until the subset is made.

    Every fold of every pass asks for the same few subsets, but each fit chooses other columns. So only the
    latest are kept. The parent is given by its name, so that the cache does not keep it alive.
    """
    return []


@lru_cache(maxsize=4)
def _holder(name: UUID) -> dict[UUID, Basis]:
    return {}


def _received(name: UUID, *parts: Any) -> Basis:
    return _holder(name).setdefault(name, Basis(*parts))


@lru_cache(maxsize=1)
def _bessel_table(reach: int) -> np.ndarray:
    """(X, reach) J_k(x) at even steps of x up to `reach`: the Fourier series of exp(i x sin t)."""
    x = np.arange(0, reach + 0.1, _TABLE_STEP)
    t = np.linspace(0, 2 * np.pi, 2 * reach + 64, endpoint=False)
    phases = np.outer(x, np.sin(t)).astype(np.float32)
    # With cos + sin in place of exp, the even orders come out real and the odd ones imaginary.
    series = fft.rfft(np.cos(phases) + np.sin(phases))[:, :reach] / len(t)
    return np.asfortranarray(series.real - series.imag, np.float64)


def _table_places(x: np.ndarray, length: int) -> tuple[np.ndarray, np.ndarray]:
    """The table row below each x, and the fraction to the next. `np.interp` would redo this each order."""
    rows = np.minimum(x / _TABLE_STEP, length - 2).astype(np.intp)
    return rows, x / _TABLE_STEP - rows


def _looked_up(values: np.ndarray, rows: np.ndarray, fractions: np.ndarray) -> np.ndarray:
    return values[rows] + np.diff(values)[rows] * fractions


@lru_cache(maxsize=256)
def _bessel_zeros(k: int, reach: int) -> np.ndarray:
    return special.jn_zeros(k, max(int((reach - k) / np.pi), 0) + 1)


@lru_cache(maxsize=3)
def fourier_bessel(box: int, radius_px: float, band: float) -> Basis:
    """All J_k(z r / radius) exp(i k theta) that vanish on the disc's edge, up to `band` cycles per box."""
    disc = half_disc(box)
    reach = int(np.pi * box / 2) + 1
    largest_zero = max(2 * np.pi * min(band, disc.ring_count - 2) * radius_px / box, 5.2)
    orders = [*range(0, int(largest_zero), 2), *range(1, int(largest_zero), 2)]
    pairs = [(k, zero) for k in orders for zero in _bessel_zeros(k, reach) if zero <= largest_zero]
    frequencies = np.array([k for k, _ in pairs])
    zeros = np.array([zero for _, zero in pairs])

    # The Hankel transform of each function, by Gauss-Legendre quadrature on the radius.
    size = disc.size_to(band + box / radius_px)  # the hard edge spreads each function a little past its band
    radii, ring_of = np.unique(disc.radii[:size], return_inverse=True)
    nodes, weights = np.polynomial.legendre.leggauss(reach // 2 + 8)
    nodes, weights = (nodes + 1) / 2, weights * (nodes + 1)
    table = _bessel_table(reach)
    on_rings = _table_places(np.outer(2 * np.pi * radii * radius_px / box, nodes), len(table))
    functions = np.empty((size, len(pairs)), np.complex64)
    theta = np.arctan2(disc.ky[:size], disc.kx[:size])
    for k in np.unique(frequencies):
        columns = slice(*np.flatnonzero(frequencies == k)[[0, -1]] + [0, 1])
        inside = _looked_up(table[:, k], *_table_places(np.outer(nodes, zeros[columns]), len(table)))
        outside = _looked_up(table[:, k], *on_rings)
        profiles = (outside * weights @ inside)[ring_of]
        profiles[0] /= np.sqrt(2)  # k = 0 has no partner at -k
        values, vectors = np.linalg.eigh(profiles.T @ profiles)
        profiles = profiles @ (vectors / np.sqrt(values)) @ vectors.T  # orthonormal on this very grid
        turns = (np.sqrt(2) if k else 1) * np.exp(-1j * k * theta)
        functions[:, columns] = profiles.astype(np.float32) * turns.astype(np.complex64)[:, None]
    return Basis(box, frequencies, functions, radius_px)
