"""What a reconstruction takes from a classification: its particles, and the classes to orient."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from mfvdm_cli.errors import MfvdmError
from mfvdm_cli.files.particles.source import Particles, ReadOptions, open_particles
from mfvdm_cli.files.relion.data_file import PARTICLE_SCORE_LABEL
from mfvdm_cli.files.relion.model import FAMILY_LABEL, VERDICT_LABEL
from mfvdm_cli.report.map_wording import NONE_TRUSTED
from mfvdm_cli.store.result_files import ResultFiles
from mfvdm_cli.volume.starts import FEWEST_CLASSES

# Clutter is not among these, since it holds the aggregates.
_NO_OTHER_MATTER = (b"particle", b"empty", b"blurred", b"too_few", b"mostly_junk")


@dataclass(frozen=True)
class ClassFolder:
    """A 2D classification of n particles. Their origins are those that centre them on their classes."""

    particles: Particles
    paths: tuple[Path, ...]  # that were read, besides the particles' own
    numbers: np.ndarray  # (K,) of the classes to orient, counted from 1
    labels: np.ndarray  # (n,) places in `numbers`, or -1
    angles_rad: np.ndarray  # (n,) lay the centred images on their classes
    scores: np.ndarray  # (n,) as in 2D, from 0 to 1
    is_other_matter: np.ndarray  # (n,) bool: in a class that shows something else, such as frost
    diameter_angstrom: float | None
    graph_path: Path | None
    families: np.ndarray | None  # (K,) as in the model file

    def fingerprint(self) -> list[str | float | None]:
        return [self.particles.fingerprint(), self.diameter_angstrom]


def open_class_folder(
    result: Path, classes: Sequence[int] | None, maps: int, reading: ReadOptions
) -> ClassFolder:
    """`result` is the folder of a classification or one of its files; `classes` default to the reliable."""
    files = ResultFiles(result)
    model = files.classes
    model_path = files.model_path
    data_path = files.data_path
    if files.is_3d:
        raise MfvdmError(
            f"{model_path} lists no 2D classes. Give the folder that mfvdm run or average wrote."
        )
    chosen = files.chosen(classes)
    if files.setting("rlnDoCorrectCtf") == 0 and not reading.phase_flipped:
        reading = replace(reading, no_ctf=True)
    particles = open_particles(data_path, reading)
    rows = particles.tables.rows
    if missing := [label for label in ("rlnClassNumber", "rlnAnglePsi") if label not in rows]:
        raise MfvdmError(f"{data_path} has no {missing[0]} column. Give the files of a 2D classification.")
    own = files.class_numbers(rows)
    numbers = np.intersect1d(chosen, own)
    if len(numbers) < FEWEST_CLASSES * maps:
        kind = "reliable" if classes is None else "chosen and not empty"
        cause = "The picks may hold only noise or junk. " * (classes is None)
        raise MfvdmError(
            f"{NONE_TRUSTED}: too few classes. Of the {len(model)} in {model_path}, {len(numbers)} are "
            f"{kind}, and each map needs {FEWEST_CLASSES} views or more. {cause}Look at the averages, and "
            "classify with more classes or name the good ones with --classes."
        )
    places = np.full(len(model) + 1, -1)
    places[numbers] = np.arange(len(numbers))
    shaped = (
        ~np.isin(model[VERDICT_LABEL], _NO_OTHER_MATTER)
        if VERDICT_LABEL in model
        else np.zeros(len(model), bool)
    )
    graph_path = model_path.with_name("refined.npz")
    return ClassFolder(
        particles,
        (model_path, files.optimiser_path),
        numbers,
        places[own],
        np.radians(rows.numbers("rlnAnglePsi")),
        rows.numbers(PARTICLE_SCORE_LABEL) if PARTICLE_SCORE_LABEL in rows else 1.0 * (places[own] >= 0),
        shaped[own - 1] & (places[own] < 0),
        files.diameter_angstrom,
        graph_path if graph_path.is_file() else None,
        model.numbers(FAMILY_LABEL).astype(int)[numbers - 1] if FAMILY_LABEL in model else None,
    )
