"""Learning from fresh samples of a large set."""

import itertools

import numpy as np
import pytest
from specimens import make_specimen

from mfvdm_cli import api
from mfvdm_cli.matching.sampling import sample_rows
from mfvdm_cli.matching.schedule import Schedule
from mfvdm_cli.matching.streaming import Stream


@pytest.mark.parametrize("seed", range(5))
def test_samples_are_disjoint_keep_copies_together_and_reach_every_image(seed):
    rng = np.random.default_rng(seed)
    copies = np.unique(lots := rng.integers(700, size=1000), return_index=True, return_inverse=True)
    copies = copies[1][copies[2]]
    rows = sample_rows(lots, int(rng.integers(100, 480)))
    streams = [Stream.starting_with(copies, rows, rng)]
    np.testing.assert_array_equal(streams[0].sample, rows)
    for size in rng.integers(200, 500, 12):
        streams.append(streams[-1].advance(size))
        assert min(size, 1000 - len(streams[-2].sample)) - 10 < len(streams[-1].sample) <= size
    for earlier, later in itertools.pairwise(stream.sample for stream in streams):
        assert not np.isin(copies[later], copies[earlier]).any()
        np.testing.assert_array_equal(later, np.flatnonzero(np.isin(copies, copies[later])))
    assert len(np.unique(np.concatenate([stream.sample for stream in streams]))) == 1000
    assert np.isin(streams[-1].sample, streams[-1].widen(700).sample).all()
    np.testing.assert_array_equal(streams[-1].widen(5000).sample, np.arange(1000))


def test_a_set_of_a_few_long_filaments_is_not_streamed():
    can_stream = Schedule().can_stream
    assert can_stream(1000, 500, largest_group=1) and not can_stream(1000, 501, largest_group=1)
    assert not can_stream(1000, 400, largest_group=200)


def test_a_faint_set_gains_from_the_images_beyond_its_first_sample(cli, tmp_path, sample_map):
    made = make_specimen(tmp_path, [sample_map], count=5000, box=32, snr=0.05, ctf=True, shift_px=0.7)
    cli("neighbors", made.picks, "-o", tmp_path / "first.npz", "--threads", 1)

    def refined(name, schedule, threads):
        options = "--schedule", f"training_images=700,images_per_member=0,stream_passes=4,{schedule}"
        options += ("--rounds", 3, "--threads", threads, "--verbose")
        log = cli("refine", tmp_path / "first.npz", "-o", tmp_path / name, *options).stderr
        return api.read_graph(tmp_path / name), log

    (streamed, log), (again, _) = (refined(f"{n}.npz", "stream_room=2", n) for n in (1, 2))
    repeated = refined("repeated.npz", "stream_room=100", 1)[0]
    assert "Round 3" in log and "from 1,400 images" in log and "from 5,000 images" in log
    assert made.near(streamed.graph) > made.near(repeated.graph) + 0.005
    assert streamed.settings["templates"] > repeated.settings["templates"]
    np.testing.assert_array_equal(streamed.graph.neighbors, again.graph.neighbors)
