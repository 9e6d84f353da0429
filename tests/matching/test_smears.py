"""The energy of a template in a smeared image, against the plain sum over frequencies."""

import numpy as np
import pytest
from planted_mixtures import BASIS, random_mixture, turned

from mfvdm_cli.matching.smears import SmearedTemplates
from mfvdm_cli.steerable.rotation import compute_cross_spectra


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("mirrored", [False, True])
def test_the_further_coefficients_take_off_half_of_the_energy_that_depends_on_the_rotation(seed, mirrored):
    rng = np.random.default_rng(seed)
    template = random_mixture(1, 50, seed).templates
    smear = 0.04 * np.exp(1j * rng.uniform(0, 2 * np.pi, 1))
    ctf_power = rng.uniform(0.5, 1.5, (1, BASIS.disc.ring_count)).astype(np.float32)
    angles_rad = np.linspace(0, np.pi, 12)

    size = len(BASIS.functions)
    rings = BASIS.disc.rings[:size]
    directions = np.arctan2(BASIS.disc.ky, BASIS.disc.kx)[:size]
    all_directions = np.linspace(0, np.pi, 180, endpoint=False)[:, None]
    envelope, all_around = (
        np.exp(-(rings**2) * (smear * np.exp(-2j * t)).real) for t in (directions, all_directions)
    )
    uneven_part = ctf_power[0, rings] * (envelope / all_around.mean(axis=0) - 1)
    powers = np.abs(BASIS.evaluate(turned(template[0], mirrored, angles_rad).astype(np.complex64))) ** 2
    expected = -powers @ uneven_part / 2

    smeared = SmearedTemplates(BASIS, template, 32)
    first = np.zeros(1, int)
    blank = smeared.extend_images(np.zeros_like(template), first, ctf_power, smear)
    series = compute_cross_spectra(
        blank, smeared.templates, smeared.frequencies, first, first, np.array([mirrored])
    )[0]
    found = (np.exp(1j * np.outer(angles_rad, np.arange(len(series)))) @ series).real
    assert np.ptp(expected) > 0.3
    # A ring of this small box has few points, so the plain sum is itself a rough one.
    np.testing.assert_allclose(found, expected, atol=0.25 * np.ptp(expected))
