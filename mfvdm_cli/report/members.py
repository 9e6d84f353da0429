"""A few members of each class, laid on its average."""

import numpy as np
from PIL import Image

from mfvdm_cli.classes.result import Classification
from mfvdm_cli.files.particles import Particles
from mfvdm_cli.report.pictures import laid_on_average

_MEMBER_BOX = 48
_MOST_PER_CLASS = 8
# The page stays quick and small: large boxes and many classes get fewer members each.
_MOST_IN_ALL = 1200
_MOST_PIXELS_READ = 50_000_000


def sample_members(particles: Particles, classification: Classification) -> list[dict[int, Image.Image]]:
    """For each class, pictures by zero-based row: evenly spaced in rank of score, best first."""
    affordable = min(_MOST_IN_ALL, _MOST_PIXELS_READ // particles.box**2)
    chosen = _spread_rows(
        classification, int(np.clip(affordable // len(classification.averages), 1, _MOST_PER_CLASS))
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


def _spread_rows(classification: Classification, per_class: int) -> list[np.ndarray]:
    # Scores lie in 0 to 1, so one sort orders by class and then by score.
    order = np.argsort(classification.labels - np.nan_to_num(classification.particle_scores) / 2)
    chosen = []
    for rows in np.split(order, np.cumsum(classification.counts)[:-1]):
        shown = min(per_class, len(rows))
        chosen.append(rows[(2 * np.arange(shown) + 1) * len(rows) // max(2 * shown, 1)])
    return chosen
