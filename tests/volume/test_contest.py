"""What held-out particles say of point groups, and breaking a group again."""

from types import SimpleNamespace
from unittest.mock import MagicMock

import numpy as np
import pytest
from planted_maps import drawn, lumps, projected
from scipy.spatial.transform import Rotation

from mfvdm_cli.imaging.geometry import draw_uniform_frames
from mfvdm_cli.parallel import serial_map
from mfvdm_cli.steerable.basis import build_fourier_bessel_basis
from mfvdm_cli.volume.backprojection import ProjectionOperator
from mfvdm_cli.volume.contest import GroupContest, find_further_molecules, measure_paired_gain
from mfvdm_cli.volume.directions import SpacePoses
from mfvdm_cli.volume.refinement import Refiner
from mfvdm_cli.volume.starts import ClassImages, StartPlan, run_start
from mfvdm_cli.volume.symmetry import USUAL_GROUPS, is_subgroup, list_rival_groups, point_group
from mfvdm_cli.volume.variability import find_asymmetric_part


def contest_of(**nats):
    """Of groups with these mean log likelihoods, whose differences have a standard error of 0.1."""
    noise = np.linalg.qr(
        np.column_stack([np.ones(200), np.random.default_rng(0).normal(size=(200, len(nats)))])
    )[0]
    evidence = {
        name: mean + column * 200 / 2**0.5 * 0.1
        for (name, mean), column in zip(nats.items(), noise.T[1:], strict=True)
    }
    gains = {(a, b): measure_paired_gain(evidence[a], evidence[b]) for a in nats for b in nats}
    return GroupContest(dict.fromkeys(nats), gains)


@pytest.mark.parametrize(
    ("nats", "standings", "best"),
    [
        ({"C1": 0, "D7": 5, "D5": 9, "C5": 8}, {"D7": "beaten", "D5": "proven", "C5": "proven"}, "D5"),
        ({"C1": 0.2, "C4": 0, "C3": -1}, {"C4": "proven", "C3": "beaten"}, "C4"),
        ({"C1": 0, "C4": 0.1, "C5": 0}, {"C4": "tied", "C5": "tied"}, "C1"),
        ({"C1": 0, "C4": 2, "D4": 1}, {"D4": "beaten"}, "C4"),
        ({"C1": 0, "D2": 3}, {"D2": "open", "C1": "open"}, "D2"),
    ],
)
def test_a_group_holds_if_it_beats_those_that_exclude_it_and_loses_to_no_subgroup(nats, standings, best):
    contest = contest_of(**nats)
    assert contest.gains["C1", list(nats)[1]].error == pytest.approx(0.1)
    assert {name: contest.judge_group(name) for name in standings} == standings
    assert contest.largest_holding_group == best


@pytest.mark.parametrize(
    ("nats", "chosen"),
    [
        ({"C1": 0, "C2": 0.1}, "C1"),
        ({"C1": 0, "C2": 0.1, "C3": -2}, "C1"),
        ({"C1": 0, "C2": 0, "D2": -0.1}, "C1"),
        ({"C1": 0, "C6": 0.1}, "C1"),
        ({"C1": 0, "C2": 0.3, "D2": 0.1}, "C2"),
        ({"C1": 0, "C2": 3, "D2": 3}, "D2"),
        ({"C1": 0, "C4": 0, "C3": -1}, "C4"),
    ],
)
def test_a_group_that_nobody_named_is_not_imposed_on_a_mere_tie(nats, chosen):
    assert contest_of(**nats).group_to_impose == chosen


def test_subgroups_agree_with_the_turns_that_scipy_gives_each_group():
    turns = {n: np.degrees(Rotation.create_group(n).magnitude()).round() for n in ("C1", *USUAL_GROUPS)}
    for name, own in turns.items():
        for other, others in turns.items():
            has_room = len(others) % len(own) == 0 and all(
                (own == t).sum() <= (others == t).sum() for t in own
            )
            assert is_subgroup(name, other) == (has_room and (name, other) != ("D3", "T")), (name, other)


