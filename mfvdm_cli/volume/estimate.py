"""Estimating maps from the back-projected residuals of two half sets.

The Fourier shell correlation (FSC) between the half maps sets their Wiener filter. See "Refinement" in
docs/maps.md.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from mfvdm_cli.volume.backprojection import BackProjectedResidual, ProjectionOperator, mask_with_sphere
from mfvdm_cli.volume.regridding import regrid_map
from mfvdm_cli.volume.shells import compute_fsc, find_resolved_shells

# This share of its shell's mean weight is added to each Fourier term's weight. A term that hardly any image
# has measured then fades instead of blowing up.
_WEIGHT_FLOOR = 0.03
# The filter fades to zero over this many shells past the resolution, where any correlation comes by chance.
_FADE_SHELLS = 3
# An FSC is capped here, so that the signal-to-noise ratio that it implies stays finite.
_MAX_FSC = 0.999


@dataclass(frozen=True)
class Maps:
    """M maps of one size, each in the forms that refinement and the output need."""

    references: np.ndarray  # (M, 2, size, size, size) the filtered maps that each half set is matched to
    halves: np.ndarray  # (M, 2, size, size, size) the half maps, neither filtered nor masked
    wholes: np.ndarray  # (M, size, size, size) the filtered maps from both half sets
    correlations: np.ndarray  # (M, size // 2 + 1) the FSC between the half maps

    @classmethod
    def from_volumes(cls, volumes: np.ndarray, band: int) -> "Maps":
        """Start both half sets from the same (M, size, size, size) maps, which are trusted below a shell.

        There is no measured FSC yet, so it is set to 0.5 below `band`, and to 0 from there on.
        """
        pairs = np.stack([volumes, volumes], axis=1)
        shells = np.arange(volumes.shape[-1] // 2 + 1)
        assumed_fsc = np.where(shells < band, 0.5, 0)
        return cls(pairs, pairs, volumes, np.tile(assumed_fsc, (len(volumes), 1)))

    def take(self, labels: np.ndarray) -> "Maps":
        """Return the maps that have these numbers, in that order."""
        return Maps(
            self.references[labels], self.halves[labels], self.wholes[labels], self.correlations[labels]
        )

    def add_differences(self, differences: np.ndarray) -> "Maps":
        """Make M maps from this single map, by adding each of M difference maps of any size to it."""
        size = self.wholes.shape[-1]
        differences = np.array([regrid_map(difference, size) for difference in differences])
        return Maps(
            references=self.references + differences[:, None],
            halves=self.halves + differences[:, None],
            wholes=self.wholes + differences,
            correlations=np.repeat(self.correlations, len(differences), axis=0),
        )

    @property
    def information(self) -> float:
        """The sum of log(1 + SNR) over the maps' resolved Fourier terms, up to a constant factor."""
        shells = np.arange(self.correlations.shape[1])
        is_resolved = shells <= find_resolved_shells(self.correlations)[:, None]
        # The SNR of a half map is FSC / (1 - FSC), and a shell's terms grow in number as its radius squared.
        information_per_term = -np.log1p(-np.clip(self.correlations, 0, _MAX_FSC))
        return float(np.sum(information_per_term * is_resolved * shells**2))


class _FilteredMap(NamedTuple):
    """The masked Wiener estimates of one map."""

    halves: np.ndarray  # (2, size, size, size) from each half set alone
    whole: np.ndarray  # (size, size, size) from both
    fsc: np.ndarray  # (size // 2 + 1,)


