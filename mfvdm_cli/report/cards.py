"""The cards of the report's gallery, one for each class, and the summary of why classes are dropped."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from PIL import Image

from mfvdm_cli.classes.result import Classification
from mfvdm_cli.report import wording
from mfvdm_cli.report.pictures import (
    choose_tile_size_px,
    draw_on_one_scale,
    draw_power_spectrum,
    draw_stretched,
    encode_data_uri,
    join_side_by_side,
    rank_by_similarity,
)
from mfvdm_cli.report.ring_plots import RingPlot, draw_ring_plots
from mfvdm_cli.report.sharpening import choose_display_b_factor, undo_b_factor

_SPECTRUM_PX = 256
# The page enlarges a tile up to this size, and JPEG's flaws with it, so such a tile gets a higher quality.
_SMALL_TILE_PX = 128


@dataclass(frozen=True)
class Card:
    """All that the page shows of one class."""

    number: int  # Classes are counted from 1.
    count: int  # This is the number of members.
    resolution_angstrom: float
    resolution_label: str
    score: float
    probability: float
    length_angstrom: float  # The gallery sorts by size on this. For a filament it is the width.
    size_label: str
    symmetry_order: int  # The average repeats this many times in a full turn.
    reliable: bool
    doubtful: bool
    reason: str  # This says in a word or two why the class is dropped. It is empty for a reliable class.
    explanation: str  # This says the same in a sentence.
    similarity_rank: int  # Sorting by this puts similar views side by side.
    average_uris: dict[str, str]  # The keys are the looks "plain", "stretched", "sharp", "sharp-stretched".
    spectrum_uri: str  # Only a filament has a power spectrum.
    members_uri: str  # This is a strip of some members' pictures, or empty if there is none to show.
    member_rows: list[int]  # These are those members' rows in the input, counted from 1.
    ring_plot: RingPlot


@dataclass(frozen=True)
class DroppedKind:
    """The classes that are dropped for one reason."""

    reason: str
    explanation: str
    numbers: list[int]  # Classes are counted from 1.
    count: int  # This is the number of particles in those classes.


def make_class_cards(
    result: Classification,
    members: Sequence[Mapping[int, Image.Image]],
    unit: str,
) -> list[Card]:
    """Make a card for each class.

    `members` holds some pictures for each class, under their zero-based rows.
    """
    counts = result.counts
    sizes_angstrom = result.sizes_angstrom
    width_angstrom = result.averages.shape[-1] * result.pixel_size_angstrom
    tiles_by_look = _draw_looks(result)
    reasons = wording.list_drop_reasons(result)
    similarity_ranks = rank_by_similarity(tiles_by_look["stretched"], result.reliable)
    probabilities = result.class_probabilities
    ring_plots = draw_ring_plots(result)
    symmetry_orders = result.symmetry_orders

    cards = []
    for index, member_pictures in enumerate(members):
        resolution_angstrom = result.resolutions_angstrom[index]
        reason = reasons[index]
        card = Card(
            number=index + 1,
            count=int(counts[index]),
            resolution_angstrom=float(resolution_angstrom),
            resolution_label=wording.format_resolution(resolution_angstrom, width_angstrom, unit),
            score=float(result.class_scores[index]),
            probability=float(probabilities[index]),
            length_angstrom=float(sizes_angstrom[index].max()),
            size_label=wording.format_size(sizes_angstrom[index], unit),
            symmetry_order=int(symmetry_orders[index]),
            reliable=bool(result.reliable[index]),
            doubtful=result.doubtful is not None and bool(result.doubtful[index]),
            reason=reason,
            explanation=wording.explain_drop_reason(reason) if reason and counts[index] else "",
            similarity_rank=int(similarity_ranks[index]),
            average_uris={look: _encode_tile(tiles[index]) for look, tiles in tiles_by_look.items()},
            spectrum_uri=_encode_spectrum(result.averages[index]) if result.filament else "",
            members_uri=_encode_members(list(member_pictures.values())),
            member_rows=[row + 1 for row in member_pictures],
            ring_plot=ring_plots[index],
        )
        cards.append(card)
    return cards


def _draw_looks(result: Classification) -> dict[str, list[Image.Image]]:
    """Draw every class in each of the ways in which the page can show it."""
    size_px = min(result.averages.shape[-1], choose_tile_size_px(result))
    averages = np.nan_to_num(result.averages, posinf=0, neginf=0)
    b_factor_angstrom2 = choose_display_b_factor(result)
    sharp = undo_b_factor(
        averages, result.pixel_size_angstrom, result.resolutions_angstrom, b_factor_angstrom2
    )
    return {
        "plain": draw_on_one_scale(averages, size_px, result.reliable),
        "stretched": draw_stretched(averages, size_px),
        "sharp": draw_on_one_scale(sharp, size_px, result.reliable),
        "sharp-stretched": draw_stretched(sharp, size_px),
    }


def _encode_tile(tile: Image.Image) -> str:
    quality = 92 if tile.width <= _SMALL_TILE_PX else 85
    return encode_data_uri(tile, quality)


def _encode_spectrum(average: np.ndarray) -> str:
    return encode_data_uri(draw_power_spectrum(average, _SPECTRUM_PX), quality=85)


def _encode_members(pictures: Sequence[Image.Image]) -> str:
    if not pictures:
        return ""
    return encode_data_uri(join_side_by_side(pictures), quality=75)


def group_dropped_classes(cards: Sequence[Card]) -> list[DroppedKind]:
    """Group the dropped classes that have members by their reason. The largest group comes first."""
    cards_by_reason: dict[str, list[Card]] = {}
    for card in cards:
        if card.count and not card.reliable:
            cards_by_reason.setdefault(card.reason, []).append(card)
    kinds = [
        DroppedKind(
            reason=reason,
            explanation=dropped[0].explanation,
            numbers=[card.number for card in dropped],
            count=sum(card.count for card in dropped),
        )
        for reason, dropped in cards_by_reason.items()
    ]
    return sorted(kinds, key=lambda kind: -kind.count)
