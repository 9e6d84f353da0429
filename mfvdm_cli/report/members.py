"""A few members of each class, laid on its average."""

import numpy as np
from PIL import Image

from mfvdm_cli.classes.result import Classification
from mfvdm_cli.files.particles.source import Particles
from mfvdm_cli.report.pictures import laid_on_average

_MEMBER_BOX = 48
_MOST_PER_CLASS = 8
_MOST_RANKED = 512
# The page stays quick and small: large boxes and many classes get fewer members each.
_MOST_IN_ALL = 1200
_MOST_PIXELS_READ = 50_000_000


def sample_members(
    particles: Particles, classification: Classification, among: np.ndarray | None = None
) -> list[dict[int, Image.Image]]:
    """For each class, pictures by zero-based row: evenly spaced in rank of score, best first.

    With `among`, only those rows' images are read.
    """
    affordable = min(_MOST_IN_ALL, _MOST_PIXELS_READ // particles.box**2)
    chosen = _spread_rows(
        classification,
        np.arange(particles.count) if among is None else among,
        int(np.clip(affordable // len(classification.averages), 1, _MOST_PER_CLASS)),
    )
    rows = np.concatenate(chosen)
    box = min(_MEMBER_BOX, particles.box)
    images, usable = particles.images.read(rows, box)
    origins_px = classification.origins_angstrom[rows] * box / (particles.box * particles.pixel_size_angstrom)
    members: list[dict[int, Image.Image]] = [{} for _ in chosen]
    for row, image, origin_px in zip(rows[usable], images[usable], origins_px[usable], strict=True):
        members[classification.labels[row]][int(row)] = laid_on_average(
            image, classification.psi_deg[row], origin_px
        )
    return members


def _spread_rows(classification: Classification, among: np.ndarray, per_class: int) -> list[np.ndarray]:
    labels = classification.labels[among]
    by_class = np.argsort(labels.astype(np.min_scalar_type(labels.max())), kind="stable")  # a radix sort
    chosen = []
    for rows in np.split(
        among[by_class], np.cumsum(np.bincount(labels, minlength=len(classification.averages)))[:-1]
    ):
        rows = evenly(rows, _MOST_RANKED)
        chosen.append(evenly(rows[np.argsort(-classification.particle_scores[rows])], per_class))
    return chosen


def evenly(rows: np.ndarray, wanted: int) -> np.ndarray:
    """Take up to `wanted` of the rows, evenly spaced."""
    count = min(wanted, len(rows))
    return rows[(2 * np.arange(count) + 1) * len(rows) // max(2 * count, 1)]
