"""Finding the picks of a particle set that share their noise. See "Copies" in docs/inputs.md.

That needs a *layout*, which says where each box lies. It comes from the table's coordinates if the pixels
bear them out, and from the pixels alone otherwise. Places and distances are in widths of the box.
"""

import numpy as np

from mfvdm_cli.files.particles.positions import number_filaments, number_micrographs, read_coordinates
from mfvdm_cli.files.particles.source import ImageReader, Particles
from mfvdm_cli.imaging.copies import (
    Copies,
    Placement,
    choose_near_pairs,
    find_lowest_rows,
    fit_coordinate_unit,
    fit_layout_to_offsets,
    group_copies,
)
from mfvdm_cli.imaging.overlaps import COARSE_BOX, find_pairs_sharing_keys, measure_overlaps
from mfvdm_cli.parallel import Mapper, cut_into_blocks, serial_map

# Picks that lie further apart than this are never taken for one molecule. Two picks of one molecule are
# seldom further apart, and two molecules are seldom as close.
WIDEST_REACH = 0.2
# The table's coordinates are tested on at most this many pairs of picks.
_TESTED_PAIRS = 48
_BATCH_PAIRS = 64


def read_table_layout(particles: Particles, mapper: Mapper = serial_map) -> Placement | None:
    """Lay out every pick as the table says, or return None if it has no trustworthy coordinates.

    Tables seldom say in which pixels their coordinates are, so that is measured on a few overlapping boxes.
    """
    if (number_filaments(particles) >= 0).all():
        # The tubes already tell which picks belong together, so each image gets a field of its own.
        return Placement(_identify_images(particles), np.zeros((particles.count, 2)))
    places = read_coordinates(particles)
    if places is None:
        return None

    raw_layout = Placement(number_micrographs(particles), places)
    distinct_rows = _find_first_mentions(_identify_images(particles))
    pairs = distinct_rows[choose_near_pairs(raw_layout[distinct_rows], _TESTED_PAIRS, mapper)]
    if len(pairs) == 0:
        return None
    steps = places[pairs[:, 1]] - places[pairs[:, 0]]
    overlaps, offsets = _measure_pairs(particles.images[pairs.ravel()])
    unit = fit_coordinate_unit(steps, overlaps, offsets)
    if unit is None:
        return None
    return Placement(raw_layout.fields, places * unit)


def measure_layout(
    particles: Particles, rows: np.ndarray, keys: np.ndarray | None, mapper: Mapper
) -> Placement:
    """Lay out the picks of (m,) rows by the noise that their images share.

    `keys` holds the landmark keys of those m images (see `imaging/overlaps.py`). If it is None, no overlaps
    are sought, and only rows that name the same image share a field.
    """
    images = find_lowest_rows(_identify_images(particles)[rows])
    pairs = np.empty((0, 2), int)
    offsets = np.empty((0, 2))
    if keys is not None:
        distinct = _find_first_mentions(images)
        if len(distinct) < len(keys):  # The keys of a large set are not copied without need.
            keys = keys[distinct]
        pairs = distinct[find_pairs_sharing_keys(keys, mapper)]

    if len(pairs) > 0:
        readers = [
            particles.images[rows[pairs[block].ravel()]]
            for block in cut_into_blocks(len(pairs), _BATCH_PAIRS)
        ]
        batch_overlaps, batch_offsets = zip(
            *mapper(_measure_pairs, readers, "Comparing overlaps"), strict=True
        )
        is_confirmed = np.concatenate(batch_overlaps)
        pairs = pairs[is_confirmed]
        offsets = np.concatenate(batch_offsets)[is_confirmed]
    # A row that repeats an image takes the place of the first row with that image.
    return fit_layout_to_offsets(len(rows), pairs, offsets)[images]


def find_copies(
    particles: Particles,
    rows: np.ndarray,
    layout: Placement,
    origins: np.ndarray,
    reach: float,
    mapper: Mapper = serial_map,
) -> Copies:
    """Group the copies among (m,) rows, whose boxes lie as `layout` says.

    Picks of one molecule have centres within `reach`. That and the (m, 2) origins are in widths of the box.
    """
    images = _identify_images(particles)[rows]
    tubes = number_filaments(particles)[rows]
    return group_copies(layout, origins, images, tubes, reach, mapper)


def describe_copies(copies: Copies, scope: str) -> dict[str, str]:
    """Describe the copies for the user, as {"copies": sentence}, or return an empty dict if there are none.

    `scope` says which rows were searched, in words that fit "Of ... rows", such as "2,500".
    """
    rows = np.arange(len(copies.groups))
    repeats_image = copies.images != rows
    repeats_molecule = (copies.groups != rows) & ~repeats_image & ~copies.is_segment
    is_distinct_segment = copies.is_segment & ~repeats_image
    filament_count = len(np.unique(copies.groups[is_distinct_segment]))

    clauses = []
    if repeats_image.any():
        clauses.append(f"{repeats_image.sum():,} repeat the image of an earlier row")
    if repeats_molecule.any():
        clauses.append(f"{repeats_molecule.sum():,} are duplicate picks of a molecule")
    if is_distinct_segment.sum() > filament_count:
        clauses.append(f"{is_distinct_segment.sum():,} are segments of {filament_count:,} filaments")
    if not clauses:
        return {}
    return {"copies": f"Of {scope} rows, {' and '.join(clauses)}. Such rows share their noise."}


def _identify_images(particles: Particles) -> np.ndarray:
    """Return, for each of the n rows, the first row that names the same image of the same stack."""
    reader = particles.images
    stack_and_index = (reader.stack_numbers.astype(np.int64) << 32) + reader.indices
    return find_lowest_rows(stack_and_index)


def _find_first_mentions(lowest_rows: np.ndarray) -> np.ndarray:
    """Return the rows that are the first to name their image, given the result of `find_lowest_rows`."""
    return np.flatnonzero(lowest_rows == np.arange(len(lowest_rows)))


def _measure_pairs(reader: ImageReader) -> tuple[np.ndarray, np.ndarray]:
    """Read images, and apply `measure_overlaps` to the first and second, the third and fourth, and so on."""
    images, _ = reader.read(np.arange(len(reader)), COARSE_BOX)
    return measure_overlaps(images[::2], images[1::2])
