"""Classes that keep their numbers while the set grows: what each holds, and what deserves a new one."""

import numpy as np
from scipy import special

from mfvdm_cli.classes.shares import discoveries
from mfvdm_cli.imaging.fourier import unit_rows
from mfvdm_cli.parallel import Mapper
from mfvdm_cli.steerable.angles import best_angles
from mfvdm_cli.steerable.clustering import assign, k_means
from mfvdm_cli.steerable.rotation import cross_spectra, rotated_sums

_LATE_SHARE = 0.2  # of the early members that a steady view would have; faint images stray into any template
_FALSELY_LATE = 1e-3  # share of the templates that are found late; every update tests them all again
_NEEDLESS = 1 / 3  # of the usual rise in its members' squared distances, were a class to go
_DISTINCT = 1.5  # times the usual rise for each member: a rare view, which keeps its class however small
_STEPS = 4  # of Lloyd's method; more would move borders that the user has seen, for little gain


def class_centres(
    vectors: np.ndarray, frequencies: np.ndarray, labels: np.ndarray, angles_rad: np.ndarray, count: int
) -> np.ndarray:
    """(count, C) unit means of (m, C) view vectors, each turned onto its class; zero without members."""
    rows = np.arange(len(vectors))
    return unit_rows(rotated_sums(vectors, frequencies, count, labels, rows, rows < 0, angles_rad))


def regrouped_centres(
    vectors: np.ndarray,
    frequencies: np.ndarray,
    centres: np.ndarray,
    held: np.ndarray,
    rng: np.random.Generator,
    mapper: Mapper,
) -> tuple[np.ndarray, np.ndarray]:
    """The (K, C) centres, moved a little to where the (m, C) vectors now lie, and (K,) which began again.

    Those do that are not `held` or that nothing needs any more, each within one of the loosest classes.
    """
    centres = centres.copy()
    held = held.copy()
    centres[held] = _settled(vectors, frequencies, centres[held], mapper)
    found = assign(vectors, centres[held], frequencies, False, mapper, 2)
    labels = found.cells[:, 0]
    count = int(held.sum())
    seconds = centres[held][found.cells[:, -1]]
    rows = np.arange(len(vectors))
    peaks = best_angles(cross_spectra(vectors, seconds, frequencies, rows, rows, rows < 0))[1]
    worths = np.bincount(labels, 2 - 2 * peaks - found.distances, count)
    margins = worths / np.maximum(np.bincount(labels, minlength=count), 1)
    needless = (worths < _NEEDLESS * np.median(worths)) & (margins < _DISTINCT * np.median(margins))
    spreads = np.bincount(labels, np.abs(found.distances), count) * ~needless
    shares = np.ones(count)
    held[held] = ~needless
    for vacant in np.flatnonzero(~held):
        loosest = (spreads / shares).argmax()
        shares[loosest] += 1
        centres[vacant] = vectors[rng.choice(np.flatnonzero(labels == loosest))]
    return centres if held.all() else _settled(vectors, frequencies, centres, mapper), ~held


def _settled(vectors: np.ndarray, frequencies: np.ndarray, centres: np.ndarray, mapper: Mapper) -> np.ndarray:
    for _ in range(_STEPS):
        centres = unit_rows(k_means(vectors, centres, frequencies, False, 1, mapper))
    return centres


def late_arrivals(templates: np.ndarray, rows: np.ndarray, since: np.ndarray, cuts: np.ndarray) -> np.ndarray:
    """(m,) for each image, the row from which on its template has had members; 0 if it is not late.

    The images have (m,) best templates, rising (m,) rows, and in (m,) `since` the beginning of the class that
    they would join. Late is what was all but absent from then until one of the `cuts`.
    """
    numbers, places = np.unique(templates, return_inverse=True)
    arrivals = np.zeros(len(numbers), int)
    least = np.ones(len(numbers))
    for place in range(len(numbers)):
        members = places == place
        start = np.sort(since[members])[members.sum() // 2]
        own = rows[members & (rows >= start)]
        later = cuts[cuts > start]
        first = np.searchsorted(rows, start)
        shares = (np.searchsorted(rows, later) - first) / max(len(rows) - first, 1)
        early = np.searchsorted(own, later)
        chances = np.where(early <= _LATE_SHARE * shares * len(own), special.bdtr(early, len(own), shares), 1)
        if len(later):
            arrivals[place] = later[chances.argmin()]
            least[place] = chances.min()
    # By Benjamini and Hochberg's rule, since a molecule may be spread over many small templates.
    return (arrivals * discoveries(least, _FALSELY_LATE))[places]


def frame_offsets(moves: np.ndarray, labels: np.ndarray, angles_rad: np.ndarray, count: int) -> np.ndarray:
    """(count,) x + iy: how far each class is moved in its box, from (m, 2) moves of its members' origins."""
    sums = np.zeros(count, complex)
    np.add.at(sums, labels, moves @ [1, 1j] * np.exp(1j * angles_rad))
    return sums / np.maximum(np.bincount(labels, minlength=count), 1)
