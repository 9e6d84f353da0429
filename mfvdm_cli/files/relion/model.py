"""Making the blocks of run_model.star and run_optimiser.star, for 2D classes and for 3D maps."""

from pathlib import Path
from typing import Any

import numpy as np

from mfvdm_cli.classes.result import Classification
from mfvdm_cli.files.formats.star_values import Blocks, read_values
from mfvdm_cli.files.formats.table import Table, renumber
from mfvdm_cli.files.identity import run_id_of
from mfvdm_cli.files.particles.source import PHASE_FLIPPED, Particles

CLASS_SCORE_LABEL = "mfvdmClassScore"
RELIABLE_LABEL = "mfvdmReliable"
VERDICT_LABEL = "mfvdmVerdict"
FAMILY_LABEL = "mfvdmFamily"
DOUBTFUL_LABEL = "mfvdmDoubtful"
PROBABILITY_LABEL = "mfvdmProbability"
RUN_ID_LABEL = "mfvdmRunId"
# The accuracies are capped. If either is above 99, relion_class_ranker aborts, because it then needs a noise
# spectrum that the model file does not have.
_WORST_ANGLE_ACCURACY_DEG = 90
_WORST_SHIFT_ACCURACY_ANGSTROM = 90
# The model file has a row for every group number up to the highest, so larger numbers are replaced.
_MAX_GROUP_NUMBER = 10**6


def read_run_id(model_path: Path) -> str | None:
    """Read the mfvdmRunId of a model file. RELION's files and those of earlier releases have none."""
    general = read_values(model_path).get("model_general", Table({}))
    return general.texts(RUN_ID_LABEL)[0] if RUN_ID_LABEL in general else None


def add_scale_groups(rows: Table) -> Table:
    """Make sure that the rows have rlnGroupNumber, which RELION needs in order to regroup particles.

    The input's own numbers stay if they are valid. Otherwise there is a group for each rlnGroupName, or else
    for each micrograph, or else for each optics group. No new group spans two optics groups.
    """
    if "rlnGroupNumber" in rows and np.strings.isdigit(rows["rlnGroupNumber"]).all():
        numbers = rows["rlnGroupNumber"].astype(np.float64)
        if numbers.min() >= 1 and numbers.max() <= _MAX_GROUP_NUMBER:
            return rows
    label = next(label for label in ("rlnGroupName", "rlnMicrographName", "rlnOpticsGroup") if label in rows)
    pairs = renumber(rows[label]) * len(rows) + renumber(rows["rlnOpticsGroup"])
    return rows.updated({"rlnGroupNumber": renumber(pairs) + 1})


def make_model_blocks(
    particles: Particles, result: Classification, references: np.ndarray, group_numbers: np.ndarray
) -> Blocks:
    """Make the blocks of a 2D classification's model file.

    `references` are the (K,) image names of the averages, and `group_numbers` the particles' (n,)
    rlnGroupNumber.
    """
    width_angstrom = result.averages.shape[-1] * result.pixel_size_angstrom
    resolutions_angstrom = cap_and_round(result.resolutions_angstrom, width_angstrom)
    general = make_general_block(
        particles,
        shape=result.averages.shape,
        pixel_size_angstrom=result.pixel_size_angstrom,
        resolution_angstrom=float(resolutions_angstrom.min()),
        origins_angstrom=result.origins_angstrom,
        group_numbers=group_numbers,
        run_id=run_id_of(particles, result),
    )
    worst_shift_angstrom = min(width_angstrom, _WORST_SHIFT_ACCURACY_ANGSTROM)
    classes = {
        "rlnReferenceImage": references,
        "rlnClassDistribution": (result.counts / particles.count).round(9),
        "rlnAccuracyRotations": cap_and_round(result.angle_accuracies_deg, _WORST_ANGLE_ACCURACY_DEG),
        "rlnAccuracyTranslationsAngst": cap_and_round(result.shift_accuracies_angstrom, worst_shift_angstrom),
        "rlnEstimatedResolution": resolutions_angstrom,
        "rlnClassPriorOffsetX": 0.0,
        "rlnClassPriorOffsetY": 0.0,
        **make_score_columns(result.class_scores),
        **_make_own_class_columns(result),
    }
    correlations = make_correlation_block(result.ring_correlations, width_angstrom)
    if result.measured_ring_correlations is not None:
        correlations["mfvdmMeasuredRingCorrelation"] = result.measured_ring_correlations.ravel()
    return {
        "model_general": general,
        "model_classes": classes,
        "model_groups": make_groups_block(group_numbers),
        "mfvdm_ring_correlations": correlations,
    }


