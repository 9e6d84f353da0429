"""The policy of learning: how many images, passes and rounds, at which box, and when to stop."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import ClassVar, NamedTuple

from mfvdm_cli.errors import OptionError

MAX_ROUNDS = 20
_SETTLED_GAIN = 0.02  # of evidence in one pass, over a particle's typical log ratio
_SLOW_NATS = 20.0  # the further a typical log ratio is below it, the less of the way does one pass go
_FEWEST_STREAM_PASSES = 5  # in which templates that were split can part
_OUTER_GAIN = 0.05  # of a typical log ratio; the rings beyond the box give less again
_OUTER_NATS = 0.75  # less changes a pose in fifty, at twice the cost


@dataclass(frozen=True)
class Schedule:
    """A memory is the share of the folds that templates are made of: a short one follows the poses sooner."""

    training_images: int = 16_000  # More would hardly sharpen the templates of a clear set.
    images_per_member: int = 300  # A faint set trains on this many times the members of a clean template.
    large_set: int = 100_000  # In so many, each template has members enough to hold their own neighbours.
    first_scatter: float = 0.04  # Of a careless picker, along one axis and in box widths, until measured.

    coarse_templates: int = 32  # With their mirrors, they cover all views at low resolution.
    coarse_passes: int = 8  # Centres settle sooner than views.
    coarse_refits: int = 48  # A few wide folds need more passes to get as far.
    coarse_memory: float = 0.25
    passes_per_round: int = 6
    round_memory: float = 0.65
    reseeded_share: float = 0.15  # Of the coarse templates; more would lose what they have gained.
    junk_share: float = 0.25  # Of the templates, which junk may keep once it is known.
    scoring_passes: int = 3  # They score the picks of a graph that came without scores.
    box_step: float = 1.5  # The cost of matching grows as its fourth power.

    stream_room: int = 2  # A set that holds so many training samples is streamed.
    passes_before_stream: int = 3  # Of a faint set, whose templates sharpen sooner on fresh images.
    stream_passes: int = (
        16  # Of a stream's first round. The next take half as many samples of twice the size.
    )
    stream_gain: float = (
        0.04  # Of a typical log ratio, as in `has_settled`; a round that gains less is the last.
    )
    stream_polishes: int = 4  # The first brings in the images beyond the last sample.

    kept_images: int = 16_000  # A live folder keeps copies of so many.
    relearn_growth: float = 1.25  # Fewer new rows hardly move a template.
    restart_growth: float = 4.0  # A size and centres from so small a part of the set are not worth keeping.

    def changed(self, text: str) -> "Schedule":
        """With the settings of a list such as `large_set=2000,coarse_passes=4`."""
        kinds = {name: type(value) for name, value in vars(self).items()}
        values = {}
        for item in text.split(","):
            name, _, value = item.partition("=")
            try:
                values[name] = kinds[name](value)
            except (KeyError, ValueError):
                raise OptionError(
                    f"--schedule has {item!r}; give NAME=NUMBER for {', '.join(kinds)}."
                ) from None
        return replace(self, **values)

    def training_count(self, images: int, members_needed: float) -> int:
        return min(images, max(self.training_images, round(self.images_per_member * members_needed)))

    def passes_to_centre(self, folds: int) -> int:
        return max(self.coarse_passes, self.coarse_refits // folds)

    def passes_of_stream(self, earlier_rounds: int) -> int:
        return max(self.stream_passes >> earlier_rounds, min(self.stream_passes, _FEWEST_STREAM_PASSES))

    def earns_more_images(self, gain_nats: float, typical_nats: float) -> bool:
        """From the gain in held-out evidence over a round of a stream."""
        return gain_nats > self.stream_gain * _scale_of_gains(typical_nats)


def _scale_of_gains(typical_nats: float) -> float:
    return typical_nats * min(typical_nats / _SLOW_NATS, 1)


class Progress(NamedTuple):
    """What the passes so far have achieved. Evidence is the mean over the held-out images."""

    start_nats: float  # The evidence that the images came with.
    evidence_nats: tuple[float, ...]  # The evidence in each pass.
    typical_nats: float  # A particle's typical log ratio in the latest pass.
    posterior_is_broad: bool  # Whether the model of the latest pass took it to be broad.


@dataclass(frozen=True)
class Policy(ABC):
    """How the loop of expectation-maximisation, `em.run_em`, makes its passes and when it stops."""

    most_passes: int
    # The templates are made from this many of the latest folds, or with None from all other folds.
    memory: int | None = None
    # In the first pass, the picks are taken to scatter by at least this much along each axis.
    first_scatter_px: float = 0
    # Whether redundant templates start again between the passes, each as half of another.
    restarts_templates: ClassVar[bool] = True

    @abstractmethod
    def has_settled(self, progress: Progress) -> bool:
        """Tell whether the evidence has stopped rising."""

    def is_finished(self, progress: Progress) -> bool:
        """Tell whether the latest pass was the last."""
        return self.has_settled(progress) or len(progress.evidence_nats) >= self.most_passes


class SearchPolicy(Policy):
    """Find the views, by passes over the same images until one of them gains little."""

    def has_settled(self, progress: Progress) -> bool:
        """Compare the latest pass with the one before."""
        evidence = progress.evidence_nats
        # With a broad posterior, restarted templates lose in the second pass what the others gain.
        fewest_passes = 3 if progress.posterior_is_broad else 2
        if len(evidence) < fewest_passes:
            return False
        return _is_small_gain(evidence[-1] - evidence[-2], progress.typical_nats)


class PolishPolicy(Policy):
    """Sharpen the views that have been found, and restart no template."""

    restarts_templates = False

    def has_settled(self, progress: Progress) -> bool:
        """Compare the latest pass with the one before, or the first pass with the start."""
        evidence = (progress.start_nats, *progress.evidence_nats)
        return _is_small_gain(evidence[-1] - evidence[-2], progress.typical_nats)


@dataclass(frozen=True, kw_only=True)
class StreamPolicy(Policy):
    """Make one round of a stream: a fixed number of passes, each over a fresh sample."""

    schedule: Schedule

    def has_settled(self, progress: Progress) -> bool:
        """Compare the latest pass with the first of the round."""
        gain_nats = progress.evidence_nats[-1] - progress.evidence_nats[0]
        return not self.schedule.earns_more_images(gain_nats, progress.typical_nats)

    def is_finished(self, progress: Progress) -> bool:
        """Make all passes: the evidence decides only whether another round follows."""
        return len(progress.evidence_nats) >= self.most_passes


def _is_small_gain(gain_nats: float, typical_nats: float) -> bool:
    return gain_nats < _SETTLED_GAIN * _scale_of_gains(typical_nats)


def earns_finer_box(outer_gain_nats: float, typical_nats: float) -> bool:
    """From the held-out evidence that the box's outer rings add."""
    return outer_gain_nats > max(_OUTER_GAIN * typical_nats, _OUTER_NATS)
