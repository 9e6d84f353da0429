"""Measuring how much matter each pick holds, and how far from its centre that matter lies.

A pick takes the template that it resembles most, even if it is only a piece of the molecule, or two molecules
on top of each other. Its mass gives it away, since all views of one molecule hold the same mass. These
measures need only the coarsest frequencies, so they are cheap enough to take of every pick.
"""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from mfvdm_cli.imaging.fourier import compute_pixel_radii, compute_power
from mfvdm_cli.imaging.spectra import Spectra
from mfvdm_cli.matching.context import Images
from mfvdm_cli.matching.fit import Fit
from mfvdm_cli.matching.mixture import Mixture, render_templates
from mfvdm_cli.matching.origin_search import convert_periods_to_band
from mfvdm_cli.matching.poses import Matches
from mfvdm_cli.matching.verdict.members import convert_to_log_shifts
from mfvdm_cli.matching.verdict.shapes import count_periods
from mfvdm_cli.parallel import Mapper, OnDemand, cut_into_blocks
from mfvdm_cli.steerable.basis import Basis

# The picks are read up to about so many periods across the particle.
_PERIODS = 7
# The masses are taken after a Gaussian low-pass filter, which falls to 1 / e at so many periods.
_BLUR_PERIODS = 4
# The shells around a pick's centre lie between these distances, in radii of the particle.
_SHELL_EDGES = 0, 0.3, 0.55, 0.8, 1.1
# Where a pick's CTF power is below about this share of the set's, its template speaks for it.
_WEAK_CTF_POWER = 0.1
# A component counts half in a pick's power if the molecule's signal in it is this share of the noise.
_FAINT_SIGNAL = 0.1
_PICKS_PER_TASK = 2048


class _Gauge(NamedTuple):
    """What is needed to measure a pick in a coarse basis, of whose C functions R are round."""

    basis: Basis
    radius_px: float  # The particle's radius.
    template_profiles: np.ndarray  # (M, R) the templates' coefficients of the round functions.
    shell_masses: np.ndarray  # (R, 4) each round function's mass in each shell, over a usual template's.
    signal_weights: np.ndarray  # (C,) how much each function counts in a pick's power.


def measure_picks(images: Images, fit: Fit, mapper: Mapper, rows: np.ndarray | None = None) -> np.ndarray:
    """Measure the picks of the (m,) `rows`, or else all. The (m, 8) columns are `table.PICK_MEASURES`."""
    picked = np.arange(len(fit.matches)) if rows is None else rows

    def make_task(block: slice) -> tuple[Spectra, Matches, np.ndarray]:
        return images.spectra[picked[block]], fit.matches[picked[block]], images.picks_px[picked[block]]

    gauge = _make_gauge(fit.mixture, fit.radius_px, images.conditioning.to_signal)
    tasks = OnDemand(make_task, cut_into_blocks(len(picked), _PICKS_PER_TASK))
    return np.concatenate(list(mapper(partial(_measure_batch, gauge), tasks)))


def _make_gauge(mixture: Mixture, radius_px: float, to_signal: np.ndarray) -> _Gauge:
    """Tabulate the masses of the round functions. The (rings,) filter `to_signal` undoes the whitening."""
    band = convert_periods_to_band(_PERIODS, mixture.basis.box, radius_px)
    coarse = mixture.within(min(band, mixture.basis.band))
    basis = coarse.basis
    is_round = basis.frequencies == 0

    blur = np.exp(-((count_periods(basis, radius_px) / _BLUR_PERIODS) ** 2))
    blurred_functions = np.diag(blur)[is_round].astype(np.complex64)
    pictures = render_templates(replace(coarse, templates=blurred_functions), to_signal)
    shell_of_pixel = np.digitize(compute_pixel_radii(basis.box) / radius_px, _SHELL_EDGES[1:])
    shells = range(len(_SHELL_EDGES) - 1)
    shell_masses = np.column_stack([pictures[:, shell_of_pixel == shell].sum(axis=1) for shell in shells])

    # The unit takes the sign of the templates' inner shells, so protein is positive at either contrast.
    profiles = coarse.templates[:, is_round].real
    usual_masses = coarse.template_shares @ profiles @ shell_masses
    unit_mass = np.copysign(np.abs(usual_masses).sum() + 1e-20, usual_masses[:-1].sum())

    signal = basis.smoother @ (coarse.template_shares @ compute_power(coarse.templates) / basis.freedoms)
    signal_weights = signal / (signal + _FAINT_SIGNAL) + 0.01
    return _Gauge(basis, radius_px, profiles, shell_masses / unit_mass, signal_weights)


def _measure_batch(gauge: _Gauge, task: tuple[Spectra, Matches, np.ndarray]) -> np.ndarray:
    """Return the (m, 8) measures of m picks, each of which is centred as in its likeliest pose."""
    spectra, matches, picks_px = task
    basis = gauge.basis
    values, ctf_power = spectra.read(len(basis.functions))
    coefficients = basis.expand(values, matches.pose_origins_px[:, 0])
    ctf_gains = ctf_power @ basis.ring_shares + 1e-4

    # A round function looks the same at every angle, so the template need not be turned.
    is_round = basis.frequencies == 0
    expected = matches.contrasts[:, :1] * gauge.template_profiles[matches.templates[:, 0]]
    residuals = coefficients[:, is_round].real - ctf_gains[:, is_round] * expected
    profiles = expected + residuals / (ctf_gains[:, is_round] + _WEAK_CTF_POWER)
    masses = profiles @ gauge.shell_masses

    total_weight = gauge.signal_weights @ basis.freedoms
    powers = (compute_power(coefficients) / ctf_gains) @ gauge.signal_weights / total_weight
    mean_ctf_powers = ctf_gains @ (gauge.signal_weights * basis.freedoms) / total_weight
    shifts_in_radii = matches.measure_shifts_px(picks_px) / gauge.radius_px
    # The inverse hyperbolic sine is a logarithm that also takes small and negative values.
    columns = (
        np.arcsinh(3 * masses),
        np.arcsinh(masses.sum(axis=1)),
        np.log(powers + 1e-6),
        np.log(mean_ctf_powers),
        convert_to_log_shifts(shifts_in_radii),
    )
    return np.column_stack(columns).astype(np.float32)
