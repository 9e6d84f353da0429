"""Chooses a few members of each class for the report, and draws them as they lie on the class average."""

import numpy as np
from PIL import Image

from mfvdm_cli.classes.result import Classification
from mfvdm_cli.files.particles.source import Particles
from mfvdm_cli.report.pictures import draw_aligned_member

_MEMBER_BOX_PX = 48
_MAX_PER_CLASS = 8
# Only this many members of a class are sorted by their scores, which is enough to span them.
_MAX_RANKED = 512
# These two limits keep the page small and quick to write. Many classes, or large boxes, get fewer members.
_MAX_IN_ALL = 1200
_MAX_PIXELS_READ = 50_000_000


def sample_members(
    particles: Particles, classification: Classification, among: np.ndarray | None = None
) -> list[dict[int, Image.Image]]:
    """Draw a few members of each class, evenly spaced from its best score to its worst.

    Each class gets a dict of pictures under their zero-based rows, best first. Images that were set aside are
    left out. With `among`, the members are chosen from those rows only.
    """
    if among is None:
        among = np.arange(particles.count)
    affordable_count = min(_MAX_IN_ALL, _MAX_PIXELS_READ // particles.box**2)
    per_class = int(np.clip(affordable_count // len(classification.averages), 1, _MAX_PER_CLASS))
    rows_by_class = _choose_member_rows(classification, among, per_class)
    rows = np.concatenate(rows_by_class)

    box = min(_MEMBER_BOX_PX, particles.box)
    images, usable = particles.images.read(rows, box)
    width_angstrom = particles.box * particles.pixel_size_angstrom
    origins_px = classification.origins_angstrom[rows] * box / width_angstrom
    members: list[dict[int, Image.Image]] = [{} for _ in rows_by_class]
    for row, image, origin_px in zip(rows[usable], images[usable], origins_px[usable], strict=True):
        label = classification.labels[row]
        members[label][int(row)] = draw_aligned_member(image, classification.psi_deg[row], origin_px)
    return members


def _choose_member_rows(
    classification: Classification, among: np.ndarray, per_class: int
) -> list[np.ndarray]:
    """Choose up to `per_class` of the rows `among` for each class, in order of falling score."""
    labels = classification.labels[among]
    # NumPy sorts small integers by radix, which is much quicker for millions of rows.
    small_labels = labels.astype(np.min_scalar_type(labels.max()))
    sorted_rows = among[np.argsort(small_labels, kind="stable")]
    class_ends = np.cumsum(np.bincount(labels, minlength=len(classification.averages)))
    chosen = []
    for class_rows in np.split(sorted_rows, class_ends[:-1]):
        candidates = take_evenly(class_rows, _MAX_RANKED)
        best_first = candidates[np.argsort(-classification.particle_scores[candidates])]
        chosen.append(take_evenly(best_first, per_class))
    return chosen


def take_evenly(rows: np.ndarray, wanted: int) -> np.ndarray:
    """Take up to `wanted` of the rows, from the middles of that many equal parts."""
    count = min(wanted, len(rows))
    middles = (2 * np.arange(count) + 1) * len(rows) // max(2 * count, 1)
    return rows[middles]
