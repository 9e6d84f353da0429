"""The blocks of a Class2D model file and optimiser file."""

from typing import Any

import numpy as np

from mfvdm_cli.classes.result import Classification
from mfvdm_cli.files.formats.star_values import Blocks
from mfvdm_cli.files.formats.table import Table, distinct
from mfvdm_cli.files.particles.source import PHASE_FLIPPED, Particles

CLASS_SCORE_LABEL = "mfvdmClassScore"
RELIABLE_LABEL = "mfvdmReliable"
VERDICT_LABEL = "mfvdmVerdict"
# With either above 99, relion_class_ranker aborts for want of a noise spectrum.
_WORST_ANGLE_ACCURACY_DEG = _WORST_SHIFT_ACCURACY_ANGSTROM = 90


def with_scale_groups(rows: Table) -> Table:
    """Regrouping needs rlnGroupNumber: the input's if it is sound, else one for each micrograph."""
    if "rlnGroupNumber" in rows and np.strings.isdigit(rows["rlnGroupNumber"]).all():
        numbers = rows["rlnGroupNumber"].astype(np.float64)
        if numbers.min() >= 1 and numbers.max() <= 10**6:
            return rows
    label = next(label for label in ("rlnGroupName", "rlnMicrographName", "rlnOpticsGroup") if label in rows)
    keys = distinct(rows[label])[1] * len(rows) + distinct(rows["rlnOpticsGroup"])[1]
    return rows.updated({"rlnGroupNumber": distinct(keys)[1] + 1})


def model_blocks(
    particles: Particles, result: Classification, references: np.ndarray, group_numbers: np.ndarray
) -> Blocks:
    """`references` (K,) name the averages; `group_numbers` (n,) are the particles' rlnGroupNumber."""
    classes, box = result.averages.shape[:2]
    width_angstrom = box * result.pixel_size_angstrom
    resolutions = _at_most(result.resolutions_angstrom, width_angstrom)
    worst_shift_angstrom = min(width_angstrom, _WORST_SHIFT_ACCURACY_ANGSTROM)
    group_sizes = np.bincount(group_numbers)[1:]
    rings = np.tile(np.arange(result.ring_correlations.shape[1]), classes)
    return {
        "model_general": _general(particles, result, float(resolutions.min()), len(group_sizes)),
        "model_classes": {
            "rlnReferenceImage": references,
            "rlnClassDistribution": (result.counts / particles.count).round(9),
            "rlnAccuracyRotations": _at_most(result.angle_accuracies_deg, _WORST_ANGLE_ACCURACY_DEG),
            "rlnAccuracyTranslationsAngst": _at_most(result.shift_accuracies_angstrom, worst_shift_angstrom),
            "rlnEstimatedResolution": resolutions,
            "rlnClassPriorOffsetX": 0.0,
            "rlnClassPriorOffsetY": 0.0,
            CLASS_SCORE_LABEL: rounded(result.class_scores),
            RELIABLE_LABEL: result.reliable,
            **({} if result.verdicts is None else {VERDICT_LABEL: result.verdicts}),
        },
        "model_groups": {
            "rlnGroupNumber": np.arange(1, len(group_sizes) + 1),
            "rlnGroupName": [f"group_{number + 1}" for number in range(len(group_sizes))],
            "rlnGroupNrParticles": group_sizes,
            "rlnGroupScaleCorrection": 1.0,
        },
        # Not in data_model_class_N, where RELION would insist on spectra that only its own model has.
        "mfvdm_ring_correlations": {
            "rlnClassNumber": np.repeat(np.arange(1, classes + 1), result.ring_correlations.shape[1]),
            "rlnSpectralIndex": rings,
            "rlnResolution": (rings / width_angstrom).round(6),
            "rlnFourierShellCorrelation": rounded(result.ring_correlations.ravel()),
        },
    }


def _general(
    particles: Particles, result: Classification, resolution_angstrom: float, groups: int
) -> dict[str, Any]:
    box = result.averages.shape[-1]
    return {
        "rlnReferenceDimensionality": 2,
        "rlnDataDimensionality": 2,
        "rlnOriginalImageSize": box,
        "rlnCurrentResolution": resolution_angstrom,
        "rlnCurrentImageSize": box,
        "rlnPaddingFactor": 2.0,
        "rlnIsHelix": 0,
        "rlnFourierSpaceInterpolator": 1,
        "rlnMinRadiusNnInterpolation": 10,
        "rlnPixelSize": round(result.pixel_size_angstrom, 6),
        "rlnNrClasses": len(result.averages),
        "rlnNrBodies": 1,
        "rlnNrGroups": groups,
        "rlnNrOpticsGroups": len(particles.tables.optics),
        "rlnTau2FudgeFactor": 1.0,
        "rlnNormCorrectionAverage": 1.0,
        "rlnSigmaOffsetsAngst": rounded(np.sqrt(np.mean(np.square(result.origins_angstrom, dtype=float)))),
        "rlnOrientationalPriorMode": 0,
        "rlnSigmaPriorRotAngle": 0.0,
        "rlnSigmaPriorTiltAngle": 0.0,
        "rlnSigmaPriorPsiAngle": 0.0,
        "rlnLogLikelihood": 0.0,
        "rlnAveragePmax": 1.0,  # every particle belongs to one class and one pose
    }


def optimiser_blocks(particles: Particles, result: Classification, root_name: str) -> Blocks:
    """`root_name` is the files' common start, such as out/run."""
    general = {
        "rlnOutputRootName": root_name,
        "rlnModelStarFile": f"{root_name}_model.star",
        "rlnExperimentalDataStarFile": f"{root_name}_data.star",
        "rlnParticleDiameter": rounded(result.diameter_angstrom),
        "rlnDoCorrectCtf": particles.ctf is not None,
        "rlnDoIgnoreCtfUntilFirstPeak": False,
        "rlnCtfDataArePhaseFlipped": bool((particles.ctf_state == PHASE_FLIPPED).all()),
        "rlnDoOnlyFlipCtfPhases": False,
    }
    return {"optimiser_general": general}


def rounded(values: np.ndarray | float) -> np.ndarray:
    """Four decimals, which is finer than anything here is known, and no negative zero."""
    return np.asarray(values, np.float64).round(4) + 0.0


def _at_most(values: np.ndarray, limit: float) -> np.ndarray:
    """NaN becomes the limit too: RELION would read it as 0, the best value."""
    return rounded(np.fmin(values, limit))
