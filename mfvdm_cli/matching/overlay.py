"""Finding the shift, rotation and mirror that best lay one template on another.

Positions and shifts on a template are complex numbers here, x + iy.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from mfvdm_cli.kernels.compiled import kernel
from mfvdm_cli.matching.cell_weights import step_to_peak
from mfvdm_cli.matching.lattice import choose_lattice_spacing_px, shift_grid
from mfvdm_cli.matching.likelihood import Matcher
from mfvdm_cli.matching.mixture import Mixture
from mfvdm_cli.matching.origin_prior import NO_TAIL, PriorCurve
from mfvdm_cli.parallel import Mapper, map_and_join_blocks, serial_map
from mfvdm_cli.steerable.angles import find_best_angles
from mfvdm_cli.steerable.rotation import compute_cross_spectra

# A thread compares about so many shifted templates at a time with all templates.
_SHIFTED_AT_ONCE = 512


def mirror_positions(positions: np.ndarray, mirrored: np.ndarray) -> np.ndarray:
    """Negate y in those complex positions whose `mirrored` flag is set."""
    return np.where(mirrored, positions.conj(), positions)


def split_into_x_and_y(positions: np.ndarray) -> np.ndarray:
    """Convert (...) complex positions to (..., 2) real x and y."""
    return np.stack([positions.real, positions.imag], axis=-1)


def move_templates(mixture: Mixture, moves_px: np.ndarray) -> Mixture:
    """Move each template by its own of (M,) complex shifts. What leaves the mask is lost."""
    basis = mixture.basis
    spectra = basis.evaluate(mixture.templates)
    return replace(mixture, templates=basis.expand(spectra, split_into_x_and_y(moves_px)))


class Overlays(NamedTuple):
    """For each pair of a moved and a fixed template, the pose that lays the first on the second.

    The conventions are those of an image's pose on its template. All arrays are (pairs,).
    """

    mirrored: np.ndarray
    angles_rad: np.ndarray
    origins_px: np.ndarray  # These are complex.
    correlations: np.ndarray


class OverlaySearch:
    """Compares K of a mixture's M templates, each moved to S shifts on a grid, with all M templates.

    It reuses the matching of images, with the K moved templates in the place of the images.
    """

    def __init__(
        self, mixture: Mixture, moved: np.ndarray, reach_px: float, mapper: Mapper = serial_map
    ) -> None:
        """Correlate the templates numbered in (K,) `moved`, shifted by up to `reach_px`, with all."""
        basis = mixture.basis
        wide_prior = replace(mixture, shift_sigma_px=reach_px, shift_freedoms=NO_TAIL)
        spacing_px = choose_lattice_spacing_px(basis.box, basis.band)
        self._matcher = Matcher(wide_prior, spacing_px, at_peaks=False, mapper=mapper)
        self._moved = moved
        self._norms = np.linalg.norm(mixture.templates, axis=1) + 1e-6
        self.shifts_px = shift_grid(reach_px, self._matcher.spacing_px)

        spectra = basis.evaluate(mixture.templates[moved])

        def correlate(block: slice) -> tuple[np.ndarray, np.ndarray]:
            no_shifts_px = np.zeros((len(spectra[block]), 2), np.float32)
            shifted = basis.expand_shifted(spectra[block], no_shifts_px, self.shifts_px)
            shifted = shifted.reshape(-1, len(basis.frequencies))
            products = self._matcher.search.best_products(shifted)
            products = products.reshape(-1, len(self.shifts_px), 2, len(self._norms))
            return shifted, products / self._norms / self._norms[moved[block], None, None, None]

        # The (K, S, 2, M) correlations are at the best rotation. The third axis is plain, then mirrored.
        block_size = max(_SHIFTED_AT_ONCE // len(self.shifts_px), 1)
        self._shifted, self.correlations = map_and_join_blocks(mapper, correlate, len(moved), block_size)

    def find_overlays(self, moved: np.ndarray, fixed: np.ndarray) -> Overlays:
        """Find the exact pose of each pair, starting from its best shift on the grid.

        Both arrays are (pairs,). `moved` counts among the K moved templates, and `fixed` among all M.
        """
        by_pair = self.correlations[moved, :, :, fixed].reshape(len(moved), -1)
        best_shifts, mirrors = np.divmod(by_pair.argmax(axis=1), 2)
        mirrored = mirrors == 1
        matcher = self._matcher
        frequencies = matcher.mixture.basis.frequencies
        shifted = self._shifted
        rows = moved * len(self.shifts_px) + best_shifts
        angles_rad, products = find_best_angles(
            compute_cross_spectra(shifted, matcher.mixture.templates, frequencies, rows, fixed, mirrored)
        )

        derivatives = matcher.derivatives.reshape(-1, len(frequencies))
        derivative_rows = 2 * fixed[:, None] + np.arange(2)
        origins_px = self.shifts_px[best_shifts] @ [1, 1j]
        _step_to_peaks(
            compute_cross_spectra(
                shifted, derivatives, frequencies, rows[:, None], derivative_rows, mirrored[:, None]
            ).view(np.float32),
            mirrored,
            angles_rad,
            (products / self._norms[fixed] ** 2).astype(np.float32),
            matcher.curvatures[fixed],
            matcher.mixture.origin_prior.curve,
            np.float32(matcher.spacing_px),
            origins_px,
        )
        correlations = products / self._norms[fixed] / self._norms[self._moved[moved]]
        return Overlays(mirrored, angles_rad, origins_px, correlations)


@kernel
def _step_to_peaks(
    series: np.ndarray,
    mirrored: np.ndarray,
    angles_rad: np.ndarray,
    contrasts: np.ndarray,
    curvatures: np.ndarray,
    prior: PriorCurve,
    longest_px: np.float32,
    origins_px: np.ndarray,
) -> None:
    """Add to each complex origin its `step_to_peak`. Every array has one row for each pair."""
    for pair in range(len(series)):
        origins_px[pair] += step_to_peak(
            series[pair],
            mirrored[pair],
            angles_rad[pair],
            contrasts[pair],
            curvatures[pair],
            prior,
            origins_px[pair],
            longest_px,
        )
