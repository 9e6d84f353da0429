"""Drawing classes from view vectors, and sharing them between molecules and junk."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from mfvdm_cli.classes.partition import allot_junk_classes, choose_junk_kinds, cluster_views
from mfvdm_cli.imaging.fourier import normalise_rows
from mfvdm_cli.matching.junk import SHAPELESS, VERDICTS
from mfvdm_cli.parallel import serial_map


def test_a_rare_molecule_gets_a_class_among_very_large_ones():
    rng = np.random.default_rng(0)
    families = (np.arange(100_000) < 100).astype(int)
    directions = normalise_rows(rng.normal(size=(100_000, 3)) * (1 - families[:, None]) + families[:, None])
    # As with sharp detail, even near views differ much.
    views = normalise_rows(np.cos(directions @ rng.normal(0, 4, (3, 60)) + rng.uniform(0, 7, 60)))
    vectors = normalise_rows(np.hstack([np.eye(2)[families], views])).astype(np.complex64)
    crowds = np.where(families, 100, 10_000)
    frequencies = np.zeros(62, int)
    labels = cluster_views(vectors, frequencies, crowds, 12, 0, serial_map, families)[0]
    np.testing.assert_array_equal(labels == labels[0], families == 1)


def picks(**counts):
    return np.repeat([VERDICTS.index(name) for name in counts], list(counts.values()))


@pytest.mark.parametrize(
    ("counts", "classes", "hosts"),
    [
        (dict(particle=10_000, empty=5), 50, "particle particle"),
        (dict(particle=7000, empty=1000, clutter=10, frost=2000), 50, "particle empty empty frost"),
        (dict(particle=7000, empty=1000, speck=10, frost=2000), 50, "particle empty frost frost"),
        (dict(particle=7000, empty=1000, variable=2000), 4, "particle clutter clutter"),
        (dict(particle=7000, empty=1000, variable=2000), 6, "particle empty variable"),
        (dict(particle=7000, empty=2000, variable=1000), 4, "particle empty empty"),
        (dict(particle=9000, empty=200, variable=500, frost=300), 12, "particle empty variable variable"),
        (dict(particle=7000, empty=3, frost=2000), 4, "particle frost frost"),
        (dict(particle=100, empty=900), 1, "particle particle"),
        (dict(empty=900), 1, "empty"),
        (dict(empty=400, frost=500), 1, "clutter clutter"),
    ],
)
def test_junk_with_no_class_of_its_own_joins_its_like(counts, classes, hosts):
    groups, kinds = choose_junk_kinds(picks(**counts), classes, needs_junk_class=False)
    names = np.array([VERDICTS[kind] for kind in kinds] + ["particle"])
    np.testing.assert_array_equal(names[groups], np.repeat(hosts.split(), list(counts.values())))


def test_images_that_were_set_aside_get_a_class_of_junk_if_the_molecules_keep_one():
    assert choose_junk_kinds(picks(particle=100), 50, needs_junk_class=True)[1] == [VERDICTS.index("empty")]
    assert choose_junk_kinds(picks(particle=100), 1, needs_junk_class=True)[1] == []


@settings(max_examples=300, derandomize=True, deadline=None)
@given(st.lists(st.sampled_from([0, 1, 30, 200, 900, 4000]), min_size=9, max_size=9), st.integers(2, 60))
def test_no_aligned_class_of_junk_takes_more_than_a_trace_of_shapeless_picks(counts, classes):
    verdicts = np.repeat(range(len(VERDICTS)), np.add(counts, np.eye(9, dtype=int)[0]))
    groups, kinds = choose_junk_kinds(verdicts, classes, needs_junk_class=False)
    is_shapeless = np.isin(np.take(VERDICTS, verdicts), SHAPELESS)
    for group, kind in enumerate(kinds):
        assert VERDICTS[kind] in SHAPELESS or is_shapeless[groups == group].mean() <= 0.1
    sizes = np.bincount(groups + 1, minlength=len(kinds) + 1)[1:]
    assert allot_junk_classes(sizes, kinds, len(verdicts), classes).sum() <= classes // 2


@pytest.mark.parametrize(
    ("counts", "expected"),
    [
        (dict(particle=5000, empty=2000, variable=3000), dict(variable=15, empty=1)),
        (dict(particle=9000, frost=700, speck=300), dict(frost=3, speck=1)),
        (dict(particle=400, featureless=6400, frost=3200), dict(featureless=11, frost=5)),
        (dict(particle=100, variable=100), dict(variable=8)),  # More classes could not be filled.
    ],
)
def test_junk_with_a_shape_gets_its_share_of_the_classes_up_to_a_third(counts, expected):
    verdicts = picks(**counts)
    groups, kinds = choose_junk_kinds(verdicts, 50, needs_junk_class=False)
    shares = allot_junk_classes(np.bincount(groups + 1)[1:], kinds, len(verdicts), 50)
    assert dict(zip(np.take(VERDICTS, kinds), shares, strict=True)) == expected