def _make_own_class_columns(result: Classification) -> dict[str, np.ndarray]:
    """Make the (K,) columns that RELION's model does not have: each class's verdict, size and symmetry."""
    columns = {RELIABLE_LABEL: result.reliable}
    if result.verdicts is not None:
        columns[VERDICT_LABEL] = result.verdicts
    if result.families is not None:
        columns[FAMILY_LABEL] = result.families
    if result.doubtful is not None:
        columns[DOUBTFUL_LABEL] = result.doubtful
    lengths_angstrom, widths_angstrom = result.sizes_angstrom.round(1).T
    columns["mfvdmLengthAngst"] = lengths_angstrom
    columns["mfvdmWidthAngst"] = widths_angstrom
    columns["mfvdmRotationalSymmetry"] = result.symmetry_orders
    columns[PROBABILITY_LABEL] = round_for_table(result.class_probabilities)
    return columns


def make_score_columns(scores: np.ndarray) -> dict[str, np.ndarray]:
    """Put the (K,) scores under our label, and under that of RELION's class ranker, on which RELION sorts."""
    return dict.fromkeys([CLASS_SCORE_LABEL, "rlnClassScore"], round_for_table(scores))


def make_groups_block(group_numbers: np.ndarray) -> dict[str, Any]:
    """Make the table of scale groups from the particles' (n,) rlnGroupNumber."""
    sizes = np.bincount(group_numbers)[1:]
    return {
        "rlnGroupNumber": np.arange(1, len(sizes) + 1),
        "rlnGroupName": [f"group_{number + 1}" for number in range(len(sizes))],
        "rlnGroupNrParticles": sizes,
        "rlnGroupScaleCorrection": 1.0,
    }


def make_correlation_block(correlations: np.ndarray, width_angstrom: float) -> dict[str, Any]:
    """Make a table of the (K, rings or shells) correlations between half sets, with one row for each value.

    `width_angstrom` is the box's width. The curves cannot go into data_model_class_N, where RELION would
    insist on further spectra that only its own model has.
    """
    classes, rings = np.indices(correlations.shape).reshape(2, -1)
    return {
        "rlnClassNumber": classes + 1,
        "rlnSpectralIndex": rings,
        "rlnResolution": (rings / width_angstrom).round(6),
        "rlnFourierShellCorrelation": round_for_table(correlations.ravel()),
    }


def make_general_block(
    particles: Particles,
    *,
    shape: tuple[int, ...],
    pixel_size_angstrom: float,
    resolution_angstrom: float,
    origins_angstrom: np.ndarray,
    group_numbers: np.ndarray,
    run_id: str,
) -> dict[str, Any]:
    """Make data_model_general. Values that only RELION's own model has are written as constants.

    `shape` is that of all references together: (K, box, box) for averages, and (K, box, box, box) for maps.
    `resolution_angstrom` is the best reference's. The (n, 2) origins and (n,) group numbers are the
    particles'.
    """
    box = shape[-1]
    rms_origin_angstrom = np.sqrt(np.mean(np.square(origins_angstrom, dtype=float)))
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
        "rlnSigmaOffsetsAngst": round_for_table(rms_origin_angstrom),
        "rlnOrientationalPriorMode": 0,
        "rlnSigmaPriorRotAngle": 0.0,
        "rlnSigmaPriorTiltAngle": 0.0,
        "rlnSigmaPriorPsiAngle": 0.0,
        "rlnLogLikelihood": 0.0,
        "rlnAveragePmax": 1.0,  # Every particle is given one class and one pose.
        RUN_ID_LABEL: run_id,
    }


def make_optimiser_blocks(particles: Particles, diameter_angstrom: float, root_name: str) -> Blocks:
    """Make the optimiser file's block. `root_name` is the prefix of the result's files, such as out/run."""
    general = {
        "rlnOutputRootName": root_name,
        "rlnModelStarFile": f"{root_name}_model.star",
        "rlnExperimentalDataStarFile": f"{root_name}_data.star",
        "rlnParticleDiameter": round_for_table(diameter_angstrom),
        "rlnDoCorrectCtf": particles.ctf is not None,
        "rlnDoIgnoreCtfUntilFirstPeak": False,
        "rlnCtfDataArePhaseFlipped": bool((particles.ctf_state == PHASE_FLIPPED).all()),
        "rlnDoOnlyFlipCtfPhases": False,
    }
    return {"optimiser_general": general}


def round_for_table(values: np.ndarray | float) -> np.ndarray:
    """Round to four decimals, which is finer than any result is known. Adding 0.0 turns -0.0 into 0.0."""
    return np.asarray(values, np.float64).round(4) + 0.0


def cap_and_round(values: np.ndarray, limit: float) -> np.ndarray:
    """Cap errors or resolutions at `limit`, and round them.

    NaN becomes the limit too, because RELION would read it as 0, which is the best possible value.
    """
    return round_for_table(np.fmin(values, limit))
