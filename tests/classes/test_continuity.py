"""What lets classes last while a set grows."""

from dataclasses import replace

import numpy as np
import pytest

from mfvdm_cli.classes.continuity import find_late_arrivals
from mfvdm_cli.classes.half_sums import HalfSums
from mfvdm_cli.classes.running_sums import RunningSums
from mfvdm_cli.imaging.conditioning import Conditioning
from mfvdm_cli.imaging.fourier import get_half_disc
from mfvdm_cli.matching.poses import Matches
from mfvdm_cli.matching.sampling import choose_rows_to_keep


def test_a_template_is_late_once_and_a_steady_one_never():
    rng = np.random.default_rng(0)
    rows = np.arange(20_000)
    cuts = np.arange(2000, 20_000, 1000)
    templates = rng.integers(200, size=len(rows))
    templates[15_000::150] = 200  # a trickle
    templates[7] = 200  # and a stray
    arrivals = find_late_arrivals(templates, rows, np.zeros(len(rows)), cuts)
    np.testing.assert_array_equal(arrivals, np.where(templates == 200, 15_000, 0))
    assert not find_late_arrivals(templates, rows, arrivals, cuts).any()


def conditioning(box, sigmas, ctf_rms):
    rings = np.arange(get_half_disc(box).ring_count)
    return Conditioning(box, 200.0, sigmas(rings), None, ctf_rms(rings), None, None, box / 2)


@pytest.mark.parametrize("box", [24, 32, 48])
def test_sums_show_the_same_molecule_under_another_conditioning(box):
    def projection(sums, filters):
        disc = get_half_disc(sums.box)
        gains = disc.from_rings(filters.to_signal / np.maximum(sums.ctf_power[0].sum(axis=0), 1e-9))
        return (disc.transform(sums.images[0]).sum(axis=0) * gains)[: disc.size_to(10)]

    first = conditioning(32, lambda rings: 2 - rings / 20, lambda rings: 0.3 + rings / 40)
    second = conditioning(box, lambda rings: 1 + rings / 50, lambda rings: 0.6 - rings / 100)
    images = np.random.default_rng(0).standard_normal((1, 2, 32, 32), np.float32)
    sums = HalfSums(images, np.full((1, 2, 16), [[7.0], [5.0]], np.float32), 0.3)
    carried = RunningSums.of(sums, first).convert_to(second, 2, 0.3)
    ratios = np.abs(projection(carried, second) / projection(sums, first))
    assert ratios.std() < 0.02 * ratios.mean()
    assert (carried.ctf_power[0, 0, :10] < carried.ctf_power[0, 1, :10]).all() and not carried.images[1].any()


def test_the_kept_images_hold_every_rare_view_and_hardly_change():
    rows = np.arange(11_000)
    zeros = np.zeros(11_000)
    templates = np.where(rows % 1000 == 3, 20, np.random.default_rng(0).integers(20, size=len(rows)))
    matches = replace(
        Matches.certain(templates, zeros, zeros, np.zeros((len(rows), 2))), log_ratios=zeros + 9
    )
    first = choose_rows_to_keep(rows[:10_000], matches[:10_000], templates[:10_000] // 4, 1000)
    offered = np.append(first, rows[10_000:])
    second = offered[choose_rows_to_keep(offered, matches[offered], templates[offered] // 4, 1000)]
    assert len(second) == 1000 and np.isin(np.flatnonzero(templates == 20), second).all()
    assert np.mean(second >= 10_000) == pytest.approx(1 / 11, abs=0.02)
