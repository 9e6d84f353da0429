"""Reading density maps, and writing maps and image stacks."""

import zlib
from collections.abc import Iterable
from io import BufferedReader
from pathlib import Path

import numpy as np
from mrcfile.dtypes import HEADER_DTYPE

from mfvdm_cli.errors import MfvdmError
from mfvdm_cli.files.formats.compression import unpacked
from mfvdm_cli.files.formats.map_or_stack import holds_map
from mfvdm_cli.files.formats.mrc_header import HEADER_BYTES, Layout, parse_header, voxel_sides_angstrom
from mfvdm_cli.files.limits import MAX_MAP_SIDE
from mfvdm_cli.files.opening import opened

_MAX_EXTENDED_HEADER_BYTES = 2**27


def read_map(path: Path) -> tuple[np.ndarray, float | None]:
    """A cubic float32 volume [z, y, x] with cubic voxels, and their side in Å if the header gives one.

    The file may be compressed by gzip or bzip2. Permuted axes are put in order, unequal or skewed voxels are
    interpolated to the finest side, and the box is padded about voxel N // 2.
    """
    path = Path(path)
    with opened(path) as stream:
        header, volume = _read_volume(stream, path)
        if not np.isfinite(volume).all():
            raise MfvdmError(f"{path} holds NaN or infinite values. Replace them, or use another map.")
        file_axes = [int(header[axis]) for axis in ("maps", "mapr", "mapc")]
        if sorted(file_axes) == [1, 2, 3]:
            volume = volume.transpose([file_axes.index(axis) for axis in (3, 2, 1)])
        sides = voxel_sides_angstrom(header)
        steps = _voxel_steps(sides, np.array(header["cellb"].tolist()))
        if steps is not None:
            volume = _on_cubic_voxels(volume, steps, path)
        return _padded_to_cube(volume), float(sides[sides > 0].min()) if sides.any() else None


def looks_like_map(path: Path) -> bool:
    """Tell whether supposed particles are a map. The name .mrcs is the user's word that they are not."""
    return path.suffix.lower() != ".mrcs" and holds_map(path, may_be_particles=True)


def _read_volume(stream: BufferedReader, path: Path) -> tuple[np.void, np.ndarray]:
    try:
        source = unpacked(stream)
        header, layout = parse_header(source.read(HEADER_BYTES), path)
        _check_map_layout(layout, path)
        data = bytearray()
        source.seek(layout.offset_bytes)
        for _ in range(layout.sections):  # memory grows with what is there, not with what the header claims
            data += source.read(layout.section_bytes)
        source.read(1)  # reaching the end of a compressed stream checks its sum
    except (EOFError, zlib.error) as error:
        raise MfvdmError(f"{path} cannot be unpacked ({error}). Download or copy it again.") from error
    layout.check_size(path, layout.offset_bytes + len(data))
    return header, layout.decode(np.frombuffer(data, np.uint8))


def _check_map_layout(layout: Layout, path: Path) -> None:
    sizes = layout.columns, layout.rows, layout.sections
    if min(sizes) < 2 or max(sizes) > MAX_MAP_SIDE:
        raise MfvdmError(
            f"{path} measures {' x '.join(map(str, sizes))} px, but a map has 2 to {MAX_MAP_SIDE} px a side. "
            "Give a 3D map, binned if need be."
        )
    if layout.offset_bytes > _MAX_EXTENDED_HEADER_BYTES:
        raise MfvdmError(f"{path} claims a header of {layout.offset_bytes:,} bytes: it is damaged.")


def _voxel_steps(sides_angstrom: np.ndarray, cell_angles_deg: np.ndarray) -> np.ndarray | None:
    """(3, 3) whose columns are a voxel's edges in units of the finest, in z, y, x order; None for a cube."""
    sides = sides_angstrom / sides_angstrom.min() if sides_angstrom.all() else np.ones(3)
    is_sane = ((cell_angles_deg > 30) & (cell_angles_deg < 150)).all()
    yz, xz, xy = np.cos(np.radians(cell_angles_deg)) if is_sane else np.zeros(3)
    cosines = np.array([[1, xy, xz], [xy, 1, yz], [xz, yz, 1]])
    if np.linalg.det(cosines) < 1e-3:
        cosines = np.eye(3)
    steps = np.linalg.cholesky(cosines).T * sides
    return None if np.allclose(steps, np.eye(3), atol=1e-3) else steps[::-1, ::-1]


