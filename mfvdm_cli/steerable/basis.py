"""Steerable bases: Fourier-Bessel functions on a disc, and their combinations such as principal components.

Each function has one *angular frequency* k: it varies as exp(i k theta) around the centre. Rotating an image
therefore multiplies each coefficient by a phase, and mirroring it conjugates them. `rotation.py` gives the
conventions. See "The images" in docs/method.md.

A *ring* is a shell of Fourier space at a whole number of cycles per box, and a *band* is the last ring in
use.
"""

from dataclasses import dataclass, field
from functools import cached_property, lru_cache
from typing import Any
from uuid import UUID, uuid4

import numpy as np
from scipy import fft, special

from mfvdm_cli.imaging.fourier import HalfDisc, compute_power, get_half_disc
from mfvdm_cli.kernels.compiled import kernel
from mfvdm_cli.steerable.expansion import Expander

_BESSEL_TABLE_STEP = 0.04  # J_k(x) is tabulated at these steps of x, and interpolated linearly between them.
# However narrow the band, the basis reaches the first zero of J_2 (5.14), so that it has k = 0, 1 and 2.
_MIN_LARGEST_ZERO = 5.2
_CACHED_SUBSETS = 8  # So many subsets are kept for reuse, of all bases together.
_MIN_SHARE_IN_BAND = 0.9  # A function belongs to a band if this share of its energy lies within it.
# `Basis.leading` ends its band one or two rings after the point beyond which only this share of the signal
# lies.
_NEGLIGIBLE_SIGNAL_SHARE = 0.005