@pytest.mark.parametrize("name", ["C2", "D1", "D7", "C100", "T", "O", "I3"])
def test_rivals_are_other_groups_that_exist(name):
    rivals = list_rival_groups(name)
    assert len(rivals) >= 3
    assert all(len(point_group(other)) > 1 and other != name for other in rivals)


def test_species_start_from_their_families():
    rng = np.random.default_rng(0)
    basis = build_fourier_bessel_basis(24, 11, 8)
    families = np.repeat([2, 1, 3, 0], [14, 14, 2, 1])
    views = [
        projected(
            lumps(seed, 8, count=8), draw_uniform_frames(len(families), rng), np.zeros((len(families), 2)), 24
        )
        for seed in (1, 2)
    ]
    spectra = basis.disc.transform(np.where(families[:, None, None] == 1, *views))[:, : len(basis.functions)]
    classes = ClassImages(spectra, np.ones(len(families), "f4"), 1, families=families)
    assert classes.split_by_family(3) == []
    operator = ProjectionOperator(basis, np.ones(basis.disc.ring_count, "f4"), 0.42, point_group("C1"))
    start = run_start(operator, classes, 2, "C1", StartPlan(0, begins_in_c1=False, by_family=True))[0]
    assert np.mean(start.poses.labels == (families != 1)) > 0.9


class CleanSpectra:
    def __init__(self, values, rings):
        self.values = values
        self.rings = rings

    def __len__(self):
        return len(self.values)

    def __getitem__(self, rows):
        return CleanSpectra(self.values[rows], self.rings)

    def read(self, size):
        return self.values[:, :size], np.ones((len(self), self.rings), np.float32)


def test_one_partner_on_a_fourfold_body_is_found_at_one_site():
    rng = np.random.default_rng(0)
    group = point_group("C4")
    basis = build_fourier_bessel_basis(24, 11, 8)
    count = 600
    body = lumps(0, 7, "C4", 24)
    sites = np.array([5, 0, 3]) @ group
    frames = draw_uniform_frames(count, rng)
    images = projected(np.vstack([body, sites[0]]), frames, np.zeros((count, 2)), 24)
    spectra = basis.disc.transform(images + rng.normal(0, 2, images.shape).astype("f4"))
    poses = SpacePoses.allocate(count)._replace(
        frames=(frames @ group[rng.integers(4, size=count)]).astype("f4")
    )
    operator = ProjectionOperator(basis, np.ones(basis.disc.ring_count, "f4"), 0.42, group)
    volume = drawn(body, 24) + drawn(sites, 24) / 4
    part = find_asymmetric_part(
        operator, volume, CleanSpectra(spectra, basis.disc.ring_count), poses, rng, serial_map
    )
    x, y, z = np.rint(sites * len(part) / 24).astype(int).T + len(part) // 2
    *others, own = np.sort(part[z, y, x])
    assert own > 0 and np.array(others) / own == pytest.approx([-1 / 3] * 3, abs=0.15)


def test_a_map_that_took_classes_which_the_single_map_explains_is_no_further_molecule():
    labels = np.repeat([1, 0, 2], [20, 5, 4])
    beats_single_map = np.repeat([True, False, True, True], [20, 3, 2, 4])
    assert find_further_molecules(labels, beats_single_map).tolist() == [2]


@pytest.mark.parametrize("name", ["C1", "D2", "D7", "T", "O", "I"])
def test_every_group_is_compared_on_equally_many_distinct_views(name, monkeypatch):
    match = MagicMock(return_value=(MagicMock(), []))
    monkeypatch.setattr(Refiner, "_match", match)
    refiner = Refiner(lambda band: SimpleNamespace(group=point_group(name)), None, 32, serial_map)
    refiner.measure_evidence(None, MagicMock(), band=8, seed=0)
    sampling = match.call_args.args[2]
    assert len(sampling.frames) == pytest.approx(512, rel=0.03)
