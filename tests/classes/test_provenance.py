"""Classes that come from a few micrographs, against classes that are spread by chance."""

import numpy as np
import pytest

from mfvdm_cli.classes.provenance import find_confined_groups


@pytest.mark.parametrize("micrograph_count", [1, 10, 300, 5000])
def test_classes_that_are_spread_by_chance_are_not_confined(micrograph_count):
    rng = np.random.default_rng(micrograph_count)
    micrographs = rng.choice(micrograph_count, 20_000, p=rng.dirichlet(np.full(micrograph_count, 3)))
    classes = rng.choice(100, 20_000, p=rng.dirichlet(np.ones(100)))
    assert not find_confined_groups(classes, micrographs)


@pytest.mark.parametrize("micrograph_count", [12, 300])
def test_a_confined_class_is_found_with_its_micrographs(micrograph_count):
    rng = np.random.default_rng(0)
    micrographs = rng.integers(micrograph_count, size=20_000)
    classes = rng.integers(20, size=20_000)
    classes[np.isin(micrographs, [3, 7]) & (rng.random(20_000) < 0.5)] = 20
    assert {label: set(own) for label, own in find_confined_groups(classes, micrographs).items()} == {
        20: {3, 7}
    }
