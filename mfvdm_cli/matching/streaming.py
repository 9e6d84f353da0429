"""Learning from a large, faint set, where every pass matches a fresh sample of images.

Fresh noise cannot feed back into the templates, and they inherit from earlier samples through the poses. So
they bear a weaker prior, and sharpen in far fewer passes than they do on one sample. See "Large sets" in
docs/method.md.
"""

from dataclasses import dataclass, replace

import numpy as np

from mfvdm_cli.matching.context import Context, Images
from mfvdm_cli.matching.em import EmResult, FreshSample, run_em
from mfvdm_cli.matching.learning import Learner
from mfvdm_cli.matching.mixture import STREAMED
from mfvdm_cli.matching.poses import Matches
from mfvdm_cli.matching.schedule import StreamPolicy
from mfvdm_cli.matching.seeding import plan_splits, split_matches
from mfvdm_cli.matching.template_count import grow_template_count


@dataclass(frozen=True)
class Stream:
    """A set's n images in a shuffled, circular order, and the stretch of it that is the current sample.

    Copies stand side by side in that order, and no sample cuts a group of them in two.
    """

    order: np.ndarray  # (n,) the rows of the images.
    group_starts: np.ndarray  # The positions in `order` at which a group of copies starts.
    start: int  # The sample's first position. It counts on beyond n when the order wraps around.
    stop: int  # The position after the sample's last.

    @classmethod
    def starting_with(cls, copies: np.ndarray, rows: np.ndarray, rng: np.random.Generator) -> "Stream":
        """Make a stream whose sample is these `rows`, which must be whole groups of the (n,) `copies`."""
        keys = rng.permutation(copies.max() + 1)[copies]
        # Negative keys put the first sample before all other images.
        keys[rows] -= len(keys) + copies.max()
        order = np.argsort(keys, kind="stable")
        group_starts = np.flatnonzero(np.diff(keys[order], prepend=keys.min() - 1))
        return cls(order, group_starts, start=0, stop=len(rows))

    @property
    def sample(self) -> np.ndarray:
        """The sorted rows of the current sample."""
        return np.sort(np.take(self.order, np.arange(self.start, self.stop), mode="wrap"))

    def advance(self, size: int) -> "Stream":
        """Return the stream at its next sample, which has at most `size` images and none of this sample's."""
        furthest = min(self.stop + size, self.start + len(self.order))
        return replace(self, start=self.stop, stop=self._round_down_to_group(furthest))

    def widen(self, size: int) -> "Stream":
        """Return the stream with further images in its sample, up to `size` in all."""
        furthest = self.start + min(size, len(self.order))
        return replace(self, stop=self._round_down_to_group(furthest))

    def _round_down_to_group(self, position: int) -> int:
        """Return the position at which the group of copies starts that holds this position."""
        within_lap = position % len(self.order)
        group = np.searchsorted(self.group_starts, within_lap, "right") - 1
        return position - within_lap + int(self.group_starts[group])


def run_streamed_round(
    images: Images,
    coarse_matches: Matches,
    learner: Learner,
    previous: EmResult,
    streams: list[Stream],
    rng: np.random.Generator,
    context: Context,
) -> EmResult:
    """Add templates by splitting the largest ones, and make one pass over the sample of each stream.

    `learner` and `previous` are those of the round before. `coarse_matches` holds the poses of all images on
    the coarse templates. The result holds the poses of the last sample.
    """
    count = grow_template_count(learner.count)
    is_new = np.arange(count) >= learner.count
    splits = plan_splits(is_new, previous.matches.members(count))
    matches = split_matches(previous.matches, splits, rng)

    # All samples share one model, and so need the same number of folds. The first sample sets it.
    radius_px = learner.reach.radius_px
    first = Learner.for_rows(images, streams[0].sample, count, radius_px, context.map)
    memory = first.count_remembered_folds(context.schedule.round_memory)
    usual_nats = coarse_matches.evidence.mean()

    def adapt_to_stream(learner: Learner) -> Learner:
        return replace(learner, count=count, fold_count=first.fold_count, noise_exponent=STREAMED)

    def take_sample(stream: Stream) -> FreshSample:
        rows = stream.sample
        own = Learner.for_rows(images, rows, count, radius_px, context.map)
        return FreshSample(adapt_to_stream(own), coarse_matches[rows], usual_nats)

    learner = adapt_to_stream(learner)
    model = learner.model(matches, previous.band, memory=memory)
    policy = StreamPolicy(len(streams), memory, schedule=context.schedule)
    return run_em(learner, model, matches, policy, rng, map(take_sample, streams))
