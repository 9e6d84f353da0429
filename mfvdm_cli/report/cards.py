"""What the page shows of each class, and of each reason for dropping some."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from PIL import Image

from mfvdm_cli.classes.result import Classification
from mfvdm_cli.classes.rotational_symmetry import class_folds
from mfvdm_cli.report import wording
from mfvdm_cli.report.pictures import (
    data_uri,
    likeness_places,
    power_spectrum,
    side_by_side,
    thumbnails,
    thumbnails_on_one_scale,
    tile_size_px,
)
from mfvdm_cli.report.ring_plots import RingPlot, ring_plots
from mfvdm_cli.report.sharpening import display_b_factor, undo_b_factor


@dataclass(frozen=True)
class Card:
    """All that the page shows of one class."""

    number: int
    count: int
    resolution: float
    resolution_label: str
    score: float
    probability: float  # that a member shows a molecule, as far as the mean of their scores tells
    length: float  # to sort by; a filament's width
    size: str
    fold: int  # of its rotational symmetry
    reliable: bool
    doubtful: bool
    reason: str  # why it is dropped
    explanation: str  # the same in a sentence
    likeness: int  # its place in an order that puts like views side by side
    average_uris: dict[str, str]  # by look: "plain", "stretched", "sharp" and "sharp-stretched"
    spectrum_uri: str  # of a filament only
    members_uri: str  # a strip of squares; empty if there is no member to show
    member_rows: list[int]  # counted from 1
    ring_plot: RingPlot


@dataclass(frozen=True)
class DroppedKind:
    """The classes that are dropped for one reason."""

    reason: str
    explanation: str
    numbers: list[int]
    count: int  # of particles


def class_cards(
    result: Classification, sizes: np.ndarray, members: Sequence[Mapping[int, Image.Image]], unit: str
) -> list[Card]:
    """`sizes` (K, 2) are the lengths and widths; `members` are each class's pictures by zero-based row."""
    counts = result.counts
    width_angstrom = result.averages.shape[-1] * result.pixel_size_angstrom
    looks = _looks(result)
    reasons = wording.reasons(result)
    places = likeness_places(looks["stretched"], result.reliable)
    probabilities = np.bincount(result.labels, result.particle_scores, len(counts)) / np.maximum(counts, 1)
    plots = ring_plots(result)
    folds = class_folds(result)
    return [
        Card(
            number=index + 1,
            count=int(counts[index]),
            resolution=float(result.resolutions_angstrom[index]),
            resolution_label=wording.resolution(result.resolutions_angstrom[index], width_angstrom, unit),
            probability=float(probabilities[index]),
            score=float(result.class_scores[index]),
            length=float(sizes[index].max()),
            fold=int(folds[index]),
            size=wording.size(sizes[index], unit),
            reliable=bool(result.reliable[index]),
            doubtful=result.doubtful is not None and bool(result.doubtful[index]),
            reason=reasons[index],
            explanation=wording.explanation(reasons[index]) if reasons[index] and counts[index] else "",
            likeness=int(places[index]),
            average_uris={name: _tile_uri(tiles[index]) for name, tiles in looks.items()},
            spectrum_uri=data_uri(power_spectrum(result.averages[index], 256), 85) if result.filament else "",
            members_uri=data_uri(side_by_side(list(pictures.values())), quality=75) if pictures else "",
            member_rows=[row + 1 for row in pictures],
            ring_plot=plots[index],
        )
        for index, pictures in enumerate(members)
    ]


def _looks(result: Classification) -> dict[str, list[Image.Image]]:
    """Draw every class in each of the ways in which the page can show it."""
    size_px = min(result.averages.shape[-1], tile_size_px(result))
    averages = np.nan_to_num(result.averages, posinf=0, neginf=0)
    sharp = undo_b_factor(
        averages, result.pixel_size_angstrom, result.resolutions_angstrom, display_b_factor(result)
    )
    return {
        "plain": thumbnails_on_one_scale(averages, size_px, result.reliable),
        "stretched": thumbnails(averages, size_px),
        "sharp": thumbnails_on_one_scale(sharp, size_px, result.reliable),
        "sharp-stretched": thumbnails(sharp, size_px),
    }


def _tile_uri(tile: Image.Image) -> str:
    """Encode a tile. The page enlarges a small one, and its flaws with it."""
    return data_uri(tile, quality=92 if tile.width <= 128 else 85)


def dropped_kinds(cards: Sequence[Card]) -> list[DroppedKind]:
    """One for each reason, that of the most particles first."""
    kinds = []
    for reason in dict.fromkeys(card.reason for card in cards if card.count and not card.reliable):
        own = [card for card in cards if card.count and card.reason == reason]
        numbers = [card.number for card in own]
        count = sum(card.count for card in own)
        kinds.append(DroppedKind(reason, own[0].explanation, numbers, count))
    return sorted(kinds, key=lambda kind: -kind.count)
