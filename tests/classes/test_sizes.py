"""Lengths and widths, against the projections of solids of known size."""

from dataclasses import replace

import numpy as np
import pytest
from planted_poses import planted

from mfvdm_cli.classes.sizes import measure_class_sizes_angstrom

WIDTH_ANGSTROM = 300


def classes_of_solids(box):
    """An ellipsoid of 180 by 90 Å, a brick of 140 by 110 Å, a ring of 160 Å, and an empty class."""
    y, x = (np.indices((4 * box, 4 * box)) - 2 * box - 1.5) * WIDTH_ANGSTROM / (4 * box)
    turned = (x + 1j * y) * np.exp(0.5j)
    ellipsoid = np.sqrt(np.maximum(1 - (turned.real / 90) ** 2 - (turned.imag / 45) ** 2, 0))
    brick = (abs(turned.real) < 55) & (abs(turned.imag) < 70)
    ring = abs(abs(turned) - 70) < 10
    neighbour = abs(x + 1j * y - 130) < 20
    fine = np.array([ellipsoid, brick, ring | neighbour, 0 * x])
    averages = fine.reshape(4, box, 4, box, 4).mean(axis=(2, 4))
    averages[:3] += np.random.default_rng(0).normal(0, 0.03, (3, box, box))
    return replace(
        planted(), averages=averages, pixel_size_angstrom=WIDTH_ANGSTROM / box, diameter_angstrom=190.0
    )


@pytest.mark.parametrize(("box", "contrast"), [(64, 1), (75, -1e-4), (256, 1e6)])
def test_solids_have_their_sizes_at_any_angle_and_contrast(box, contrast):
    result = classes_of_solids(box)
    sizes = measure_class_sizes_angstrom(replace(result, averages=contrast * result.averages))
    np.testing.assert_allclose(sizes, [[180, 90], [140, 110], [160, 160], [0, 0]], rtol=0.06)


def test_a_blur_has_no_size_and_a_filament_no_length():
    result = replace(classes_of_solids(64), resolutions_angstrom=np.array([10, 100, 10, 10]), filament=True)
    np.testing.assert_allclose(
        measure_class_sizes_angstrom(result), [[0, 90], [0, 0], [0, 160], [0, 0]], rtol=0.06
    )
