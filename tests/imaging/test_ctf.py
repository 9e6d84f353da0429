"""The CTF against known values and against its formula, written out plainly."""

from dataclasses import astuple

import numpy as np
import pytest

from mfvdm_cli.imaging.ctf import Ctf, _compute_sines


def one_ctf(u=10_000.0, v=10_000.0, angle_deg=0.0):
    return Ctf(
        defocus_u_angstrom=np.array([u], float),
        defocus_v_angstrom=np.array([v], float),
        defocus_angle_deg=np.array([angle_deg], float),
        voltage_kv=np.array([300.0]),
        spherical_aberration_mm=np.array([2.7]),
        amplitude_contrast=np.array([0.1]),
        phase_shift_deg=np.zeros(1),
        b_factor_angstrom2=np.zeros(1),
        scale=np.ones(1),
    )


def random_ctfs(count):
    """Draw every parameter at random. The limits are in the order of the fields of `Ctf`."""
    low = [3e3, 3e3, -180, 100, 0, 0, 0, 0, 0.5]
    high = [4e4, 4e4, 180, 300, 3, 0.5, 180, 100, 1.5]
    return Ctf(*np.random.default_rng(0).uniform(low, high, (count, 9)).T)


def plain_ctf(kx, ky, u, v, angle_deg, kilovolts, cs_mm, contrast, phase_deg, b_factor, scale):
    # The wavelength comes from the constants of nature here, and not from the product's own numbers.
    planck = 6.62607015e-34
    mass = 9.1093837e-31
    charge = 1.602176634e-19
    light = 299_792_458
    energy = 1000 * kilovolts * charge
    wavelength = 1e10 * planck / np.sqrt(2 * mass * energy * (1 + energy / (2 * mass * light**2)))
    k = np.hypot(kx, ky)
    defocus = (u + v) / 2 + (u - v) / 2 * np.cos(2 * (np.arctan2(ky, kx) - np.radians(angle_deg)))
    phase = np.pi * wavelength * defocus * k**2 - np.pi / 2 * cs_mm * 1e7 * wavelength**3 * k**4
    phase += np.radians(phase_deg)
    wave = np.sqrt(1 - contrast**2) * np.sin(phase) + contrast * np.cos(phase)
    return scale * np.exp(-b_factor * k**2 / 4) * wave


def test_the_sign_is_positive_at_low_frequency():
    values = one_ctf().evaluate(np.array([0, 0.05, 0.1]), np.zeros(3))
    np.testing.assert_allclose(values, [[0.1, 0.99729, -0.03033]], atol=2e-5)


def test_every_parameter_follows_the_plain_formula():
    ctfs = random_ctfs(40)
    kx = np.linspace(-0.1, 0.1, 21)[None, :]
    ky = np.linspace(-0.1, 0.1, 17)[:, None]
    values = ctfs.evaluate(kx, ky)
    assert values.shape == (40, 17, 21) and values.dtype == np.float32
    expected = [plain_ctf(kx, ky, *row) for row in np.transpose(astuple(ctfs))]
    # The tolerance is wide because RELION's wavelength is longer by 1 in 20,000.
    np.testing.assert_allclose(values, expected, atol=1e-2)


def test_single_precision_holds_at_atomic_resolution():
    k = np.linspace(0, 0.7, 500)
    wavelength = 12.2643247 / np.sqrt(3e5 * (1 + 0.978466e-6 * 3e5))
    phase = np.pi * wavelength * 4e4 * k**2 - np.pi / 2 * 2.7e7 * wavelength**3 * k**4 + np.arcsin(0.1)
    np.testing.assert_allclose(one_ctf(4e4, 4e4).evaluate(k, 0 * k)[0], np.sin(phase), atol=1e-3)


@pytest.mark.parametrize(("direction_deg", "defocus"), [(30, 20_000), (120, 12_000), (75, 16_000)])
def test_the_angle_points_along_u_from_x_towards_y(direction_deg, defocus):
    k = np.linspace(0, 0.1, 50)
    direction = np.radians(direction_deg)
    along = one_ctf(20_000, 12_000, 30).evaluate(k * np.cos(direction), k * np.sin(direction))
    np.testing.assert_allclose(along, one_ctf(defocus, defocus).evaluate(k, 0 * k), atol=1e-4)


def test_rows_can_be_picked_in_any_order():
    ctfs = random_ctfs(6)
    rows = np.array([4, 0, 4])
    k = np.linspace(0, 0.1, 9)
    np.testing.assert_allclose(ctfs[rows].evaluate(k, k), ctfs.evaluate(k, k)[rows], atol=1e-4)
    assert ctfs[:0].evaluate(k, k).shape == (0, 9)


def test_the_compiled_sines_equal_numpys():
    phases_over_pi = np.linspace(-40, 40, 10_001, dtype=np.float32)
    only_first_term = np.array([[1], [0], [0], [0], [0]], np.float32)
    found = np.empty((1, 10_001), np.float32)
    _compute_sines(only_first_term, np.tile(phases_over_pi, (4, 1)), found)
    np.testing.assert_allclose(found[0], np.sin(np.pi * phases_over_pi.astype(float)), atol=5e-7)
