"""A selection as cryoSPARC's Import Result Group takes it: its own records in a .cs file, and a .csg."""

import json
import os
from datetime import UTC, datetime
from pathlib import Path

import numpy as np

from mfvdm_cli.files.formats.table import Table
from mfvdm_cli.files.particles.cryosparc_columns import Fields
from mfvdm_cli.files.relion.data_file import PARTICLE_SCORE_LABEL

# cryoSPARC expects every field of a result. These are measures of its own search, and are left at 0.
_UNMEASURED = "error error_min resid_pow slice_pow image_pow cross_cor weight pose_ess shift_ess"


def with_alignments(fields: Fields, rows: Table, pixel_sizes_angstrom: np.ndarray) -> Fields:
    """With the classes and poses of `rows` as alignments2D. Angles and shifts have RELION's signs."""
    origins = np.column_stack([rows.numbers("rlnOriginXAngst"), rows.numbers("rlnOriginYAngst")])
    floats = dict.fromkeys(_UNMEASURED.split(), 0) | dict.fromkeys(["alpha", "alpha_min", "class_ess"], 1)
    values = {name: np.full(len(rows), value, np.float32) for name, value in floats.items()} | {
        "split": np.zeros(len(rows), np.uint32),
        "class": (rows.integers("rlnClassNumber") - 1).astype(np.uint32),
        "pose": np.radians(rows.numbers("rlnAnglePsi") % 360).astype(np.float32),
        "shift": (origins / pixel_sizes_angstrom[:, None]).astype(np.float32),
        "psize_A": pixel_sizes_angstrom.astype(np.float32),
        "class_posterior": (
            rows.numbers(PARTICLE_SCORE_LABEL) if PARTICLE_SCORE_LABEL in rows else np.ones(len(rows))
        ).astype(np.float32),
    }
    others = {name: column for name, column in fields.items() if not name.startswith("alignments2D/")}
    return others | {f"alignments2D/{name}": column for name, column in values.items()}


def write_result_group(staged: Path, fields: Fields) -> None:
    """Write the .cs file, and beside it the .csg that lists its results."""
    records = np.empty(len(fields["uid"]), [(name, v.dtype, v.shape[1:]) for name, v in fields.items()])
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
    for result in sorted({name.partition("/")[0] for name in fields if "/" in name}):
        lines += [
            f"  {result}:",
            f"    metafile: {json.dumps('>' + staged.name, ensure_ascii=False)}",  # JSON's strings are YAML's
            f"    num_items: {len(records)}",
            f"    type: particle.{_result_type(result)}",
        ]
    staged.with_suffix(".csg").write_bytes(os.fsencode("\n".join([*lines, "version: v4.0.0", ""])))


def _result_type(result: str) -> str:
    """A job that has one result for each class or mode numbers their names."""
    numbered = {"alignments_class_": "alignments3D", "components_mode_": "components"}
    return next((kind for start, kind in numbered.items() if result.startswith(start)), result)
