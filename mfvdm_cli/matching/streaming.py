"""Learning from a large, faint set, where every pass matches images that the templates have not seen.

Fresh noise cannot feed back, and the templates inherit from earlier samples through the poses. So they bear
a weaker prior, and sharpen in far fewer passes than they do on one sample.
"""

from dataclasses import dataclass, replace

import numpy as np

from mfvdm_cli.matching.context import Context, Images
from mfvdm_cli.matching.em import FreshSample, run_em
from mfvdm_cli.matching.learning import EmResult, Learner
from mfvdm_cli.matching.mixture import STREAMED
from mfvdm_cli.matching.poses import Matches
from mfvdm_cli.matching.schedule import StreamPolicy
from mfvdm_cli.matching.seeding import plan_splits, split_matches
from mfvdm_cli.matching.template_count import grow_template_count


@dataclass(frozen=True)
class Stream:
    """n images in a ring, with copies side by side. Its `sample` is the stretch that was last matched."""

    order: np.ndarray  # (n,) rows
    bounds: np.ndarray  # the places in `order` where a group of copies starts
    start: int
    stop: int  # Both count on beyond n.

    @classmethod
    def after(cls, copies: np.ndarray, rows: np.ndarray, rng: np.random.Generator) -> "Stream":
        """With these `rows`, which are whole groups of the (n,) `copies`, as its sample."""
        lots = rng.permutation(copies.max() + 1)[copies]
        lots[rows] -= len(lots) + copies.max()
        order = np.argsort(lots, kind="stable")
        return cls(order, np.flatnonzero(np.diff(lots[order], prepend=lots.min() - 1)), 0, len(rows))

    @property
    def sample(self) -> np.ndarray:
        return np.sort(np.take(self.order, np.arange(self.start, self.stop), mode="wrap"))

    def _bound_before(self, place: int) -> int:
        within = place % len(self.order)
        return place - within + int(self.bounds[np.searchsorted(self.bounds, within, "right") - 1])

    def advance(self, size: int) -> "Stream":
        """On to a sample of at most `size` that shares no image with this one."""
        stop = self._bound_before(min(self.stop + size, self.start + len(self.order)))
        return replace(self, start=self.stop, stop=stop)

    def widen(self, size: int) -> "Stream":
        """With further images in its sample, up to `size` in all."""
        return replace(self, stop=self._bound_before(self.start + min(size, len(self.order))))


def can_stream(copies: np.ndarray, size: int, room: int = 2) -> bool:
    """Whether a set holds so many samples of this size, which no group of its (n,) `copies` nearly fills."""
    return len(copies) >= max(room, 2) * size and size > 4 * np.bincount(copies).max()


def run_streamed_round(
    images: Images,
    coarse: Matches,
    learner: Learner,
    learnt: EmResult,
    streams: list[Stream],
    rng: np.random.Generator,
    context: Context,
) -> EmResult:
    """A pass over each of the samples, with more templates than `learner` has. `coarse` is of all images."""
    count = grow_template_count(learner.count)
    radius_px = learner.reach.radius_px
    matches = learnt.matches
    matches = split_matches(
        matches, plan_splits(np.arange(count) >= learner.count, matches.members(count)), rng
    )
    first = Learner.for_rows(images, streams[0].sample, count, radius_px, context.map)
    folds = first.fold_count
    memory = first.memory(context.schedule.round_memory)
    learner = replace(learner, count=count, fold_count=folds, noise_exponent=STREAMED)
    model = learner.model(matches, learnt.band, memory=memory)
    usual_nats = coarse.evidence.mean()

    def fresh_sample(stream: Stream) -> FreshSample:
        rows = stream.sample
        own = Learner.for_rows(images, rows, count, radius_px, context.map)
        return FreshSample(replace(own, fold_count=folds, noise_exponent=STREAMED), coarse[rows], usual_nats)

    policy = StreamPolicy(len(streams), memory, schedule=context.schedule)
    return run_em(learner, model, matches, policy, rng, map(fresh_sample, streams))
