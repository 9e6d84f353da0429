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
from mfvdm_cli.matching.fit import Fit
from mfvdm_cli.preparation.prepared import Prepared
from mfvdm_cli.runtime.context import Runtime

# A correction improves the poses and the templates, and with them the next measure. The rounds end when the
# corrections change by less than this share.
_SETTLED_CHANGE = 0.15
_MOST_ROUNDS = 3
# A difference in scale is reported if it exceeds this share, and this many standard errors.
_LEAST_SCALE_ERROR = 0.01
_SCALE_SIGMAS = 4
_MOST_SCALE_SENTENCES = 3


class Calibrated(NamedTuple):
    """The m usable images with their corrections, their poses, and the measures of their micrographs."""

    images: Prepared
    fit: Fit
    measures: MicrographMeasures


def calibrate(prepared: Prepared, fit: Fit, runtime: Runtime) -> Calibrated:
    """Measure every micrograph, weight the images of faulty ones by what they hold, and match those again."""
    micrographs = prepared.of_usable_rows(number_micrographs(prepared.particles))
    optics_groups = prepared.of_usable_rows(prepared.particles.tables.groups)
    images = prepared
    applied = None
    for _ in range(_MOST_ROUNDS):
        with runtime.timed("centring"):
            measures = _measure(images, fit, micrographs, optics_groups, runtime)
        if applied is not None and _have_settled(applied, measures):
            return Calibrated(images, fit, applied)
        images = prepared.with_transfer_errors(measures.corrections)
        is_faulty = measures.faults != SOUND
        if applied is None and not is_faulty.any():
            break
        with runtime.timed("centring"):
            fit = _match_again(images, fit, is_faulty, runtime)
        applied = measures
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
                sentences.append(
                    f"In {noun} {names[group]}, the molecule is {abs(factor - 1):.1%} "
                    f"{'larger' if factor > 1 else 'smaller'} than in {noun} {names[reference]}. A pixel size of "
                    f"{listed_angstrom / factor:.4g} Å there, in place of {listed_angstrom:.4g} Å, would make them "
                    "agree."
                )
        if sentences:
            shown = " ".join(sentences[:_MOST_SCALE_SENTENCES])
            further_count = len(sentences) - _MOST_SCALE_SENTENCES
            further = f" So many further ones differ too: {further_count}." if further_count > 0 else ""
            runtime.warn(f"{shown}{further} The table's pixel sizes are used; check their calibration.")
            return  # The optics groups would only repeat what the inputs have shown.


def _have_settled(earlier: MicrographMeasures, later: MicrographMeasures) -> bool:
    """Tell whether the corrections have changed too little to be worth making again."""
    change = np.linalg.norm(later.corrections - earlier.corrections)
    return bool(change < _SETTLED_CHANGE * np.linalg.norm(earlier.corrections))


def _measure(
    prepared: Prepared, fit: Fit, micrographs: np.ndarray, optics_groups: np.ndarray, runtime: Runtime
) -> MicrographMeasures:
    """Measure the (m,) images' micrographs. One that has too few particles is left unknown."""
    by_micrograph = MicrographMeasures.unknown(micrographs.max() + 1)
    found = measure_transfer_errors(prepared, prepared.optics, micrographs, fit, runtime)
    if found is not None:
        numbers, transfer_fit = found
        group_of_micrograph = np.zeros(len(by_micrograph.table), np.intp)
        group_of_micrograph[micrographs] = optics_groups
        by_micrograph.table[numbers] = judge_micrographs(transfer_fit, group_of_micrograph[numbers]).table
        import os

        if os.environ.get("DBG"):
            np.set_printoptions(precision=2, suppress=True, linewidth=220)
            e = transfer_fit.errors * np.median(transfer_fit.effects, 0)
            s = transfer_fit.variances**0.5 * np.median(transfer_fit.effects, 0)
            print(
                "res",
                (1 / np.sqrt(4 * np.median(transfer_fit.effects[:, 1]))).round(1),
                len(numbers),
                "faults",
                {int(i): int(f) for i, f in enumerate(by_micrograph.faults) if f},
            )
            print(
                " um",
                transfer_fit.errors[:22, 0] / 1e4,
                np.median(s[:, 0]).round(2),
                "max phase",
                abs(e[:, 0]).max().round(2),
            )
            w = e[:, 1] - np.median(e[:, 1]) + np.hypot(*e[:, 2:].T)
            print(" Bw", w[:22], np.median(s[:, 1]).round(2), "max", w.max().round(2))
    return by_micrograph[micrographs]


def _match_again(prepared: Prepared, fit: Fit, is_faulty: np.ndarray, runtime: Runtime) -> Fit:
    """Match the images that have the (m,) flag `is_faulty` against templates that the others have made."""
    training_rows = fit.training_rows
    sound_rows = training_rows[~is_faulty[training_rows]]
    if len(sound_rows):
        fit = fit.refitted(prepared, sound_rows, runtime)
    fit = fit.rematched(prepared, np.flatnonzero(is_faulty), runtime, np.inf)
    return replace(fit, training_rows=training_rows)
