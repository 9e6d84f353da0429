"""Finding rows that share their noise: by coordinates where the pixels bear them out, else by the pixels."""

import numpy as np

from mfvdm_cli.files.particles.positions import coordinates, micrograph_numbers, tube_numbers
from mfvdm_cli.files.particles.source import ImageReader, Particles
from mfvdm_cli.imaging.copies import (
    Copies,
    Placement,
    coordinate_unit,
    group_copies,
    layout_from_offsets,
    lowest_rows,
    near_pairs,
)
from mfvdm_cli.imaging.overlaps import COARSE_BOX, measure_overlaps, pairs_sharing_keys
from mfvdm_cli.parallel import Mapper, blocks, serial_map

WIDEST_REACH = 0.2  # in widths of the box: picks are seldom further off one molecule, nor molecules as close
_TESTED_PAIRS = 48
_BATCH = 64


def read_table_layout(particles: Particles, mapper: Mapper = serial_map) -> Placement | None:
    """Where the table puts every pick, or None if only the pixels can tell.

    Tables seldom give the size of their coordinates' pixels, so it is measured on a few overlapping boxes.
    """
    if (tube_numbers(particles) >= 0).all():  # the tubes say all
        return Placement(_image_numbers(particles), np.zeros((particles.count, 2)))
    if (places := coordinates(particles)) is None:
        return None
    layout = Placement(micrograph_numbers(particles), places)
    firsts = _firsts(_image_numbers(particles))
    if not len(pairs := firsts[near_pairs(layout[firsts], _TESTED_PAIRS, mapper)]):
        return None
    steps = places[pairs[:, 1]] - places[pairs[:, 0]]
    unit = coordinate_unit(steps, *_overlaps(particles.images[pairs.ravel()]))
    return None if unit is None else Placement(layout.fields, places * unit)


def measure_layout(
    particles: Particles, rows: np.ndarray, keys: np.ndarray | None, mapper: Mapper
) -> Placement:
    """Where the images of (m,) rows lie against those they overlap, from their `compute_landmark_keys` if any."""
    images = lowest_rows(_image_numbers(particles)[rows])
    firsts = _firsts(images)
    pairs = np.empty((0, 2), int)
    offsets = np.empty((0, 2))
    if keys is not None and len(firsts) < len(keys):
        keys = keys[firsts]
    if keys is not None and len(pairs := firsts[pairs_sharing_keys(keys, mapper)]):
        readers = [particles.images[rows[pairs[block].ravel()]] for block in blocks(len(pairs), _BATCH)]
        parts = mapper(_overlaps, readers, "Comparing overlaps")
        overlap, offsets = (np.concatenate(part) for part in zip(*parts, strict=True))
        pairs = pairs[overlap]
        offsets = offsets[overlap]
    return layout_from_offsets(len(rows), pairs, offsets)[images]


def find_copies(
    particles: Particles,
    rows: np.ndarray,
    layout: Placement,
    origins: np.ndarray,
    reach: float,
    mapper: Mapper = serial_map,
) -> Copies:
    """Group (m,) rows whose boxes lie as `layout` says.

    Picks of one molecule have centres within `reach`. That and the (m, 2) origins are in widths of the box.
    """
    return group_copies(
        layout, origins, _image_numbers(particles)[rows], tube_numbers(particles)[rows], reach, mapper
    )


def describe_copies(copies: Copies, scope: str) -> dict[str, str]:
    """Words for the copies among rows that `scope` names, by topic; none if there are none."""
    rows = np.arange(len(copies.groups))
    repeats = copies.images != rows
    picks = (copies.groups != rows) & ~repeats & ~copies.is_segment
    segments = copies.is_segment & ~repeats
    filaments = len(np.unique(copies.groups[segments]))
    kinds = {
        "name an image again": repeats.sum(),
        "pick a molecule again": picks.sum(),
        f"are segments of {filaments:,} filaments": segments.sum() * (segments.sum() > filaments),
    }
    found = " and ".join(f"{count:,} {kind}" for kind, count in kinds.items() if count)
    return {"copies": f"Of {scope} rows, {found}; such copies share their noise."} if found else {}


def _image_numbers(particles: Particles) -> np.ndarray:
    """(n,) the first row that names each row's image."""
    return lowest_rows((particles.images.stack_numbers.astype(np.int64) << 32) + particles.images.indices)


def _firsts(lowest: np.ndarray) -> np.ndarray:
    """The rows that are their own `lowest_rows`."""
    return np.flatnonzero(lowest == np.arange(len(lowest)))


def _overlaps(reader: ImageReader) -> tuple[np.ndarray, np.ndarray]:
    """Of each even image with the next."""
    images, _ = reader.read(np.arange(len(reader)), COARSE_BOX)
    return measure_overlaps(images[::2], images[1::2])
