"""The schedule of training: how many images, folds, passes and rounds, at which box, and when to stop.

A *pass* matches every image of a sample once, and a *round* is a series of passes that is saved as one
checkpoint. A *stream* takes a fresh sample for every pass. See "Refinement" and "Large sets" in
docs/method.md. The number of templates is chosen in `template_count`.

Gains in evidence are judged against `typical_nats`, which is a particle's typical log likelihood ratio
against junk. Every command loads this module, so it imports no numerical library.
"""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import ClassVar, NamedTuple

from mfvdm_cli.errors import OptionError

MAX_ROUNDS = 20

# ---- When to stop

# The evidence has settled when a pass gains less than this share of the typical log ratio.
_SETTLED_GAIN = 0.02
# The further the typical log ratio lies below this, the less of the way one pass goes. Smaller gains count.
_SLOW_LEARNING_NATS = 20.0
# A typical log ratio of this size leaves no doubt about any particle's view.
_SHARP_POSTERIOR_NATS = 45.0
# No wrong centre reaches this log ratio by chance.
_SURE_CENTRE_NATS = 15.0

# ---- Samples

# The first coarse templates are averages of so few images each that chance makes them differ.
FIRST_COARSE_MEMBERS = 100
# A coarse template gets this many times the members that it needs, since only the latest folds make it.
COARSE_MEMBERS_FACTOR = 4.0
# A set counts as faint if it needs a sample this many times as large as that of a clear set.
_FAINT_SAMPLE_FACTOR = 1.1
# A set is streamed only if a sample is over this many times as large as its largest group of copies.
_GROUPS_PER_SAMPLE = 4
# Templates that were split need so many passes of a stream to become different.
_FEWEST_STREAM_PASSES = 5
# Polishing takes in this many times a stream's last sample. That is every image if the stream ended
# because the set was too small for a further round.
POLISHING_SAMPLES = 4

# ---- Folds

FEWEST_FOLDS = 4
_MOST_FOLDS = 8
# With fewer images in a fold, most of the time would go into preparing its templates for the search.
_IMAGES_PER_FOLD = 1000
# Templates are made from at least this many images, if there are so many.
_FEWEST_REMEMBERED_IMAGES = 3000

# ---- Resolution and boxes

# The first round assumes at least this scatter of the picks. It lets those centres move again that the
# coarse templates left as they were picked.
LEAST_FIRST_SCATTER_PX = 0.3
# The band widens by this factor from pass to pass. Detail that is admitted before the poses is only noise.
_BAND_GROWTH = 1.3
# The basis keeps this share of the signal: nearly all, since detail looks weak until the poses settle on it.
SIGNAL_KEPT = 0.995
# The most components for each pixel of the box's width: about half of those that a particle can excite.
_COMPONENTS_PER_PX = 5.0
# Smaller boxes may keep as many components as this one, which is about all that they have.
_SMALLEST_BUDGET_BOX = 64
# The outer rings start at this frequency, in cycles per pixel. They hold a third of the frequencies.
OUTER_RINGS_PER_PX = 0.41
# For a finer box, the outer rings must add this share of the typical log ratio. Finer rings add less again.
_OUTER_GAIN = 0.05
# They must also add this much. A smaller gain changes one pose in fifty, at twice the cost.
_OUTER_GAIN_NATS = 0.75


