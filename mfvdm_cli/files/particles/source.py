"""One way into a set of particles, whether it is a STAR file, a .cs file or a bare stack."""

import hashlib
import re
from collections.abc import Iterable
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from mfvdm_cli.errors import MfvdmError, OptionError
from mfvdm_cli.files.formats.mrc import looks_like_map
from mfvdm_cli.files.formats.table import Table, as_text
from mfvdm_cli.files.limits import MIN_BOX
from mfvdm_cli.files.opening import opened
from mfvdm_cli.files.particles import optics as optics_columns
from mfvdm_cli.files.particles.cryosparc import COMPRESSED_MAGICS, NUMPY_MAGIC, read_cs_tables
from mfvdm_cli.files.particles.foreign import refuse_foreign_format
from mfvdm_cli.files.particles.images import ImageReader, Stack, common_grid, open_stack
from mfvdm_cli.files.particles.joining import joined_tables
from mfvdm_cli.files.particles.optics import CORRECTED, PHASE_FLIPPED, PREMULTIPLIED, RAW
from mfvdm_cli.files.particles.read_options import ReadOptions
from mfvdm_cli.files.particles.repairs import repaired
from mfvdm_cli.files.particles.stack_search import (
    NO_INDEX,
    Found,
    ImageNames,
    absolute,
    existing_stacks,
    find_stacks,
    split_image_names,
)
from mfvdm_cli.files.particles.tables import (
    ParticleTables,
    check_count,
    read_particle_tables,
    regrouped,
    with_origins_in_pixels,
    without_optics,
    without_stand_ins,
)
from mfvdm_cli.imaging.ctf import Ctf
from mfvdm_cli.parallel import Mapper, serial_map

__all__ = [
    "CORRECTED",
    "PHASE_FLIPPED",
    "PREMULTIPLIED",
    "RAW",
    "ImageReader",
    "Particles",
    "ReadOptions",
    "open_particles",
]

STAR = "RELION STAR"
CRYOSPARC = "cryoSPARC"
BARE_STACK = "image stack"
STACK_SUFFIXES = (".mrc", ".mrcs", ".map", ".st")
_KINDS = {".star": STAR, ".cs": CRYOSPARC} | dict.fromkeys(STACK_SUFFIXES, BARE_STACK)
_HASHED_STACK_BYTES = 2**26
_UNFIT_FOR_RELION = re.compile(r"[#%]|  ")
_NO_OPTIONS = ReadOptions()


@dataclass(frozen=True)
class Particles:
    """n particles in their file's order. No image is read until `images.read` is called."""

    path: Path
    options: ReadOptions
    kind: str
    pixel_size_angstrom: float  # 1 if it is unknown and not needed
    pixel_size_known: bool
    ctf: Ctf | None
    ctf_state: np.ndarray  # (n,) int8: RAW, PHASE_FLIPPED, PREMULTIPLIED or CORRECTED
    origins_angstrom: np.ndarray  # (n, 2) float32, zero if the file has none
    images: ImageReader
    tables: ParticleTables  # in RELION 3.1's form, whatever the file's was
    places: tuple[Found, ...]  # of the stacks
    warnings: tuple[str, ...]

    @property
    def count(self) -> int:
        return len(self.images)

    @property
    def box(self) -> int:
        return self.images.box

    @property
    def input_paths(self) -> list[Path]:
        """The files that no output may replace."""
        return [*self.options.table_files(self.path), *(place.path for place in self.places)]

    def fingerprint(self, stacks: bool = True) -> str:
        """A digest of the tables and, unless `stacks` is off, the images. Moving the project keeps it.

        Beyond 64 MB of stacks, their sizes and modification times stand for their content.
        """
        digest = hashlib.sha256(b"no CTF" if self.ctf is None else b"")
        for table in self.tables.blocks().values():
            for label, values in table.columns.items():
                digest.update(as_text(label).tobytes())
                digest.update(np.ascontiguousarray(values).data)
        if stacks:
            layouts = [stack.layout for stack in self.images.stacks]
            small = sum(layout.sections * layout.section_bytes for layout in layouts) <= _HASHED_STACK_BYTES
            for stack in self.images.stacks:
                with opened(stack.path) as stream:
                    status = stack.path.stat()
                    digest.update(b"%d %d" % (status.st_size, 0 if small else status.st_mtime))
                    digest.update(stream.read(2 * _HASHED_STACK_BYTES if small else 4096))
        return digest.hexdigest()[:32]


def open_particles(path: Path, options: ReadOptions = _NO_OPTIONS, mapper: Mapper = serial_map) -> Particles:
    """Read a particle file and check it against the header of every stack it names."""
    path = Path(path)
    try:
        return (_open_several if options.further_inputs else _open)(path, options, mapper)
    except MemoryError:
        raise MfvdmError(f"There is not enough memory to read {path}. Allow more, or split it.") from None


