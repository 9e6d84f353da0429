"""Small particle files for the tests of reading and writing, made without mfvdm's own writers."""

from dataclasses import astuple

import mrcfile
import numpy as np
import pytest

from mfvdm_cli.errors import MfvdmError
from mfvdm_cli.files.particles.source import ReadOptions, open_particles

BOX = 16
PIXEL_SIZE = 2.5
COUNT = 6
OPTICS = {
    "rlnOpticsGroupName": ["opticsGroup1"],
    "rlnOpticsGroup": [1],
    "rlnVoltage": [300.0],
    "rlnSphericalAberration": [2.7],
    "rlnAmplitudeContrast": [0.1],
    "rlnImagePixelSize": [PIXEL_SIZE],
    "rlnImageSize": [BOX],
    "rlnImageDimensionality": [2],
}


def noise(count=COUNT, box=BOX, seed=0):
    return np.random.default_rng(seed).standard_normal((count, box, box)).astype(np.float32)


def blob(box, pixel_size, at_angstrom=(0.0, 0.0), sigma_angstrom=6.0):
    """A Gaussian at (x, y) from pixel box // 2."""
    y, x = (np.indices((box, box)) - box // 2) * pixel_size
    squared = (x - at_angstrom[0]) ** 2 + (y - at_angstrom[1]) ** 2
    return np.exp(-squared / (2 * sigma_angstrom**2)).astype(np.float32)


def save_stack(path, images, pixel_size=0.0):
    path.parent.mkdir(parents=True, exist_ok=True)
    with mrcfile.new(path, images, overwrite=True) as stack:
        if images.ndim == 3:
            stack.set_image_stack()
        stack.voxel_size = pixel_size
    return path


def patch(path, offset, data):
    """Overwrite bytes of a file; an int is written as a little-endian word of the header."""
    with open(path, "r+b") as stream:
        stream.seek(offset)
        stream.write(data if isinstance(data, bytes) else data.to_bytes(4, "little", signed=True))


def block_text(name, columns):
    columns = {label: values for label, values in columns.items() if values is not None}
    labels = [f"_{label} #{number}" for number, label in enumerate(columns, 1)]
    rows = [" ".join(map(str, row)) for row in zip(*columns.values(), strict=True)]
    return "\n".join([f"data_{name}", "", "loop_", *labels, *rows, "", ""])


def row_columns(stack="stack.mrcs", count=COUNT):
    numbers = range(1, count + 1)
    return {
        "rlnImageName": [f"{number:06d}@{stack}" for number in numbers],
        "rlnMicrographName": [f"mics/{number % 2}.mrc" for number in numbers],
        "rlnOpticsGroup": [1] * count,
        "rlnDefocusU": [10000.5 + 100 * number for number in numbers],
        "rlnDefocusV": [9000.25 + 100 * number for number in numbers],
        "rlnDefocusAngle": [5.0 * number for number in numbers],
        "rlnOriginXAngst": [1.25 * (number % 4) for number in numbers],
        "rlnOriginYAngst": [-2.5] * count,
    }


def star_text(rows=None, optics=None, stack="stack.mrcs", count=COUNT):
    """The clean table, with some columns replaced, added or (by None) removed."""
    particles = block_text("particles", row_columns(stack, count) | (rows or {}))
    return block_text("optics", OPTICS | (optics or {})) + particles


def old_star_text(rows=None, stack="stack.mrcs", count=COUNT):
    """The same particles as RELION 3.0 describes them."""
    columns = row_columns(stack, count)
    del columns["rlnOpticsGroup"]
    for axis in "XY":
        columns[f"rlnOrigin{axis}"] = [value / PIXEL_SIZE for value in columns.pop(f"rlnOrigin{axis}Angst")]
    same = {"rlnVoltage": 300, "rlnSphericalAberration": 2.7, "rlnAmplitudeContrast": 0.1}
    same |= {"rlnDetectorPixelSize": 5.0, "rlnMagnification": 20000}
    return block_text("", columns | {label: [value] * count for label, value in same.items()} | (rows or {}))


def save_project(folder, text=None, stack="stack.mrcs", name="particles.star"):
    """Write the clean stack and a table, and return the table's path."""
    save_stack(folder / stack, noise())
    text = star_text(stack=stack) if text is None else text
    (folder / name).parent.mkdir(parents=True, exist_ok=True)
    (folder / name).write_bytes(text if isinstance(text, bytes) else text.encode())
    return folder / name


def cs_fields(stack="stack.mrcs", count=COUNT):
    """The same particles as cryoSPARC describes them, with shifts in pixels twice as large."""
    rows = {label: np.array(values) for label, values in row_columns(stack, count).items()}
    origins = np.column_stack([rows["rlnOriginXAngst"], rows["rlnOriginYAngst"]])
    floats = {
        "blob/psize_A": PIXEL_SIZE,
        "blob/sign": -1,
        "ctf/accel_kv": 300,
        "ctf/cs_mm": 2.7,
        "ctf/amp_contrast": 0.1,
        "ctf/df1_A": rows["rlnDefocusU"],
        "ctf/df2_A": rows["rlnDefocusV"],
        "ctf/df_angle_rad": np.radians(rows["rlnDefocusAngle"]),
        "ctf/phase_shift_rad": 0,
        "alignments2D/psize_A": 2 * PIXEL_SIZE,
    }
    return {
        "uid": np.uint64(2**64 - 1) - np.arange(count, dtype=np.uint64),  # all one number as floats
        "blob/path": np.array([stack.encode()] * count),
        "blob/idx": np.arange(count, dtype=np.uint32),
        "blob/shape": np.full((count, 2), BOX, np.uint32),
        "ctf/exp_group_id": np.zeros(count, np.uint32),
        "alignments2D/shift": (origins / (2 * PIXEL_SIZE)).astype(np.float32),
    } | {name: np.broadcast_to(np.float32(values), count) for name, values in floats.items()}


def save_cs(path, fields, rows=slice(None)):
    records = np.zeros(len(fields["uid"]), [(name, v.dtype, v.shape[1:]) for name, v in fields.items()])
    for name, values in fields.items():
        records[name] = values
    path.parent.mkdir(parents=True, exist_ok=True)
    with open(path, "wb") as stream:
        np.save(stream, records[rows])
    return path


def all_images(particles):
    images, usable = particles.images.read(np.arange(particles.count))
    assert usable.all()
    return images


def assert_clean(particles):
    """`particles` are read as the values that the clean files were made from."""
    rows = row_columns()
    assert (particles.count, particles.box, particles.pixel_size_angstrom) == (COUNT, BOX, PIXEL_SIZE)
    np.testing.assert_array_equal(all_images(particles), noise())
    expected = [rows["rlnDefocusU"], rows["rlnDefocusV"], rows["rlnDefocusAngle"], 300, 2.7, 0.1, 0, 0, 1]
    for found, wanted in zip(astuple(particles.ctf), expected, strict=True):
        np.testing.assert_allclose(found, wanted, rtol=1e-6)
    origins = [rows["rlnOriginXAngst"], rows["rlnOriginYAngst"]]
    np.testing.assert_allclose(particles.origins_angstrom.T, origins, rtol=1e-6)


def refusal(path, **options):
    """The message with which a file is refused."""
    with pytest.raises(MfvdmError) as caught:
        open_particles(path, ReadOptions(**options))
    return str(caught.value)


def filament_fields(count=COUNT, turn_deg=0):
    """Two straight filaments at 30 and 120 degrees from x, in steps of 100 px, on 4000 rows of 6000."""
    tubes, steps = np.divmod(np.arange(count), count // 2)
    angles = np.radians(30 + 90 * tubes)
    return {
        "location/micrograph_path": np.array([b"J1/mic.mrc"] * count),
        "location/micrograph_shape": np.full((count, 2), [4000, 6000], np.uint32),
        "location/center_x_frac": np.float32((1000 + 2000 * tubes + 100 * steps * np.cos(angles)) / 6000),
        "location/center_y_frac": np.float32((500 + 100 * steps * np.sin(angles)) / 4000),
        "filament/filament_uid": np.uint64(2**64 - 1) - tubes.astype(np.uint64),
        "filament/position_A": np.float32(80 * steps),
        "filament/filament_pose": np.float32(angles + np.radians(turn_deg)),
    }
