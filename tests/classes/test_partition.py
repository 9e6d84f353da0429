"""Drawing classes from view vectors."""

import numpy as np

from mfvdm_cli.classes.partition import view_classes
from mfvdm_cli.imaging.fourier import unit_rows
from mfvdm_cli.parallel import serial_map


def test_a_rare_molecule_gets_a_class_among_very_large_ones():
    rng, families = np.random.default_rng(0), (np.arange(100_000) < 100).astype(int)
    directions = unit_rows(rng.normal(size=(100_000, 3)) * (1 - families[:, None]) + families[:, None])
    # As with sharp detail, even near views differ much.
    views = unit_rows(np.cos(directions @ rng.normal(0, 4, (3, 60)) + rng.uniform(0, 7, 60)))
    vectors = unit_rows(np.hstack([np.eye(2)[families], views])).astype(np.complex64)
    crowds, frequencies = np.where(families, 100, 10_000), np.zeros(62, int)
    labels = view_classes(vectors, frequencies, crowds, 12, 0, serial_map, families)[0]
    np.testing.assert_array_equal(labels == labels[0], families == 1)