@dataclass(frozen=True)
class Basis:
    """C orthonormal complex functions, tabulated at the first P points of the box's Fourier half disc.

    A function of even k reads only the real part of an image's spectrum, and one of odd k only the imaginary
    part. Functions of the same k are adjacent, and all even k come before the odd ones.
    """

    box: int
    frequencies: np.ndarray  # (C,) int: the angular frequency k of each function.
    # (P, C) complex64. A coefficient is the product of its column with the spectrum's real or imaginary part.
    functions: np.ndarray
    radius_px: float  # The functions vanish beyond this distance from the centre of the image.
    _identity: UUID = field(default_factory=uuid4, init=False, repr=False, compare=False)

    def __reduce__(self) -> tuple[Any, ...]:
        """Pickle the basis without its cached tables. A worker that gets it again reuses its own."""
        return _unpickle_basis, (self._identity, self.box, self.frequencies, self.functions, self.radius_px)

    @property
    def disc(self) -> HalfDisc:
        """The points of Fourier space at which spectra of this box are stored."""
        return get_half_disc(self.box)

    @cached_property
    def freedoms(self) -> np.ndarray:
        """The (C,) degrees of freedom of the coefficients: 1 for k = 0, which is real, and 2 for the others.

        This is also each coefficient's mean power under white noise of unit variance.
        """
        return np.where(self.frequencies > 0, 2, 1).astype(np.float32)

    @cached_property
    def ring_shares(self) -> np.ndarray:
        """The (rings, C) share of each function's energy that lies in each Fourier ring."""
        energies = self.disc.ring_sums(compute_power(self.functions).T).T
        return energies / energies.sum(axis=0)

    @cached_property
    def smoother(self) -> np.ndarray:
        """A (C, C) matrix that averages a value over the functions of similar radial and angular frequency.

        `smoother @ values` steadies a noisy estimate for each function, such as its signal variance. The
        Gaussian window widens with the radial frequency.
        """
        mean_rings = np.arange(len(self.ring_shares)) @ self.ring_shares
        ring_widths = 0.5 + mean_rings[:, None] / 16
        frequency_widths = 1 + mean_rings[:, None] / 4
        ring_gaps = (mean_rings[:, None] - mean_rings) / ring_widths
        frequency_gaps = (self.frequencies[:, None] - self.frequencies) / frequency_widths
        weights = np.exp(-(ring_gaps**2 + frequency_gaps**2) / 2).astype(np.float32)
        weights[weights < 1e-6] = 0
        return weights / weights.sum(axis=1, keepdims=True)

    def leading(self, strengths: np.ndarray, share: float, most: int) -> tuple["Basis", np.ndarray]:
        """Select the fewest functions that hold `share` of the signal, but no more than `most`.

        `strengths` is the (C,) signal variance of each function, over that of the noise. Returns the smaller
        basis, cut off where its signal ends, and the columns of this basis that it has.
        """
        strongest_first = np.argsort(-strengths, kind="stable")
        # A signal-to-noise ratio above 1 adds little, so it counts as 1.
        signal = self.freedoms * np.clip(strengths, 0, 1) + 1e-9
        cumulative_signal = np.cumsum(signal[strongest_first])
        needed_count = int(np.searchsorted(cumulative_signal, share * cumulative_signal[-1])) + 1
        columns = np.sort(strongest_first[: min(needed_count, most)])
        signal_from_ring_on = np.cumsum(self.ring_shares[::-1, columns] @ signal[columns])[::-1]
        has_signal = signal_from_ring_on > _NEGLIGIBLE_SIGNAL_SHARE * signal_from_ring_on[0]
        band = int(np.count_nonzero(has_signal)) + 1
        return self.within(band, columns)

    def within(self, band: int, columns: np.ndarray | None = None) -> tuple["Basis", np.ndarray]:
        """Select the functions that lie within the Fourier ring `band`, and cut them off at that ring.

        If sorted `columns` are given, only those functions are considered. The one that lies best within the
        band is always kept. Returns the smaller basis, and the columns of this basis that it has.
        """
        if columns is None:
            columns = np.arange(len(self.frequencies))
        shares_in_band = self.ring_shares[: band + 1, columns].sum(axis=0)
        kept = columns[shares_in_band >= min(_MIN_SHARE_IN_BAND, shares_in_band.max())]
        cached = _get_subset_slot(self._identity, band, kept.tobytes())
        if not cached:
            point_count = self.disc.size_to(band + 0.499)  # A ring holds the radii that round to it.
            functions = np.take(self.functions[:point_count], kept, axis=1)
            cached.append(Basis(self.box, self.frequencies[kept], functions, self.radius_px))
        return cached[0], kept

    @property
    def band(self) -> int:
        """The last Fourier ring that the functions reach."""
        return int(self.disc.rings[len(self.functions) - 1])

    @cached_property
    def _expander(self) -> Expander:
        return Expander(self.disc, self.functions, self.frequencies, self.radius_px)

    def expand(
        self, spectra: np.ndarray, origins_px: np.ndarray, images: np.ndarray | None = None
    ) -> np.ndarray:
        """Compute the (n, C) coefficients of spectra, each shifted by its row of the (n, 2) origins.

        By default there is one origin for each spectrum. Otherwise, the (n,) `images` say which spectrum each
        origin belongs to, so that one spectrum can be expanded at several.
        """
        if images is None:
            images = np.arange(len(spectra))
        return self._expander(spectra, images, origins_px)

    def expand_shifted(
        self, spectra: np.ndarray, origins_px: np.ndarray, shifts_px: np.ndarray
    ) -> np.ndarray:
        """Compute the (n, S, C) coefficients of n spectra, at (n, 2) origins plus (S, 2) shifts."""
        images = np.repeat(np.arange(len(spectra)), len(shifts_px))
        shifted_origins_px = origins_px[:, None] + shifts_px
        coefficients = self.expand(spectra, shifted_origins_px.reshape(-1, 2), images)
        return coefficients.reshape(len(spectra), len(shifts_px), len(self.frequencies))

    def evaluate(self, coefficients: np.ndarray) -> np.ndarray:
        """Compute the (n, P) spectra of the images that have these (n, C) complex64 coefficients."""
        upper_points, lower_points, real_parts, imaginary_parts = self._upper_functions
        even = slice(np.count_nonzero(self.frequencies % 2 == 0))
        odd = slice(even.stop, None)
        cosines = np.ascontiguousarray(coefficients.real, np.float32)
        sines = np.ascontiguousarray(coefficients.imag, np.float32)
        terms = np.empty((4, len(coefficients), len(upper_points)), np.float32)
        np.matmul(cosines[:, even], real_parts[even], out=terms[0])
        np.matmul(sines[:, even], imaginary_parts[even], out=terms[1])
        np.matmul(cosines[:, odd], real_parts[odd], out=terms[2])
        np.matmul(sines[:, odd], imaginary_parts[odd], out=terms[3])
        spectra = np.empty((len(coefficients), len(self.functions)), np.complex64)
        _unfold_spectra(terms, upper_points, lower_points, spectra.view(np.float32))
        return spectra

    @cached_property
    def _upper_functions(self) -> tuple[np.ndarray, ...]:
        """The (H,) points with ky >= 0, their reflections, and the (C, H) parts of the functions there.

        Reflecting a point across the x axis conjugates every function, which halves the work of `evaluate`.
        A point whose reflection is not in the half disc stands for that too.
        """
        size = len(self.functions)
        kx = self.disc.kx[:size]
        ky = self.disc.ky[:size]
        upper_points = np.flatnonzero(ky >= 0)
        reflections = np.full((self.box, self.box), -1)
        reflections[-ky, kx] = np.arange(size)
        lower_points = reflections[ky, kx][upper_points]
        lower_points = np.where(lower_points < 0, upper_points, lower_points)
        upper = self.functions[upper_points].T
        real_parts = np.ascontiguousarray(upper.real)
        imaginary_parts = np.ascontiguousarray(upper.imag)
        return upper_points.astype(np.uint32), lower_points.astype(np.uint32), real_parts, imaginary_parts