@dataclass(frozen=True)
class Schedule:
    """The settings of training that the hidden option `--schedule` can change.

    A *memory* is the share of the folds that templates are made from. A short one follows the poses sooner.
    """

    # The training sample of a clear set. More images would hardly sharpen its templates.
    training_images: int = 16_000
    # A faint set trains on this many times the members that one clean template needs.
    images_per_member: int = 300
    # From this size on, each template has so many members that their neighbours are found among them.
    large_set: int = 100_000
    # The scatter of a careless picker, along one axis and in box widths. It is assumed until it is measured.
    first_scatter: float = 0.04

    # With their mirrors, so many templates cover all views at low resolution.
    coarse_templates: int = 32
    # The passes that centre the picks. Centres settle sooner than views do.
    coarse_passes: int = 8
    # Centring may match this many folds in all, since a few large folds need more passes to get as far.
    coarse_refits: int = 48
    coarse_memory: float = 0.25
    passes_per_round: int = 6
    round_memory: float = 0.65
    # The graph seeds this share of the coarse templates afresh. More would lose what they have gained.
    reseeded_share: float = 0.15
    # The share of the templates that junk may keep once it is known.
    junk_share: float = 0.25
    # The passes that score the picks of a graph that came without scores.
    scoring_passes: int = 3
    # The factor from one box to the next finer one. The cost of matching grows as its fourth power.
    box_step: float = 1.5

    # A set must hold this many training samples to be streamed.
    stream_room: int = 2
    # A faint set's first round is cut short, since its templates sharpen sooner on fresh images.
    passes_before_stream: int = 3
    # The passes of a stream's first round. Each later round takes half as many samples of twice the size.
    stream_passes: int = 16
    # A round of a stream that gains less than this share of the typical log ratio is the last.
    stream_gain: float = 0.04
    # The polishing passes after a stream. The first brings in the images beyond the last sample.
    stream_polishes: int = 4

    # A live folder keeps copies of this many images.
    kept_images: int = 16_000
    # It learns its templates again when it has grown by this factor. Fewer new rows hardly move a template.
    relearn_growth: float = 1.25
    # It starts afresh at this factor. A size and centres from so small a part are not worth keeping.
    restart_growth: float = 4.0

    # Among the picks that fit no template, at most so many learn at most so many templates of their own.
    misfit_images: int = 4000
    misfit_templates: int = 16
    # Rare molecules are searched for in a set of this many training samples or more. A smaller set adds too
    # little to what the first verdict saw.
    rare_growth: int = 4
    # For them, the search learns at most so many templates, from so many picks each. A hundredth of the junk
    # can then fill a template.
    rare_templates: int = 64
    rare_members: int = 100

    def changed(self, text: str) -> "Schedule":
        """Return the schedule with the settings of a list such as `large_set=2000,coarse_passes=4`."""
        types = {name: type(value) for name, value in vars(self).items()}
        values = {}
        for item in text.split(","):
            name, _, value = item.partition("=")
            try:
                values[name] = types[name](value)
            except (KeyError, ValueError):
                raise OptionError(
                    f"--schedule has {item!r}; give NAME=NUMBER for {', '.join(types)}."
                ) from None
        return replace(self, **values)

    def training_count(self, images: int, members_needed: float) -> int:
        """Return how many of a set's images to train on, given the members that a clean template needs."""
        for_faint_set = round(self.images_per_member * members_needed)
        return min(images, max(self.training_images, for_faint_set))

    def passes_to_centre(self, folds: int) -> int:
        """Return the most passes with the coarse templates."""
        return max(self.coarse_passes, self.coarse_refits // folds)

    def passes_of_first_round(self, sample_size: int, *, may_stream: bool) -> int:
        """Return the most passes of the round that starts from the graph's seeds."""
        is_faint = sample_size > _FAINT_SAMPLE_FACTOR * self.training_images
        return self.passes_before_stream if may_stream and is_faint else self.passes_per_round

    def passes_of_stream(self, earlier_rounds: int) -> int:
        """Return the passes of a streamed round that follows so many other streamed rounds."""
        halved = self.stream_passes // 2**earlier_rounds
        return max(halved, min(self.stream_passes, _FEWEST_STREAM_PASSES))

    def passes_to_polish(self, *, after_stream: bool) -> int:
        """Return the most polishing passes at one box."""
        return self.stream_polishes if after_stream else self.passes_per_round

    def can_stream(self, images: int, sample_size: int, largest_group: int) -> bool:
        """Tell whether a set holds enough samples for a stream.

        A sample takes whole groups of copies, so the `largest_group` must not come near to filling one.
        """
        has_room = images >= max(self.stream_room, 2) * sample_size
        return has_room and sample_size > _GROUPS_PER_SAMPLE * largest_group

    def earns_more_images(self, gain_nats: float, typical_nats: float) -> bool:
        """Tell whether a streamed round has gained enough held-out evidence for another to follow."""
        return gain_nats > self.stream_gain * _scale_of_gains(typical_nats)

    def next_box(self, box: int, largest_box: int) -> int:
        """Return the next finer box for polishing. It equals `box` if there is none."""
        return min(round(self.box_step * box), largest_box)


def wants_another_round(rounds_done: int, rounds_asked: int | None, *, is_promising: bool) -> bool:
    """Tell whether to go on: to the number of rounds that the user asked for, or else while it pays."""
    if rounds_asked:
        return rounds_done < rounds_asked
    return is_promising and rounds_done < MAX_ROUNDS


def choose_stream_sample_size(first_size: int, earlier_rounds: int, images: int) -> tuple[int, bool]:
    """Return the size of a streamed round's samples, and whether the set had room for their full size.

    The samples double from round to round, but the set must always hold two of them.
    """
    full_size = first_size * 2**earlier_rounds
    largest_size = images // 2
    return min(full_size, largest_size), full_size <= largest_size


def count_folds(images: int, fewest_to_share_out: int) -> int:
    """Return the number of folds for a sample. A fold needs `fewest_to_share_out` images for its tasks."""
    folds = images // max(_IMAGES_PER_FOLD, fewest_to_share_out)
    return min(max(folds, FEWEST_FOLDS), _MOST_FOLDS)


def count_remembered_folds(share: float, images: int, folds: int) -> int:
    """Return how many of the latest folds make the templates, for a memory of this share of a sample."""
    share = max(share, _FEWEST_REMEMBERED_IMAGES / max(images, 1))
    return min(max(round(share * folds), 1), folds - 1)


def widen_band(band: int) -> int:
    """Return the last Fourier ring that the next pass examines for signal."""
    return math.ceil(band * _BAND_GROWTH)


def count_allowed_components(box: int) -> int:
    """Return the most basis functions that templates may have at this box."""
    return round(_COMPONENTS_PER_PX * max(box, _SMALLEST_BUDGET_BOX))


def earns_finer_box(outer_gain_nats: float, typical_nats: float) -> bool:
    """Tell whether the box's outer rings add so much held-out evidence that finer pixels would pay."""
    return outer_gain_nats > max(_OUTER_GAIN * typical_nats, _OUTER_GAIN_NATS)


def posterior_is_broad(typical_nats: float) -> bool:
    """Tell whether the images are so faint that better templates could still change their poses."""
    return typical_nats < _SHARP_POSTERIOR_NATS


def choose_recentring_limit_nats(typical_log_ratio: float) -> float:
    """Return the log ratio below which an image's centre is searched for again."""
    return max(_SURE_CENTRE_NATS, typical_log_ratio / 2)


def _scale_of_gains(typical_nats: float) -> float:
    """Return the evidence that a gain is compared with: the typical log ratio, or less for faint images."""
    return typical_nats * min(typical_nats / _SLOW_LEARNING_NATS, 1)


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
