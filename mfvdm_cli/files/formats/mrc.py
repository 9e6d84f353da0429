"""Reading density maps, and writing maps and image stacks."""

import zlib
from collections.abc import Iterable
from io import BufferedReader
from pathlib import Path

import numpy as np
from mrcfile.dtypes import HEADER_DTYPE

from mfvdm_cli.errors import MfvdmError
from mfvdm_cli.files.formats.compression import decompress_if_needed
from mfvdm_cli.files.formats.map_or_stack import holds_map
from mfvdm_cli.files.formats.mrc_header import HEADER_BYTES, Layout, get_voxel_size_angstrom, parse_header
from mfvdm_cli.files.limits import MAX_MAP_SIDE
from mfvdm_cli.files.opening import open_regular_file

# A map whose header claims to be longer than this is taken to be damaged.
_MAX_EXTENDED_HEADER_BYTES = 2**27


def read_map(path: Path) -> tuple[np.ndarray, float | None]:
    """Read a map as a cubic float32 volume [z, y, x] with cubic voxels.

    Also return the voxel size in Å, or None if the header gives none. The file may be compressed by gzip or
    bzip2. Permuted axes are put in order, unequal or skewed voxels are interpolated to the finest side, and
    the box is padded around voxel N // 2.
    """
    path = Path(path)
    with open_regular_file(path) as stream:
        header, volume = _read_volume(stream, path)
        if not np.isfinite(volume).all():
            raise MfvdmError(f"{path} holds NaN or infinite values. Replace them, or use another map.")
        # These say whether the sections, rows and columns run along x (1), y (2) or z (3).
        file_axes = [int(header[axis]) for axis in ("maps", "mapr", "mapc")]
        if sorted(file_axes) == [1, 2, 3]:
            volume = volume.transpose([file_axes.index(axis) for axis in (3, 2, 1)])
        sides_angstrom = get_voxel_size_angstrom(header)
        cell_angles_deg = np.array(header["cellb"].tolist())
        voxel_edges = _compute_voxel_edges(sides_angstrom, cell_angles_deg)
        if voxel_edges is not None:
            volume = _interpolate_to_cubic_voxels(volume, voxel_edges, path)
        known_sides = sides_angstrom[sides_angstrom > 0]
        voxel_size_angstrom = float(known_sides.min()) if len(known_sides) else None
        return _pad_to_cube(volume), voxel_size_angstrom


def looks_like_map(path: Path) -> bool:
    """Tell whether a file that was given as particles holds a map. One that is called .mrcs never does."""
    return path.suffix.lower() != ".mrcs" and holds_map(path, may_be_particles=True)


def _read_volume(stream: BufferedReader, path: Path) -> tuple[np.void, np.ndarray]:
    """Read the header, and the float32 voxels as (sections, rows, columns)."""
    try:
        source = decompress_if_needed(stream)
        header, layout = parse_header(source.read(HEADER_BYTES), path)
        _check_map_layout(layout, path)
        data = bytearray()
        source.seek(layout.offset_bytes)
        # Read section by section, so that memory grows with what is there and not with the header's claim.
        for _ in range(layout.sections):
            data += source.read(layout.section_bytes)
        # A compressed stream verifies its checksum only when a read reaches its end.
        source.read(1)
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


def _compute_voxel_edges(sides_angstrom: np.ndarray, cell_angles_deg: np.ndarray) -> np.ndarray | None:
    """Compute a (3, 3) matrix whose columns are a voxel's edges, or return None if the voxel is a cube.

    The arguments are in the header's order: the sides along x, y and z, and the angles alpha, beta and gamma.
    The result is in z, y, x order and in units of the finest side. Senseless angles are taken for 90°.
    """
    relative_sides = sides_angstrom / sides_angstrom.min() if sides_angstrom.all() else np.ones(3)
    are_plausible = ((cell_angles_deg > 30) & (cell_angles_deg < 150)).all()
    cos_yz, cos_xz, cos_xy = np.cos(np.radians(cell_angles_deg)) if are_plausible else np.zeros(3)
    cosines = np.array([[1, cos_xy, cos_xz], [cos_xy, 1, cos_yz], [cos_xz, cos_yz, 1]])
    if np.linalg.det(cosines) < 1e-3:
        # These angles describe a cell that is flat or impossible.
        cosines = np.eye(3)
    # The columns of the Cholesky factor are unit vectors that have these cosines between them.
    edges = np.linalg.cholesky(cosines).T * relative_sides
    if np.allclose(edges, np.eye(3), atol=1e-3):
        return None
    return edges[::-1, ::-1]