@kernel
def _unfold_spectra(
    terms: np.ndarray, upper_points: np.ndarray, lower_points: np.ndarray, spectra: np.ndarray
) -> None:
    """Fill (n, 2 P) float spectra from the (4, n, H) cosine and sine terms of their real and imaginary parts.

    The sine terms change sign below the x axis. The upper point is written last, since it may be both.
    """
    for image in range(len(spectra)):
        for part in range(2):
            values = spectra[image, part:]
            cosine_terms = terms[2 * part, image]
            sine_terms = terms[2 * part + 1, image]
            for point in range(len(upper_points)):
                values[np.uint32(2 * lower_points[point])] = cosine_terms[point] - sine_terms[point]
                values[np.uint32(2 * upper_points[point])] = cosine_terms[point] + sine_terms[point]


@lru_cache(maxsize=_CACHED_SUBSETS)
def _get_subset_slot(parent: UUID, band: int, columns: bytes) -> list[Basis]:
    """Return the list that holds this subset of a basis. It is empty until the subset is made.

    Every fold of every pass asks for the same few subsets, but each fit chooses other columns. So only the
    latest are kept. The parent is given by its identity, so that the cache does not keep it alive.
    """
    return []


@lru_cache(maxsize=4)
def _get_received_slot(identity: UUID) -> dict[UUID, Basis]:
    """Return the dict in which a worker keeps the basis of this identity. Only the latest few are kept."""
    return {}


def _unpickle_basis(identity: UUID, *fields: Any) -> Basis:
    """Return this process's copy of a basis that was sent to it, making it from `fields` at first."""
    return _get_received_slot(identity).setdefault(identity, Basis(*fields))


