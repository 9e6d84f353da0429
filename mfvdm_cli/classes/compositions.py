"""Telling each pick's composition, such as whether a capsid is full or empty.

The templates usually tell. But where views differ in much fine detail, a pick takes the template of its view
whatever it holds, and every template becomes a blend. The picks' own masses then still fall into two groups.
See "Families" in docs/method.md.
"""

import numpy as np

from mfvdm_cli.imaging.spectra import spread_rows
from mfvdm_cli.matching.context import Images
from mfvdm_cli.matching.families import COMPOSITION_GAP
from mfvdm_cli.matching.fit import Fit
from mfvdm_cli.matching.verdict.masses import measure_picks
from mfvdm_cli.matching.verdict.table import SHELL_MASSES
from mfvdm_cli.parallel import Mapper

# Most sets have no such groups, which a sample of so many picks shows at little cost.
_SAMPLED_PICKS = 2000
# The picks of one composition are tested only if there are so many. Fewer can form two groups by chance.
_FEWEST_PICKS = 100
# A group needs so many picks to be more than a few outliers.
_FEWEST_IN_GROUP = 20
_STEPS = 6


def find_pick_compositions(images: Images, fit: Fit, rows: np.ndarray, mapper: Mapper) -> np.ndarray:
    """Label the molecule in each of the (m,) `rows` with its composition, from 0.

    Picks of different families always get different labels.
    """
    if len(rows) > _SAMPLED_PICKS:
        sample = rows[spread_rows(len(rows), _SAMPLED_PICKS)]
        if np.array_equal(_divide_by_mass(images, fit, sample, mapper), _get_from_templates(fit, sample)):
            return _get_from_templates(fit, rows)
    return _divide_by_mass(images, fit, rows, mapper)


def _get_from_templates(fit: Fit, rows: np.ndarray) -> np.ndarray:
    return fit.families.compositions[fit.matches.templates[rows, 0]]


def _divide_by_mass(images: Images, fit: Fit, rows: np.ndarray, mapper: Mapper) -> np.ndarray:
    """Return the (m,) compositions of the rows' templates, each divided further if its picks' masses are."""
    compositions = _get_from_templates(fit, rows)
    tested_compositions = np.flatnonzero(np.bincount(compositions) >= _FEWEST_PICKS)
    if not len(tested_compositions):
        return compositions
    masses = measure_picks(images, fit, mapper, rows)[:, SHELL_MASSES]
    for composition in tested_compositions:
        members = np.flatnonzero(compositions == composition)
        compositions[members[_find_second_group(masses[members])]] = compositions.max() + 1
    return compositions


def _find_second_group(masses: np.ndarray) -> np.ndarray:
    """Flag one of two distinct groups among the (m, 4) masses of picks, or no pick if there is one group."""
    centred = (masses - masses.mean(axis=0)).astype(float)
    # The picks' contrast often varies more than the groups differ, so every principal axis is tried as a
    # start.
    principal_axes = np.linalg.eigh(centred.T @ centred)[1].T
    splits = [_split_by_discriminant(centred, centred @ axis > 0) for axis in principal_axes]
    gap, is_second = max(splits, key=lambda split: split[0])
    return is_second & (gap > COMPOSITION_GAP)


def _split_by_discriminant(values: np.ndarray, is_second: np.ndarray) -> tuple[float, np.ndarray]:
    """Improve the (m,) flags that divide (m, F) values in two, by cutting across Fisher's discriminant.

    Returns the distance between the two means in standard deviations, and the new flags.
    """
    gap = 0.0
    for _ in range(_STEPS):
        if min(is_second.sum(), (~is_second).sum()) < _FEWEST_IN_GROUP:
            return 0.0, is_second
        first_mean = values[~is_second].mean(axis=0)
        second_mean = values[is_second].mean(axis=0)
        departures = values - np.where(is_second[:, None], second_mean, first_mean)
        covariance = departures.T @ departures / len(values)
        discriminant = np.linalg.pinv(covariance, hermitian=True) @ (second_mean - first_mean)
        gap = float(np.sqrt(abs(discriminant @ (second_mean - first_mean))))
        is_second = (values - (first_mean + second_mean) / 2) @ discriminant > 0
    return gap, is_second