def _interpolate_to_cubic_voxels(volume: np.ndarray, voxel_edges: np.ndarray, path: Path) -> np.ndarray:
    """Interpolate a volume with these (3, 3) `voxel_edges` onto cubic voxels, keeping its centre."""
    from scipy import ndimage

    shape = np.ceil(np.abs(voxel_edges) @ volume.shape - 1e-3).astype(int)
    if shape.max() > MAX_MAP_SIDE:
        raise MfvdmError(
            f"{path} would be {shape.max():,} px wide with cubic voxels; the limit is {MAX_MAP_SIDE}. "
            "Check the cell size in its header."
        )
    to_index = np.linalg.inv(voxel_edges)
    offset = np.array(volume.shape) // 2 - to_index @ (shape // 2)
    return ndimage.affine_transform(volume, to_index, offset, tuple(shape), order=3, mode="grid-constant")


def _pad_to_cube(volume: np.ndarray) -> np.ndarray:
    """Pad a volume to a cube, so that voxel N // 2 of each axis stays the centre."""
    side = max(volume.shape)
    if min(volume.shape) == side:
        return np.ascontiguousarray(volume)
    # The median of the faces is the solvent's level. Padding with it leaves no step at the old box.
    faces = np.concatenate([volume.take([0, -1], axis).ravel() for axis in range(3)])
    margins = []
    for size in volume.shape:
        before = side // 2 - size // 2
        margins.append((before, side - size - before))
    return np.ascontiguousarray(np.pad(volume, margins, constant_values=np.median(faces)))


def write_stack(
    path: Path, batches: Iterable[np.ndarray], count: int, box: int, pixel_size_angstrom: float
) -> None:
    """Write `count` images, which come in (m, box, box) batches, as a float32 MRC stack.

    The file is written in place: stage it with `files.atomic`.
    """
    _write_sections(path, batches, _make_stack_header(count, box, pixel_size_angstrom))


def write_volume(path: Path, slabs: Iterable[np.ndarray], size: int, voxel_size_angstrom: float) -> None:
    """Write a cubic map, which comes in (m, size, size) slabs along z, as a float32 MRC file.

    The file is written in place: stage it with `files.atomic`.
    """
    header = _make_stack_header(size, size, voxel_size_angstrom)
    header["mz"] = size
    header["ispg"] = 1
    header["cella"] = (size * voxel_size_angstrom,) * 3
    _write_sections(path, slabs, header)


def _write_sections(path: Path, batches: Iterable[np.ndarray], header: np.ndarray) -> None:
    """Write the batches as they come, and last the header, which holds the statistics of all pixels."""
    count = int(header["nz"])
    box = int(header["nx"])
    written = 0
    lowest = np.inf
    highest = -np.inf
    total = 0.0
    sum_of_squares = 0.0
    with Path(path).open("wb") as stream:
        stream.write(bytes(HEADER_BYTES))
        for batch in batches:
            images = np.ascontiguousarray(batch, "<f4")
            if images.shape[1:] != (box, box):
                raise ValueError(f"a batch of shape {images.shape} does not fit a box of {box}")
            if len(images):
                stream.write(images.data)
                written += len(images)
                lowest = min(lowest, float(images.min()))
                highest = max(highest, float(images.max()))
                # Images are added one by one, so that the header does not depend on how they were batched.
                total = sum(images.sum(axis=(1, 2)).tolist(), total)
                sum_of_squares = sum(np.square(images).sum(axis=(1, 2)).tolist(), sum_of_squares)
        if written != count or not count:
            raise ValueError(f"{written} images came for a stack of {count}")
        mean = total / (count * box**2)
        header["dmin"] = lowest
        header["dmax"] = highest
        header["dmean"] = mean
        header["rms"] = np.sqrt(max(sum_of_squares / (count * box**2) - mean**2, 0))
        stream.seek(0)
        stream.write(header.tobytes())


def _make_stack_header(count: int, box: int, pixel_size_angstrom: float) -> np.ndarray:
    """Make the MRC2014 header of a little-endian float32 stack, without the statistics of its pixels."""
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