@lru_cache(maxsize=3)
def build_fourier_bessel_basis(box: int, radius_px: float, band: float) -> Basis:
    """Build the Fourier-Bessel basis on a disc of `radius_px`, up to `band` cycles per box.

    Its functions are J_k(z r / radius) exp(i k theta), where z is a zero of the Bessel function J_k, so that
    they vanish at the edge of the disc.
    """
    disc = get_half_disc(box)
    max_argument = int(np.pi * box / 2) + 1  # This is 2 pi times the Nyquist frequency times half the box.
    largest_zero = max(2 * np.pi * min(band, disc.ring_count - 2) * radius_px / box, _MIN_LARGEST_ZERO)
    frequencies, zeros = _list_functions(largest_zero, max_argument)

    # The hard edge of the disc spreads each function's spectrum a little past its band.
    point_count = disc.size_to(band + box / radius_px)
    distinct_radii, radius_index = np.unique(disc.radii[:point_count], return_inverse=True)
    theta = np.arctan2(disc.ky[:point_count], disc.kx[:point_count])

    # A function's radial profile in Fourier space is its Hankel transform: the integral over r of the
    # function times J_k(2 pi frequency r) r. It is found by Gauss-Legendre quadrature, with r as a share of
    # the radius.
    legendre_nodes, legendre_weights = np.polynomial.legendre.leggauss(max_argument // 2 + 8)
    r = (legendre_nodes + 1) / 2
    weights = legendre_weights * (legendre_nodes + 1)
    table = _tabulate_bessel(max_argument)
    hankel_places = _locate_in_table(np.outer(2 * np.pi * distinct_radii * radius_px / box, r), len(table))

    functions = np.empty((point_count, len(frequencies)), np.complex64)
    for k in np.unique(frequencies):
        own_columns = np.flatnonzero(frequencies == k)
        columns = slice(own_columns[0], own_columns[-1] + 1)
        real_space_profiles = _interpolate(
            table[:, k], _locate_in_table(np.outer(r, zeros[columns]), len(table))
        )
        hankel_kernel = _interpolate(table[:, k], hankel_places)
        profiles = ((hankel_kernel * weights) @ real_space_profiles)[radius_index]
        profiles[0] /= np.sqrt(2)  # Every point of the half disc stands for two, except the origin.
        profiles = _orthonormalize(profiles)
        scale = np.sqrt(2) if k else 1  # A function of k > 0 also stands for that of -k.
        wave = scale * np.exp(-1j * k * theta)
        functions[:, columns] = profiles.astype(np.float32) * wave.astype(np.complex64)[:, None]
    return Basis(box, frequencies, functions, radius_px)


def _list_functions(largest_zero: float, max_argument: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the k and the zero z of every function with z up to `largest_zero`, the even k first."""
    even_orders = range(0, int(largest_zero), 2)
    odd_orders = range(1, int(largest_zero), 2)
    frequencies = []
    zeros = []
    for k in [*even_orders, *odd_orders]:
        for zero in _find_bessel_zeros(k, max_argument):
            if zero <= largest_zero:
                frequencies.append(k)
                zeros.append(zero)
    return np.array(frequencies), np.array(zeros)


def _orthonormalize(profiles: np.ndarray) -> np.ndarray:
    """Make the columns exactly orthonormal on the grid of Fourier space, with the least change to them."""
    values, vectors = np.linalg.eigh(profiles.T @ profiles)
    return profiles @ (vectors / np.sqrt(values)) @ vectors.T


@lru_cache(maxsize=256)
def _find_bessel_zeros(k: int, max_argument: int) -> np.ndarray:
    """Return the first zeros of J_k, with all that lie below `max_argument` among them."""
    zero_count = max(int((max_argument - k) / np.pi), 0) + 1  # They lie above k, and about pi apart.
    return special.jn_zeros(k, zero_count)


@lru_cache(maxsize=1)
def _tabulate_bessel(max_argument: int) -> np.ndarray:
    """Tabulate J_k(x), with a row for each step of x and a column for each k, both up to `max_argument`.

    The J_k(x) are the Fourier coefficients of exp(i x sin t), so one FFT gives all orders.
    """
    x = np.arange(0, max_argument + 0.1, _BESSEL_TABLE_STEP)
    t = np.linspace(0, 2 * np.pi, 2 * max_argument + 64, endpoint=False)
    phases = np.outer(x, np.sin(t)).astype(np.float32)
    # With cos + sin in place of exp, the even orders come out real and the odd ones imaginary.
    series = fft.rfft(np.cos(phases) + np.sin(phases))[:, :max_argument] / len(t)
    return np.asfortranarray(series.real - series.imag, np.float64)


def _locate_in_table(x: np.ndarray, row_count: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the row of the Bessel table below each x, and the fraction of the way to the next row.

    These are the same for every order, whereas `np.interp` would search for them again each time.
    """
    positions = x / _BESSEL_TABLE_STEP
    rows = np.minimum(positions, row_count - 2).astype(np.intp)
    return rows, positions - rows


def _interpolate(values: np.ndarray, places: tuple[np.ndarray, np.ndarray]) -> np.ndarray:
    """Interpolate one column of the Bessel table linearly, at `places` from `_locate_in_table`."""
    rows, fractions = places
    return values[rows] + np.diff(values)[rows] * fractions
