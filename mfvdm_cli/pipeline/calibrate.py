"""Measuring the micrographs against a fit, and correcting the images of the faulty ones.

This is step 2 of "The first graph" in docs/method.md, and docs/micrographs.md describes it.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from mfvdm_cli.calibration.faults import SOUND, MicrographMeasures, judge_micrographs
from mfvdm_cli.calibration.magnification import measure_scales
from mfvdm_cli.calibration.measuring import measure_transfer_errors
from mfvdm_cli.files.particles.groupings import find_groupings
from mfvdm_cli.files.particles.positions import number_micrographs
from mfvdm_cli.imaging.spectra import spread_rows
from mfvdm_cli.matching.fit import Fit
from mfvdm_cli.preparation.prepared import Prepared
from mfvdm_cli.runtime.context import Runtime

# A correction improves the poses and the templates, and with them the next measure. The rounds end when the
# corrections change by less than this share.
_SETTLED_CHANGE = 0.15
_MOST_ROUNDS = 3
# Where only some micrographs are to be measured, they are compared with at least so many others.
_COMPARED_MICROGRAPHS = 64
# A difference in scale is reported if it exceeds this share, and this many standard errors.
_LEAST_SCALE_ERROR = 0.01
_SCALE_SIGMAS = 4
_MOST_SCALE_SENTENCES = 3


class Calibrated(NamedTuple):
    """The m usable images with their corrections, their poses, and the measures of their micrographs."""

    images: Prepared
    fit: Fit
    measures: MicrographMeasures


def calibrate(
    prepared: Prepared, fit: Fit, runtime: Runtime, earlier: MicrographMeasures | None = None
) -> Calibrated:
    """Measure every micrograph, weight the images of faulty ones by what they hold, and match those again.

    `prepared` must not have been corrected yet. An update passes the `earlier` measures of its first images,
    which then keep those measures and their poses.
    """
    measures = MicrographMeasures.unknown(len(prepared.rows))
    first_new = 0
    if earlier is not None:
        first_new = len(earlier.table)
        measures.table[:first_new] = earlier.table
    is_new = np.arange(len(prepared.rows)) >= first_new
    images = prepared.with_transfer_errors(measures.corrections)

    is_wanted = is_new
    for _ in range(_MOST_ROUNDS):
        with runtime.timed("centring"):
            found = _measure(images, fit, is_wanted, runtime)
        is_renewed = is_new & found.is_measured
        latest = MicrographMeasures(np.where(is_renewed[:, None], found.table, measures.table))
        applied = measures[is_new].corrections
        change = np.linalg.norm(latest[is_new].corrections - applied)
        if change == 0:
            return Calibrated(images, fit, latest)
        if change < _SETTLED_CHANGE * np.linalg.norm(applied):
            break
        is_changed = is_new & ((latest.faults != SOUND) | (measures.faults != SOUND))
        is_wanted = is_changed
        measures = latest
        images = prepared.with_transfer_errors(measures.corrections)
        with runtime.timed("centring"):
            fit = _match_again(images, fit, is_changed, runtime)
    return Calibrated(images, fit, measures)


def check_magnification(prepared: Prepared, fit: Fit, runtime: Runtime) -> None:
    """Warn if the molecule is larger or smaller in some inputs, or optics groups, than in the largest."""
    particles = prepared.particles
    pixel_sizes_angstrom = particles.pixel_size_angstrom / particles.images.zooms[particles.images.groups]
    for noun, names, groups in find_groupings(particles):
        if len(names) < 2:
            continue
        with runtime.timed("centring"):
            reference, scales = measure_scales(prepared, fit, prepared.of_usable_rows(groups), runtime)
        sentences = []
        for group, factor, standard_error in scales:
            runtime.detail(f"The scale of {noun} {names[group]} is {factor:.4f} ± {standard_error:.4f}")
            if abs(factor - 1) > max(_LEAST_SCALE_ERROR, _SCALE_SIGMAS * standard_error):
                listed_angstrom = np.median(pixel_sizes_angstrom[groups == group])
                titles = f"{noun} {names[group]}", f"{noun} {names[reference]}"
                sentences.append(_describe_scale(*titles, factor, float(listed_angstrom)))
        if sentences:
            shown = " ".join(sentences[:_MOST_SCALE_SENTENCES])
            further_count = len(sentences) - _MOST_SCALE_SENTENCES
            further = f" The scale differs in {further_count} more." if further_count > 0 else ""
            runtime.warn(f"{shown}{further} The table's pixel sizes are used; check their calibration.")
            return  # The optics groups would only repeat what the inputs have shown.


def _describe_scale(group: str, reference: str, factor: float, listed_angstrom: float) -> str:
    """Say that the molecule is `factor` times as large in a group, and which pixel size would mend that."""
    comparative = "larger" if factor > 1 else "smaller"
    return (
        f"In {group}, the molecule is {abs(factor - 1):.1%} {comparative} than in {reference}. A pixel size "
        f"of {listed_angstrom / factor:.4g} Å there, in place of {listed_angstrom:.4g} Å, would make them "
        "agree."
    )


def _measure(prepared: Prepared, fit: Fit, is_wanted: np.ndarray, runtime: Runtime) -> MicrographMeasures:
    """Measure the micrographs of the images with the (m,) flag `is_wanted`, and some others to compare with.

    A micrograph that has too few particles is left unknown.
    """
    micrographs = prepared.of_usable_rows(number_micrographs(prepared.particles))
    others = np.unique(micrographs[~is_wanted])
    # The sound micrographs set the scale, so they must outnumber the suspects.
    compared_count = max(_COMPARED_MICROGRAPHS, 2 * len(np.unique(micrographs[is_wanted])))
    is_wanted = is_wanted | np.isin(micrographs, others[spread_rows(len(others), compared_count)])
    by_micrograph = MicrographMeasures.unknown(micrographs.max() + 1)
    found = measure_transfer_errors(prepared, prepared.optics, micrographs, is_wanted, fit, runtime)
    if found is not None:
        numbers, transfer_fit = found
        optics_groups = np.zeros(len(by_micrograph.table), np.intp)
        optics_groups[micrographs] = prepared.of_usable_rows(prepared.particles.tables.groups)
        by_micrograph.table[numbers] = judge_micrographs(transfer_fit, optics_groups[numbers]).table
    return by_micrograph[micrographs]


def _match_again(prepared: Prepared, fit: Fit, is_changed: np.ndarray, runtime: Runtime) -> Fit:
    """Match the images that have the (m,) flag `is_changed` against templates that the others have made."""
    training_rows = fit.training_rows
    sound_rows = training_rows[~is_changed[training_rows]]
    if len(sound_rows):
        fit = fit.refitted(prepared, sound_rows, runtime)
    fit = fit.rematched(prepared, np.flatnonzero(is_changed), runtime, np.inf)
    return replace(fit, training_rows=training_rows)