def solve_maps(
    operator: ProjectionOperator,
    references: np.ndarray,
    back_projections: Sequence[Sequence[BackProjectedResidual]],
) -> Maps:
    """Correct the references by their back-projected residuals, and filter the result.

    `references` holds the (M, 2, ...) maps that the half sets were matched to, and `back_projections` is
    indexed in the same way, by map and then by half set.
    """
    map_count = len(references)
    halves = np.empty((map_count, 2, operator.size, operator.size, operator.size), np.float32)
    masked_halves = np.empty_like(halves)
    relative_weights = np.empty((map_count, 2, *operator.shell_radii.shape), np.float32)
    for label, half in np.ndindex(map_count, 2):
        residual, weights = back_projections[label][half]
        shell_weights = operator.average_in_shells(weights)
        weighted_spectrum = operator.to_spectrum(references[label, half]) * weights + residual
        halves[label, half] = operator.to_volume(
            weighted_spectrum / (weights + _WEIGHT_FLOOR * shell_weights)
        )
        masked_halves[label, half] = mask_with_sphere(halves[label, half], operator.radius)
        relative_weights[label, half] = weights / shell_weights

    filtered = [
        _apply_wiener_filter(operator, masked_halves[label], relative_weights[label])
        for label in range(map_count)
    ]
    if map_count == 1:
        new_references = np.array([filtered[0].halves])
    else:
        shares = _measure_map_shares(back_projections)
        new_references = _pool_references(operator, masked_halves, relative_weights, shares)
    wholes = np.array([estimate.whole for estimate in filtered])
    correlations = np.array([estimate.fsc for estimate in filtered])
    return Maps(new_references, halves, wholes, correlations)


def _estimate_snr(operator: ProjectionOperator, fsc: np.ndarray) -> np.ndarray:
    """Return the signal-to-noise ratio of a half map, FSC / (1 - FSC), at each term of the padded grid."""
    shells = np.arange(len(fsc))
    fading = np.clip(1 - (shells - find_resolved_shells(fsc)) / _FADE_SHELLS, 0, 1)
    trusted_fsc = np.clip(fsc, 0, _MAX_FSC) * fading
    signal_shares = np.interp(operator.shell_radii, shells, trusted_fsc).astype(np.float32)
    return signal_shares / (1 - signal_shares)


def _apply_wiener_filter(
    operator: ProjectionOperator, masked_halves: np.ndarray, relative_weights: np.ndarray
) -> _FilteredMap:
    """Filter two masked half maps by their FSC, each alone and both together.

    `relative_weights` holds, for each half, every Fourier term's weight over the mean weight of its shell.
    A direction that few views have measured is therefore filtered more strongly.
    """
    fsc = compute_fsc(masked_halves[0], masked_halves[1])
    fsc[operator.basis.band + 1 :] = 0
    snrs = _estimate_snr(operator, fsc) * relative_weights
    spectra = np.array([operator.to_spectrum(half) for half in masked_halves])
    half_spectra = spectra * snrs / (snrs + 1)
    whole_spectrum = np.sum(spectra * snrs, axis=0) / (snrs.sum(axis=0) + 1)
    halves = [mask_with_sphere(operator.to_volume(spectrum), operator.radius) for spectrum in half_spectra]
    whole = mask_with_sphere(operator.to_volume(whole_spectrum), operator.radius)
    return _FilteredMap(np.array(halves), whole, fsc)


def _measure_map_shares(back_projections: Sequence[Sequence[BackProjectedResidual]]) -> np.ndarray:
    """Return each map's (M,) share of all the back-projected weight."""
    totals = [first.weights.sum() + second.weights.sum() for first, second in back_projections]
    weights = np.array(totals) + 1e-30
    return (weights / weights.sum()).astype(np.float32)


def _pool_references(
    operator: ProjectionOperator, masked_halves: np.ndarray, relative_weights: np.ndarray, shares: np.ndarray
) -> np.ndarray:
    """Make (M, 2, ...) references that differ only where the half sets confirm a difference.

    States share most of their detail. Where only noise told their references apart, that noise would sort
    the images. So each reference is the filtered mean of all maps, plus its own difference from that mean,
    which is filtered by the difference's own FSC. See "Several maps" in docs/maps.md.
    """
    mean_halves = np.tensordot(shares, masked_halves, 1)
    mean_weights = np.tensordot(shares, relative_weights, 1)
    common = _apply_wiener_filter(operator, mean_halves, mean_weights).halves
    differences = [
        _apply_wiener_filter(operator, halves - mean_halves, weights).halves
        for halves, weights in zip(masked_halves, relative_weights, strict=True)
    ]
    return common + np.array(differences)
