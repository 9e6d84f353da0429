"""Which classes an update opens, and which of them takes each kind of junk."""

import numpy as np

from mfvdm_cli.classes.assignment import Assignment
from mfvdm_cli.classes.placing import find_junk_classes, withdraw_unused_classes
from mfvdm_cli.matching.junk import VERDICTS


def book_of(labels, kinds):
    return Assignment.new(np.array(labels), np.zeros(len(labels)), np.zeros((len(labels), 2)), kinds, 0.4)


def test_only_classes_that_were_just_opened_are_withdrawn_and_no_number_is_skipped():
    book = book_of([0, 3, -1, 3], ["particle", "particle", "frost", "particle", "empty"])
    pruned = withdraw_unused_classes(book, earlier_classes=2, has_set_aside=False)
    assert pruned.kinds.tolist() == ["particle"] * 3
    assert pruned.labels.tolist() == [0, 2, -1, 2]


def test_images_that_were_set_aside_keep_one_class_of_junk():
    book = book_of([0, 0], ["particle", "empty", "frost"])
    pruned = withdraw_unused_classes(book, earlier_classes=1, has_set_aside=True)
    assert pruned.kinds.tolist() == ["particle", "empty"]


def test_empty_picks_join_a_class_that_is_not_aligned_though_an_aligned_one_was_opened_later():
    hosts = find_junk_classes(book_of([0], ["particle", "clutter", "variable"]))
    host_of = dict(zip(VERDICTS, hosts.tolist(), strict=True))
    assert [host_of[kind] for kind in ("particle", "empty", "frost")] == [-1, 1, 2]
