"""Summing, for each micrograph and frequency, how its picks agree with the fit's predictions of them.

Let y be an image, m its predicted projection, and t the transfer function. Apart from a constant, the log
likelihood of a micrograph is the sum of t Re(y m*) - t² |m|² / 2 over its picks and frequencies. Another
defocus adds a phase d to the CTF, and sin(χ + d) = sin χ cos d + cos χ sin d. So five sums at each frequency
give the likelihood of any defocus error and any blur, even if each pick has a defocus of its own.
"""

from typing import NamedTuple

import numpy as np

from mfvdm_cli.calibration.unweighting import read_unweighted
from mfvdm_cli.imaging.optics import Optics
from mfvdm_cli.imaging.rotated_sums import shift_spectra
from mfvdm_cli.imaging.spectra import Spectra
from mfvdm_cli.kernels.compiled import kernel
from mfvdm_cli.matching.likelihood import render_best_poses
from mfvdm_cli.matching.poses import Matches
from mfvdm_cli.steerable.basis import Basis


class Picks(NamedTuple):
    """Some picks of G micrographs. Those of one micrograph are consecutive."""

    spectra: Spectra
    optics: Optics  # With the errors that the spectra were prepared with.
    matches: Matches
    starts: np.ndarray  # (G,) The position of each micrograph's first pick.


class Agreement(NamedTuple):
    """Five (G, P) sums over the picks of each micrograph. Sine and cosine are those of the table's CTF."""

    sine_overlap: np.ndarray  # sin χ Re(y m*)
    cosine_overlap: np.ndarray  # cos χ Re(y m*)
    sine_energy: np.ndarray  # sin² χ |m|²
    mixed_energy: np.ndarray  # sin χ cos χ |m|²
    cosine_energy: np.ndarray  # cos² χ |m|²


def sum_agreement(basis: Basis, templates: np.ndarray, width_angstrom: float, picks: Picks) -> Agreement:
    """Predict each pick from the (M, C) templates in its best pose, and sum how the two agree."""
    spectra, optics, matches, starts = picks
    disc = basis.disc
    size = len(basis.functions)
    sines = optics.as_listed.compute_transfer(disc.box, width_angstrom, size)
    cosines = optics.compute_quadrature(disc.box, width_angstrom, size)
    assumed = sines if optics.errors is None else optics.compute_transfer(disc.box, width_angstrom, size)
    values, weights = read_unweighted(spectra, assumed)

    centred = shift_spectra(disc, values, matches.pose_origins_px[:, 0])
    # The fitted contrasts are left out, because a wrong transfer function lowers them.
    contrasts = np.ones_like(matches.contrasts)
    best_templates = render_best_poses(
        basis, templates, matches.templates, matches.mirrored, matches.angles_rad, contrasts
    )
    predictions = basis.evaluate(best_templates)
    sums = np.zeros((len(Agreement._fields), len(starts), size), np.float32)
    _add_picks(
        centred.view(np.float32),
        predictions.view(np.float32),
        *(np.ascontiguousarray(array, np.float32) for array in (weights, sines, cosines)),
        np.repeat(np.arange(len(starts)), np.diff(starts, append=len(sines))),
        sums,
    )
    return Agreement(*sums)


@kernel
def _add_picks(
    images: np.ndarray,
    predictions: np.ndarray,
    weights: np.ndarray,
    sines: np.ndarray,
    cosines: np.ndarray,
    micrographs: np.ndarray,
    sums: np.ndarray,
) -> None:
    """Add n picks to their (n,) micrographs' rows of the (5, G, P) fields of an `Agreement`.

    The images and their predictions are (n, 2 P) floats, and the next three arrays are (n, P).
    """
    overlaps = np.empty(sums.shape[2], np.float32)
    energies = np.empty(sums.shape[2], np.float32)
    for pick in range(len(images)):
        image = images[pick]
        prediction = predictions[pick]
        for p in range(len(overlaps)):
            real = prediction[2 * p]
            imaginary = prediction[2 * p + 1]
            overlaps[p] = image[2 * p] * real + image[2 * p + 1] * imaginary
            energies[p] = (real * real + imaginary * imaginary) * weights[pick, p]
        micrograph = micrographs[pick]
        for p in range(len(overlaps)):
            sums[0, micrograph, p] += sines[pick, p] * overlaps[p]
            sums[1, micrograph, p] += cosines[pick, p] * overlaps[p]
        for p in range(len(overlaps)):
            sums[2, micrograph, p] += sines[pick, p] * sines[pick, p] * energies[p]
            sums[3, micrograph, p] += sines[pick, p] * cosines[pick, p] * energies[p]
            sums[4, micrograph, p] += cosines[pick, p] * cosines[pick, p] * energies[p]
