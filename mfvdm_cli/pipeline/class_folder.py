"""Reading what a reconstruction needs from a 2D classification: its particles, and the classes to orient."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from mfvdm_cli.errors import MfvdmError
from mfvdm_cli.files.formats.table import Table
from mfvdm_cli.files.particles.source import Particles, ReadOptions, open_particles
from mfvdm_cli.files.relion.data_file import PARTICLE_SCORE_LABEL
from mfvdm_cli.files.relion.model import FAMILY_LABEL, VERDICT_LABEL
from mfvdm_cli.report.map_wording import NONE_TRUSTED
from mfvdm_cli.store.record import REFINED
from mfvdm_cli.store.result_files import ResultFiles
from mfvdm_cli.volume.starts import FEWEST_CLASSES

# A class with one of these verdicts shows the molecule, however poorly, or nothing. Every other verdict means
# a contaminant. Clutter counts as one, because it holds the aggregates.
_VERDICTS_WITHOUT_CONTAMINANT = (b"particle", b"empty", b"blurred", b"too_few", b"mostly_junk")


@dataclass(frozen=True)
class ClassFolder:
    """A 2D classification of n particles, of which K classes are chosen to be oriented in 3D."""

    particles: Particles  # Their origins are those that centre them on their classes.
    model_path: Path
    optimiser_path: Path
    numbers: np.ndarray  # (K,) the numbers of the chosen classes, counted from 1.
    labels: np.ndarray  # (n,) each particle's index in `numbers`, or -1 if its class is not chosen.
    angles_rad: np.ndarray  # (n,) the rotations that lay the centred images on their classes.
    scores: np.ndarray  # (n,) the particles' scores in 2D, from 0 for junk to 1.
    is_contaminant: np.ndarray  # (n,) bool: the class is not chosen, and shows other matter, such as frost.
    diameter_angstrom: float | None
    graph_path: Path | None  # The refined graph, if the folder has one.
    families: np.ndarray | None  # (K,) the families of the chosen classes, if the model file gives them.

    def fingerprint(self) -> list[str | float | None]:
        """Summarise the classification for a map's record, so that a later change of it shows."""
        return [self.particles.fingerprint(), self.diameter_angstrom]


def open_class_folder(
    result: Path, classes: Sequence[int] | None, map_count: int, reading: ReadOptions
) -> ClassFolder:
    """Open a 2D classification, given its folder or one of its files.

    `classes` are the numbers of the classes to orient, by default the reliable ones. Empty classes are left
    out, and enough must remain for `map_count` maps.
    """
    files = ResultFiles(result)
    model = files.classes
    if files.is_3d:
        raise MfvdmError(
            f"{files.model_path} lists no 2D classes. Give the folder that mfvdm run or average wrote."
        )
    if classes is None:
        wanted = files.list_reliable_classes()
    else:
        files.require_classes(classes)
        wanted = list(classes)

    particles = _open_classified_particles(files, reading)
    rows = particles.tables.rows
    class_numbers = files.read_class_numbers(rows)
    chosen = np.intersect1d(wanted, class_numbers)
    if len(chosen) < FEWEST_CLASSES * map_count:
        raise MfvdmError(_explain_too_few_classes(files, len(chosen), were_named=classes is not None))

    index_by_number = np.full(len(model) + 1, -1)
    index_by_number[chosen] = np.arange(len(chosen))
    labels = index_by_number[class_numbers]
    is_chosen = labels >= 0
    # Another program's classification has no scores, so the choice of classes stands in for them.
    scores = rows.numbers(PARTICLE_SCORE_LABEL) if PARTICLE_SCORE_LABEL in rows else is_chosen.astype(float)
    graph_path = files.model_path.with_name(REFINED)
    return ClassFolder(
        particles=particles,
        model_path=files.model_path,
        optimiser_path=files.optimiser_path,
        numbers=chosen,
        labels=labels,
        angles_rad=np.radians(rows.numbers("rlnAnglePsi")),
        scores=scores,
        is_contaminant=_mark_contaminant_classes(model)[class_numbers - 1] & ~is_chosen,
        diameter_angstrom=files.diameter_angstrom,
        graph_path=graph_path if graph_path.is_file() else None,
        families=model.numbers(FAMILY_LABEL).astype(int)[chosen - 1] if FAMILY_LABEL in model else None,
    )


def _open_classified_particles(files: ResultFiles, reading: ReadOptions) -> Particles:
    """Open the result's particles. Their CTF is ignored if the classification ignored it."""
    if files.read_setting("rlnDoCorrectCtf") == 0 and not reading.phase_flipped:
        reading = replace(reading, no_ctf=True)
    particles = open_particles(files.data_path, reading)
    for label in "rlnClassNumber", "rlnAnglePsi":
        if label not in particles.tables.rows:
            raise MfvdmError(
                f"{files.data_path} has no {label} column. Give the files of a 2D classification."
            )
    return particles


def _mark_contaminant_classes(model: Table) -> np.ndarray:
    if VERDICT_LABEL not in model:
        return np.zeros(len(model), bool)
    return ~np.isin(model[VERDICT_LABEL], _VERDICTS_WITHOUT_CONTAMINANT)


def _explain_too_few_classes(files: ResultFiles, count: int, *, were_named: bool) -> str:
    if were_named:
        kind = "chosen and not empty"
        likely_cause = ""
    else:
        kind = "reliable"
        likely_cause = "The picks may hold only noise or junk. "
    return (
        f"{NONE_TRUSTED}: too few classes. Of the {len(files.classes)} in {files.model_path}, {count} are "
        f"{kind}, and each map needs {FEWEST_CLASSES} views or more. {likely_cause}Look at the averages, and "
        "classify with more classes or name the good ones with --classes."
    )