def _on_cubic_voxels(volume: np.ndarray, steps: np.ndarray, path: Path) -> np.ndarray:
    from scipy import ndimage

    shape = np.ceil(np.abs(steps) @ volume.shape - 1e-3).astype(int)
    if shape.max() > MAX_MAP_SIDE:
        raise MfvdmError(
            f"{path} would be {shape.max():,} px wide with cubic voxels; the limit is {MAX_MAP_SIDE}. "
            "Check the cell size in its header."
        )
    to_index = np.linalg.inv(steps)
    offset = np.array(volume.shape) // 2 - to_index @ (shape // 2)
    return ndimage.affine_transform(volume, to_index, offset, tuple(shape), order=3, mode="grid-constant")


def _padded_to_cube(volume: np.ndarray) -> np.ndarray:
    side = max(volume.shape)
    if min(volume.shape) == side:
        return np.ascontiguousarray(volume)
    # The solvent's level, so that the old box leaves no step.
    faces = np.concatenate([volume.take([0, -1], axis).ravel() for axis in range(3)])
    margins = [(side // 2 - size // 2, side - size - (side // 2 - size // 2)) for size in volume.shape]
    return np.ascontiguousarray(np.pad(volume, margins, constant_values=np.median(faces)))


def write_stack(
    path: Path, batches: Iterable[np.ndarray], count: int, box: int, pixel_size_angstrom: float
) -> None:
    """Stream (m, box, box) batches into a float32 stack, in place: stage it with `files.atomic`."""
    _write_sections(path, batches, _stack_header(count, box, pixel_size_angstrom))


def write_volume(path: Path, slabs: Iterable[np.ndarray], size: int, voxel_size_angstrom: float) -> None:
    """Stream (m, size, size) slabs into a cubic float32 map, in place: stage it with `files.atomic`."""
    header = _stack_header(size, size, voxel_size_angstrom)
    header["mz"] = size
    header["ispg"] = 1
    header["cella"] = (size * voxel_size_angstrom,) * 3
    _write_sections(path, slabs, header)


def _write_sections(path: Path, batches: Iterable[np.ndarray], header: np.ndarray) -> None:
    count = int(header["nz"])
    box = int(header["nx"])
    written = 0
    low = np.inf
    high = -np.inf
    total = 0.0
    squares = 0.0
    with Path(path).open("wb") as stream:
        stream.write(bytes(HEADER_BYTES))
        for batch in batches:
            images = np.ascontiguousarray(batch, "<f4")
            if images.shape[1:] != (box, box):
                raise ValueError(f"a batch of shape {images.shape} does not fit a box of {box}")
            if len(images):
                stream.write(images.data)
                written += len(images)
                low = min(low, float(images.min()))
                high = max(high, float(images.max()))
                # Sums by image, so that the header does not depend on how the images were batched.
                total = sum(images.sum(axis=(1, 2)).tolist(), total)
                squares = sum(np.square(images).sum(axis=(1, 2)).tolist(), squares)
        if written != count or not count:
            raise ValueError(f"{written} images came for a stack of {count}")
        mean = total / (count * box**2)
        header["dmin"] = low
        header["dmax"] = high
        header["dmean"] = mean
        header["rms"] = np.sqrt(max(squares / (count * box**2) - mean**2, 0))
        stream.seek(0)
        stream.write(header.tobytes())


def _stack_header(count: int, box: int, pixel_size_angstrom: float) -> np.ndarray:
    header = np.zeros((), HEADER_DTYPE.newbyteorder("<"))
    header["nx"] = box
    header["ny"] = box
    header["nz"] = count
    header["mode"] = 2
    header["mx"] = box
    header["my"] = box
    header["mz"] = 1
    header["cella"] = (box * pixel_size_angstrom, box * pixel_size_angstrom, pixel_size_angstrom)
    header["cellb"] = (90, 90, 90)
    header["mapc"] = 1
    header["mapr"] = 2
    header["maps"] = 3
    header["nversion"] = 20141
    header["map"] = b"MAP "
    header["machst"] = (0x44, 0x44, 0, 0)
    return header
