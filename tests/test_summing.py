"""Sums of tasks' terms, which must have the same bits however the tasks are bundled."""

import numpy as np
import pytest

from mfvdm_cli.parallel import serial_map
from mfvdm_cli.runtime.tasks import bundle_items
from mfvdm_cli.summing import sum_tasks


def make_term(number):
    return number, np.random.default_rng(number).normal(size=50).astype(np.float32)


def make_bundling_map(cut_into_bundles, sent_counts):
    """Act as a cluster does, and note how many sums each bundle sends back."""

    def bundling_map(work, indices, label=""):
        for bundle in cut_into_bundles(len(indices)):
            outputs = work.function.condense([work.function(item) for item in work.items[bundle]])
            sent_counts.append(sum(len(branches) for _, branches in outputs))
            for index, output in enumerate(outputs, bundle.start):
                yield work.store(index, output)

    return bundling_map


@pytest.mark.parametrize("seed", range(20))
def test_any_bundles_give_the_same_bits_and_the_plain_sum(seed):
    rng = np.random.default_rng(seed)
    counts = [*rng.integers(1, 30, 2), 0, rng.integers(1, 30)]
    numbers = range(sum(counts))
    bounds = np.unique([0, *rng.integers(len(numbers), size=6), len(numbers)])
    bundling_map = make_bundling_map(lambda _: map(slice, bounds, bounds[1:]), [])
    stored = {}
    bundled = sum_tasks(bundling_map, make_term, numbers, counts, stored.__setitem__)
    alone = sum_tasks(serial_map, make_term, numbers, counts)

    assert stored == {number: number for number in numbers}
    assert bundled[2] is None and alone[2] is None
    terms_by_total = np.split([make_term(number)[1] for number in numbers], np.cumsum(counts)[:-1])
    for total in 0, 1, 3:
        assert bundled[total].tobytes() == alone[total].tobytes()
        np.testing.assert_allclose(alone[total], terms_by_total[total].sum(axis=0), atol=1e-5)


@pytest.mark.parametrize(("count", "workers"), [(34, 2), (64, 3), (128, 8)])
def test_a_worker_sends_one_sum_for_a_whole_bundle(count, workers):
    sent_counts = []
    bundling_map = make_bundling_map(lambda size: bundle_items(size, workers, 32), sent_counts)
    sum_tasks(bundling_map, make_term, range(count), [count])
    assert set(sent_counts) == {1} and len(sent_counts) <= count / 2