def stacks_named_in(path: Path, passthrough: tuple[str, ...], roots: Iterable[str | None]) -> list[Path]:
    """List the files that the image names of a table lead to, from each of the `roots`.

    Unlike `open_particles`, this opens no stack, and passes over those that are missing.
    """
    kind = file_kind(path)
    if kind == BARE_STACK:
        return [path]
    if kind == CRYOSPARC:
        tables = read_cs_tables(path, passthrough, needs_ctf=False, warnings=[])
    else:
        tables = read_particle_tables(path)
    names = split_image_names(tables.rows)
    return [stack for root in roots for stack in existing_stacks(names, path, root)]


def _open_several(path: Path, options: ReadOptions, mapper: Mapper) -> Particles:
    paths = options.input_tables(path)
    parts = [_open(each, replace(options, further_inputs=()), mapper) for each in paths]
    for number, part in enumerate(parts):
        if any(part.path.samefile(earlier) for earlier in paths[:number]):
            raise OptionError(f"{part.path} is given twice. Name each input once.")
    for lack, lacking, fix in (
        ("CTF values", [part for part in parts if part.ctf is None], "give --no-ctf"),
        ("pixel size", [part for part in parts if not part.pixel_size_known], "give --pixel-size"),
    ):
        if 0 < len(lacking) < len(parts):
            raise MfvdmError(
                f"{lacking[0].path} has no {lack}, unlike the other inputs. Run it apart, or {fix}."
            )
    warnings = [warning for part in parts for warning in part.warnings]
    tables, places = joined_tables(
        [part.tables for part in parts], [part.places for part in parts], paths, warnings
    )
    check_count(len(tables.rows), Path(tables.rows.source))
    if not parts[0].pixel_size_known:
        rows = with_origins_in_pixels(tables.rows, np.ones(len(tables.rows)))
        tables = replace(tables, rows=rows, optics=tables.optics.without("rlnImagePixelSize"))
    kind = " and ".join(dict.fromkeys(part.kind for part in parts))
    return _with_stacks(path, options, kind, tables, warnings, places)


def _open(path: Path, options: ReadOptions, mapper: Mapper) -> Particles:
    warnings: list[str] = []
    kind = file_kind(path)
    tables = _read_tables(path, kind, options, warnings, mapper)
    if options.pixel_size_angstrom is not None:
        tables = optics_columns.before_new_pixel_size(tables)
    tables = optics_columns.with_options(tables, options, warnings)
    places = [Found(absolute(path), absolute(path).parent)] if kind == BARE_STACK else None
    return _with_stacks(path, options, kind, tables, warnings, places)


def _with_stacks(
    path: Path,
    options: ReadOptions,
    kind: str,
    tables: ParticleTables,
    warnings: list[str],
    places: list[Found] | None,
) -> Particles:
    """The set that the tables describe. Without `places`, the stacks are searched for."""
    ctf = None if options.no_ctf else optics_columns.read_ctf(tables, warnings)
    ctf_state = optics_columns.ctf_states(tables)

    names = split_image_names(tables.rows)
    places = places or find_stacks(names, tables.rows, path, options.root, warnings)
    stacks = _open_stacks(places, names, tables.rows, warnings)
    indices, boxes = _check_images(tables, names, stacks, warnings)

    header_sizes = np.array([stack.pixel_size_angstrom for stack in stacks])[names.stack_numbers]
    known_sizes = optics_columns.pixel_sizes(tables, header_sizes, stacks[0], ctf is not None, warnings)
    sizes = np.ones(len(boxes)) if known_sizes is None else known_sizes.round(6)  # as they are written
    box, pixel_size = _grid(path, boxes, None if known_sizes is None else sizes, warnings)
    tables, origins = optics_columns.with_origins_in_angstrom(tables, sizes, boxes)
    tables = regrouped(tables, sizes, boxes, warnings)
    zooms = np.ones(len(tables.optics))
    zooms[tables.groups] = pixel_size / sizes
    stack_numbers, indices, groups = np.array([names.stack_numbers, indices, tables.groups], np.int32)
    return Particles(
        path=absolute(path),
        options=options.repeatable(path, places),
        kind=kind,
        pixel_size_angstrom=pixel_size,
        pixel_size_known=known_sizes is not None,
        ctf=ctf,
        ctf_state=ctf_state,
        origins_angstrom=origins,
        images=ImageReader(stacks, stack_numbers, indices, groups, zooms, box),
        tables=tables,
        places=tuple(places),
        warnings=tuple(dict.fromkeys(warnings)),
    )


