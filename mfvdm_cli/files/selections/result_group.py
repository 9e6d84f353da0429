"""Writing a selection for cryoSPARC's Import Result Group job: a .cs file, and a .csg that describes it."""

import json
import os
from datetime import UTC, datetime
from pathlib import Path

import numpy as np

from mfvdm_cli.files.formats.table import Table
from mfvdm_cli.files.particles.cryosparc_columns import Fields
from mfvdm_cli.files.relion.data_file import PARTICLE_SCORE_LABEL

# cryoSPARC expects every field of alignments2D. These describe its own search, and are left at 0.
_ZERO_FIELDS = (
    "error",
    "error_min",
    "resid_pow",
    "slice_pow",
    "image_pow",
    "cross_cor",
    "weight",
    "pose_ess",
    "shift_ess",
)
# These are the image's scale and its effective number of classes, for which 1 is the neutral value.
_UNIT_FIELDS = ("alpha", "alpha_min", "class_ess")


def replace_alignments(fields: Fields, rows: Table, pixel_sizes_angstrom: np.ndarray) -> Fields:
    """Return the fields with the classes, poses and scores of `rows` in place of any alignments2D.

    Angles and shifts keep RELION's signs. Shifts are converted to pixels by the (n,) pixel sizes.
    """
    count = len(rows)
    origins_angstrom = np.column_stack([rows.numbers("rlnOriginXAngst"), rows.numbers("rlnOriginYAngst")])
    alignments: Fields = {name: np.zeros(count, np.float32) for name in _ZERO_FIELDS}
    alignments |= {name: np.ones(count, np.float32) for name in _UNIT_FIELDS}
    alignments["split"] = np.zeros(count, np.uint32)
    alignments["class"] = (rows.integers("rlnClassNumber") - 1).astype(np.uint32)
    alignments["pose"] = np.radians(rows.numbers("rlnAnglePsi") % 360).astype(np.float32)
    alignments["shift"] = (origins_angstrom / pixel_sizes_angstrom[:, None]).astype(np.float32)
    alignments["psize_A"] = pixel_sizes_angstrom.astype(np.float32)
    scores = rows.numbers(PARTICLE_SCORE_LABEL) if PARTICLE_SCORE_LABEL in rows else np.ones(count)
    alignments["class_posterior"] = scores.astype(np.float32)
    others = {name: values for name, values in fields.items() if not name.startswith("alignments2D/")}
    return others | {f"alignments2D/{name}": values for name, values in alignments.items()}


def write_result_group(staged: Path, fields: Fields) -> None:
    """Write the .cs file at `staged`, and beside it the .csg, a YAML file that lists its results.

    A result is the fields that share the part of their name before the slash, such as `blob` or `ctf`.
    """
    record_type = [(name, values.dtype, values.shape[1:]) for name, values in fields.items()]
    records = np.empty(len(fields["uid"]), record_type)
    for name, values in fields.items():
        records[name] = values
    with staged.open("wb") as stream:
        np.save(stream, records, allow_pickle=False)
    lines = [
        f"created: {datetime.now(UTC):%Y-%m-%d %H:%M:%S.%f}",
        "group:",
        "  description: Particles selected by mfvdm",
        "  name: particles",
        "  title: Selected particles",
        "  type: particle",
        "results:",
    ]
    # A string in JSON's quotes is valid YAML too. The > makes the path start from the .csg's folder.
    metafile = json.dumps(">" + staged.name, ensure_ascii=False)
    for result in sorted({name.partition("/")[0] for name in fields if "/" in name}):
        lines += [
            f"  {result}:",
            f"    metafile: {metafile}",
            f"    num_items: {len(records)}",
            f"    type: particle.{_get_result_type(result)}",
        ]
    staged.with_suffix(".csg").write_bytes(os.fsencode("\n".join([*lines, "version: v4.0.0", ""])))


def _get_result_type(result: str) -> str:
    """Return cryoSPARC's type for a result. That is its name, unless it is numbered by class or by mode."""
    numbered = {"alignments_class_": "alignments3D", "components_mode_": "components"}
    return next((kind for start, kind in numbered.items() if result.startswith(start)), result)
