"""Maps from the back-projected residuals of two half sets, Wiener-filtered by their shell correlation."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from mfvdm_cli.volume.backprojection import BackProjectedResidual, ProjectionOperator, in_sphere
from mfvdm_cli.volume.regridding import regridded
from mfvdm_cli.volume.shells import resolved_shells, shell_correlations

_FLOOR = 0.03  # of a shell's mean weight; what hardly any image has seen fades instead of blowing up
_FADE_SHELLS = 3  # past the resolution, where what correlation there is comes by chance


@dataclass(frozen=True)
class Maps:
    """M maps, all of one size."""

    references: np.ndarray  # (M, 2, size, size, size) each from one half, filtered, to match that half to
    halves: np.ndarray  # (M, 2, size, size, size) neither filtered nor masked
    wholes: np.ndarray  # (M, size, size, size) from both halves, filtered
    correlations: np.ndarray  # (M, size // 2 + 1) between the halves

    @classmethod
    def given(cls, volumes: np.ndarray, band: int) -> "Maps":
        """(M, size, size, size) that are taken on trust up to a shell."""
        pairs = np.stack([volumes] * 2, axis=1)
        shells = np.arange(volumes.shape[-1] // 2 + 1)
        return cls(pairs, pairs, volumes, np.tile(np.where(shells < band, 0.5, 0), (len(volumes), 1)))

    def changed(self, changes: np.ndarray) -> "Maps":
        """One map, plus each of M changes of any size."""
        changes = np.array([regridded(change, self.wholes.shape[-1]) for change in changes])
        pairs = changes[:, None]
        correlations = np.repeat(self.correlations, len(changes), axis=0)
        return Maps(self.references + pairs, self.halves + pairs, self.wholes + changes, correlations)

    @property
    def information(self) -> float:
        """The information in the resolved shells, which grows with the logarithm of each shell's SNR."""
        shells = np.arange(self.correlations.shape[1])
        resolved = shells <= resolved_shells(self.correlations)[:, None]
        return float(np.sum(-np.log1p(-np.clip(self.correlations, 0, 0.999)) * resolved * shells**2))


def _signal_to_noise(operator: ProjectionOperator, pair: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The shell correlation of two maps, and the SNR that it implies for each, on the padded grid."""
    correlations = shell_correlations(*pair)
    correlations[operator.basis.band + 1 :] = 0
    shells = np.arange(len(correlations))
    fading = np.clip(1 - (shells - resolved_shells(correlations)) / _FADE_SHELLS, 0, 1)
    shares = np.interp(operator.shells, shells, np.clip(correlations, 0, 0.999) * fading).astype(np.float32)
    return correlations, shares / (1 - shares)


def _filtered(
    operator: ProjectionOperator, pair: np.ndarray, sampling: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Wiener estimates from each of two masked maps and from both, and their shell correlation.

    `sampling` holds each map's weights over their mean in the shell.
    """
    correlations, ratios = _signal_to_noise(operator, pair)
    spectra = np.array([operator.spectrum(half) for half in pair])
    ratios = ratios * sampling
    estimates = [
        *(spectra * ratios / (ratios + 1)),
        np.sum(spectra * ratios, axis=0) / (ratios.sum(axis=0) + 1),
    ]
    return np.array([in_sphere(operator.volume(part), operator.radius) for part in estimates]), correlations


def solved_maps(
    operator: ProjectionOperator,
    references: np.ndarray,
    back_projections: Sequence[Sequence[BackProjectedResidual]],
) -> Maps:
    """From (M, 2, ...) references and the back-projected residual of each."""
    halves = np.empty((len(references), 2, *(operator.size,) * 3), np.float32)
    sampling = np.empty((len(references), 2, *operator.shells.shape), np.float32)
    masked = np.empty_like(halves)
    for label, half in np.ndindex(halves.shape[:2]):
        residual, weights = back_projections[label][half]
        means = operator.shell_means(weights)
        spectrum = (operator.spectrum(references[label, half]) * weights + residual) / (
            weights + _FLOOR * means
        )
        halves[label, half] = operator.volume(spectrum)
        sampling[label, half] = weights / means
        masked[label, half] = in_sphere(halves[label, half], operator.radius)
    filtered, correlations = map(
        np.array, zip(*map(_filtered, [operator] * len(masked), masked, sampling), strict=True)
    )
    if len(masked) == 1:
        return Maps(filtered[:, :2], halves, filtered[:, 2], correlations)
    # States share most of their detail. Where only noise tells them apart, that noise would sort the images.
    masses = (
        np.array(
            [sum(back_projection.weights.sum() for back_projection in pair) for pair in back_projections]
        )
        + 1e-30
    )
    shares = (masses / masses.sum()).astype(np.float32)
    mean = np.tensordot(shares, masked, 1)
    common = _filtered(operator, mean, np.tensordot(shares, sampling, 1))[0][:2]
    own = [_filtered(operator, pair - mean, part)[0][:2] for pair, part in zip(masked, sampling, strict=True)]
    return Maps(common + np.array(own), halves, filtered[:, 2], correlations)