def file_kind(path: Path) -> str:
    """STAR, CRYOSPARC or BARE_STACK: by the extension, or failing that by the first bytes."""
    with opened(path) as stream:
        start = stream.read(1024)
    if start.startswith((NUMPY_MAGIC, *COMPRESSED_MAGICS)):
        return CRYOSPARC
    refuse_foreign_format(path)
    suffix = Path(path.name.lower().removesuffix(".gz").removesuffix(".bz2")).suffix
    if suffix == ".npz":
        raise MfvdmError(f"{path} is a graph, not particles. Give a .star, .cs, .mrcs or .mrc file.")
    return _KINDS.get(suffix, BARE_STACK if b"\0\0\0\0" in start else STAR)


def _read_tables(
    path: Path, kind: str, options: ReadOptions, warnings: list[str], mapper: Mapper
) -> ParticleTables:
    if options.passthrough and kind != CRYOSPARC:
        raise OptionError(f"--passthrough goes with a .cs file, and {path} is not one. Leave it out.")
    if kind == BARE_STACK:
        return _bare_stack_tables(path)
    if kind == CRYOSPARC:
        tables = read_cs_tables(path, options.passthrough, not options.no_ctf, warnings)
    else:
        tables = without_stand_ins(read_particle_tables(path, mapper))
    return repaired(tables, path, warnings)


def _bare_stack_tables(path: Path) -> ParticleTables:
    if looks_like_map(path):
        raise MfvdmError(
            f"{path} looks like a 3D map, not a stack of particles. Project it with mfvdm simulate, or, if "
            "it is a stack, rename it to .mrcs."
        )
    count = open_stack(path).layout.sections
    check_count(count, path)
    names = np.strings.zfill(as_text(np.arange(1, count + 1)), 6) + as_text(f"@{path.name}")
    return without_optics(Table({"rlnImageName": names}, str(path)))


def _open_stacks(
    places: list[Found], names: ImageNames, rows: Table, warnings: list[str]
) -> tuple[Stack, ...]:
    if odd := next((place.path for place in places if _UNFIT_FOR_RELION.search(str(place.path))), None):
        warnings.append(f"RELION cannot open a path with #, % or two spaces in a row, such as {odd}.")
    stacks = []
    for place, row in zip(places, names.first_rows, strict=True):
        try:
            stacks.append(open_stack(place.path))
        except MfvdmError as error:
            raise MfvdmError(f"{rows.place(row)}: {error}") from error
    return tuple(stacks)


def _check_images(
    tables: ParticleTables, names: ImageNames, stacks: tuple[Stack, ...], warnings: list[str]
) -> tuple[np.ndarray, np.ndarray]:
    """Each particle's zero-based index and box, once the tables and the headers are seen to agree."""
    counts, boxes = np.array([(s.layout.sections, s.layout.rows) for s in stacks])[names.stack_numbers].T

    def holds(bad: np.ndarray) -> str:
        row = bad.argmax()
        return f"but {stacks[names.stack_numbers[row]].path} holds {counts[row]:,} images of {boxes[row]} px"

    bad = (names.indices == NO_INDEX) & (counts > 1)
    fix = "Write it like 1@stack.mrcs. Subvolumes from tomography cannot be used."
    tables.rows.refuse(bad, "rlnImageName", f"with no index, {holds(bad)}. {fix}")
    bad = names.indices > counts
    tables.rows.refuse(bad, "rlnImageName", f"{holds(bad)}. Use the stack that the table was made for.")
    if "rlnImageSize" in tables:
        bad = tables.numbers("rlnImageSize") != boxes
        tables.refuse(bad, "rlnImageSize", f"{holds(bad)}. Correct it and the pixel size, or the stack.")
    indices = np.maximum(names.indices - 1, 0)
    if repeats := int((np.diff(np.sort((names.stack_numbers << 32) + indices)) == 0).sum()):
        warnings.append(
            f"{repeats:,} rows name an image that an earlier row names; they are treated as copies."
        )
    return indices, boxes


def _grid(path: Path, boxes: np.ndarray, sizes: np.ndarray | None, warnings: list[str]) -> tuple[int, float]:
    if sizes is None:
        if boxes.min() != boxes.max():
            raise MfvdmError(
                f"{path} names stacks of {boxes.min()} and {boxes.max()} px but no pixel size to relate "
                "them. Add rlnImagePixelSize, or give --pixel-size if they share one."
            )
        return int(boxes[0]), 1.0
    box, pixel_size = common_grid(boxes, sizes)
    if box < MIN_BOX:
        raise MfvdmError(
            f"{path} has pixel sizes from {sizes.min():g} to {sizes.max():g} Å, which leave its images only "
            f"{box} px in common. Correct rlnImagePixelSize, or classify the groups apart."
        )
    if boxes.min() != boxes.max() or sizes.max() > 1.0001 * sizes.min():
        warnings.append(f"Boxes or pixel sizes differ; all are resampled to {box} px of {pixel_size:g} Å.")
    return box, pixel_size
