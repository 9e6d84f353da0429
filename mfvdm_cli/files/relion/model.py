"""The blocks of a model file and an optimiser file."""

from pathlib import Path
from typing import Any

import numpy as np

from mfvdm_cli.classes.result import Classification
from mfvdm_cli.classes.rotational_symmetry import class_folds
from mfvdm_cli.classes.sizes import class_sizes_angstrom
from mfvdm_cli.files.formats.star_values import Blocks, read_values
from mfvdm_cli.files.formats.table import Table, distinct
from mfvdm_cli.files.identity import run_id_of
from mfvdm_cli.files.particles.source import PHASE_FLIPPED, Particles

CLASS_SCORE_LABEL = "mfvdmClassScore"
RELIABLE_LABEL = "mfvdmReliable"
VERDICT_LABEL = "mfvdmVerdict"
FAMILY_LABEL = "mfvdmFamily"
DOUBTFUL_LABEL = "mfvdmDoubtful"
RUN_ID_LABEL = "mfvdmRunId"
# With either above 99, relion_class_ranker aborts for want of a noise spectrum.
_WORST_ANGLE_ACCURACY_DEG = _WORST_SHIFT_ACCURACY_ANGSTROM = 90


def read_run_id(model_path: Path) -> str | None:
    """Read the mfvdmRunId of a model file. RELION's files and those of earlier releases have none."""
    general = read_values(model_path).get("model_general", Table({}))
    return general.texts(RUN_ID_LABEL)[0] if RUN_ID_LABEL in general else None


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
    """Of Class2D. `references` (K,) name the averages; `group_numbers` (n,) are the rlnGroupNumber."""
    width_angstrom = result.averages.shape[-1] * result.pixel_size_angstrom
    resolutions = at_most(result.resolutions_angstrom, width_angstrom)
    worst_shift_angstrom = min(width_angstrom, _WORST_SHIFT_ACCURACY_ANGSTROM)
    measured = result.measured_ring_correlations
    lengths, widths = class_sizes_angstrom(result).round(1).T
    return {
        "model_general": general_block(
            particles,
            shape=result.averages.shape,
            pixel_size_angstrom=result.pixel_size_angstrom,
            resolution_angstrom=float(resolutions.min()),
            origins_angstrom=result.origins_angstrom,
            group_numbers=group_numbers,
            run_id=run_id_of(particles, result),
        ),
        "model_classes": {
            "rlnReferenceImage": references,
            "rlnClassDistribution": (result.counts / particles.count).round(9),
            "rlnAccuracyRotations": at_most(result.angle_accuracies_deg, _WORST_ANGLE_ACCURACY_DEG),
            "rlnAccuracyTranslationsAngst": at_most(result.shift_accuracies_angstrom, worst_shift_angstrom),
            "rlnEstimatedResolution": resolutions,
            "rlnClassPriorOffsetX": 0.0,
            "rlnClassPriorOffsetY": 0.0,
            **score_columns(result.class_scores),
            RELIABLE_LABEL: result.reliable,
            **({} if result.verdicts is None else {VERDICT_LABEL: result.verdicts}),
            **({} if result.families is None else {FAMILY_LABEL: result.families}),
            **({} if result.doubtful is None else {DOUBTFUL_LABEL: result.doubtful}),
            "mfvdmLengthAngst": lengths,
            "mfvdmWidthAngst": widths,
            "mfvdmRotationalSymmetry": class_folds(result),
        },
        "model_groups": groups_block(group_numbers),
        "mfvdm_ring_correlations": correlation_block(result.ring_correlations, width_angstrom)
        | ({} if measured is None else {"mfvdmMeasuredRingCorrelation": measured.ravel()}),
    }


def score_columns(scores: np.ndarray) -> dict[str, np.ndarray]:
    """(K,) scores under our label, and under that of RELION's class ranker, on which RELION can sort."""
    return dict.fromkeys([CLASS_SCORE_LABEL, "rlnClassScore"], rounded(scores))


