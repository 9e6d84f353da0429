"""The share of Fourier space that views fill, against closed forms."""

import numpy as np
import pytest

from mfvdm_cli.volume.coverage import measure_fourier_coverage, spread_over_half_sphere
from mfvdm_cli.volume.symmetry import point_group

EVEN = spread_over_half_sphere(20_000)
AROUND = np.linspace(0, np.pi, 500)
EQUATOR = np.column_stack([np.cos(AROUND), np.sin(AROUND), 0 * AROUND])


@pytest.mark.parametrize(
    ("views", "symmetry", "expected"),
    [
        (EVEN, "C1", 1),
        (EQUATOR, "C1", 1),
        (EVEN[-1:], "C1", 0.1),
        (EVEN[:0], "D2", 0),
        (EVEN[EVEN[:, 2] > np.cos(np.radians(30))], "C1", 0.5),  # a missing cone of 60 degrees
        (EQUATOR[:1], "C7", 0.6),
        (np.broadcast_to([0.0, 0, 1], (10**6, 3)), "D7", 0.1),
    ],
)
def test_coverage(views, symmetry, expected):
    assert measure_fourier_coverage(views, point_group(symmetry)) == pytest.approx(expected, abs=0.05)
