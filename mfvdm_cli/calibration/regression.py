"""Summing, for each micrograph and frequency, how its picks agree with the fit's predictions of them.

Let y be an image, m its predicted projection, and t the transfer function. Apart from a constant, the log
likelihood of a micrograph is the sum of t Re(y m*) - t² |m|² / 2 over its picks and frequencies. Another
defocus adds a phase d to the CTF, and sin(χ + d) = sin χ cos d + cos χ sin d. So five sums at each frequency
give the likelihood of any defocus error and any blur, even if each pick has a defocus of its own.
"""

from typing import NamedTuple

import numpy as np

from mfvdm_cli.calibration.unweighting import read_unweighted
from mfvdm_cli.imaging.fourier import compute_power
from mfvdm_cli.imaging.optics import Optics
from mfvdm_cli.imaging.rotated_sums import shift_spectra
from mfvdm_cli.imaging.spectra import Spectra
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
    overlaps = centred.real * predictions.real + centred.imag * predictions.imag
    energies = compute_power(predictions) * weights

    is_on_micrograph = np.repeat(np.eye(len(starts), dtype=np.float32), np.diff(starts, append=len(sines)), 1)
    sine_energies = sines * energies
    return Agreement(
        sine_overlap=is_on_micrograph @ (sines * overlaps),
        cosine_overlap=is_on_micrograph @ (cosines * overlaps),
        sine_energy=is_on_micrograph @ (sines * sine_energies),
        mixed_energy=is_on_micrograph @ (cosines * sine_energies),
        cosine_energy=is_on_micrograph @ (cosines**2 * energies),
    )