def groups_block(group_numbers: np.ndarray) -> dict[str, Any]:
    """From the (n,) rlnGroupNumber."""
    sizes = np.bincount(group_numbers)[1:]
    return {
        "rlnGroupNumber": np.arange(1, len(sizes) + 1),
        "rlnGroupName": [f"group_{number + 1}" for number in range(len(sizes))],
        "rlnGroupNrParticles": sizes,
        "rlnGroupScaleCorrection": 1.0,
    }


def correlation_block(correlations: np.ndarray, width_angstrom: float) -> dict[str, Any]:
    """(K, rings or shells) correlations between half sets.

    They cannot go in data_model_class_N, where RELION would insist on spectra that only its own model has.
    """
    classes, rings = np.indices(correlations.shape).reshape(2, -1)
    return {
        "rlnClassNumber": classes + 1,
        "rlnSpectralIndex": rings,
        "rlnResolution": (rings / width_angstrom).round(6),
        "rlnFourierShellCorrelation": rounded(correlations.ravel()),
    }


def general_block(
    particles: Particles,
    *,
    shape: tuple[int, ...],
    pixel_size_angstrom: float,
    resolution_angstrom: float,
    origins_angstrom: np.ndarray,
    group_numbers: np.ndarray,
    run_id: str,
) -> dict[str, Any]:
    """`shape` is that of all references together: (K, box, box) for averages, one axis more for maps."""
    box = shape[-1]
    return {
        "rlnReferenceDimensionality": len(shape) - 1,
        "rlnDataDimensionality": 2,
        "rlnOriginalImageSize": box,
        "rlnCurrentResolution": resolution_angstrom,
        "rlnCurrentImageSize": box,
        "rlnPaddingFactor": 2.0,
        "rlnIsHelix": 0,
        "rlnFourierSpaceInterpolator": 1,
        "rlnMinRadiusNnInterpolation": 10,
        "rlnPixelSize": round(pixel_size_angstrom, 6),
        "rlnNrClasses": shape[0],
        "rlnNrBodies": 1,
        "rlnNrGroups": int(group_numbers.max()),
        "rlnNrOpticsGroups": len(particles.tables.optics),
        "rlnTau2FudgeFactor": 1.0,
        "rlnNormCorrectionAverage": 1.0,
        "rlnSigmaOffsetsAngst": rounded(np.sqrt(np.mean(np.square(origins_angstrom, dtype=float)))),
        "rlnOrientationalPriorMode": 0,
        "rlnSigmaPriorRotAngle": 0.0,
        "rlnSigmaPriorTiltAngle": 0.0,
        "rlnSigmaPriorPsiAngle": 0.0,
        "rlnLogLikelihood": 0.0,
        "rlnAveragePmax": 1.0,  # every particle belongs to one class and one pose
        RUN_ID_LABEL: run_id,
    }


def optimiser_blocks(particles: Particles, diameter_angstrom: float, root_name: str) -> Blocks:
    """`root_name` is the files' common start, such as out/run."""
    general = {
        "rlnOutputRootName": root_name,
        "rlnModelStarFile": f"{root_name}_model.star",
        "rlnExperimentalDataStarFile": f"{root_name}_data.star",
        "rlnParticleDiameter": rounded(diameter_angstrom),
        "rlnDoCorrectCtf": particles.ctf is not None,
        "rlnDoIgnoreCtfUntilFirstPeak": False,
        "rlnCtfDataArePhaseFlipped": bool((particles.ctf_state == PHASE_FLIPPED).all()),
        "rlnDoOnlyFlipCtfPhases": False,
    }
    return {"optimiser_general": general}


def rounded(values: np.ndarray | float) -> np.ndarray:
    """Four decimals, which is finer than anything here is known, and no negative zero."""
    return np.asarray(values, np.float64).round(4) + 0.0


def at_most(values: np.ndarray, limit: float) -> np.ndarray:
    """NaN becomes the limit too: RELION would read it as 0, the best value."""
    return rounded(np.fmin(values, limit))
