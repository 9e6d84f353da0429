"""Opening a set of particles, whether it is given as a STAR file, a .cs file or a bare stack.

`open_particles` brings every format to the tables of RELION 3.1, applies the user's options, finds the stacks
and checks the tables against them. The rest of mfvdm sees only the resulting `Particles`.
"""

import hashlib
from collections.abc import Iterable
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from mfvdm_cli.errors import MfvdmError, OptionError
from mfvdm_cli.files.formats.mrc import looks_like_map
from mfvdm_cli.files.formats.table import Table, convert_to_text
from mfvdm_cli.files.opening import open_regular_file
from mfvdm_cli.files.particles import optics as optics_columns
from mfvdm_cli.files.particles.cryosparc import COMPRESSED_MAGICS, NUMPY_MAGIC, read_cs_tables
from mfvdm_cli.files.particles.foreign import refuse_foreign_format
from mfvdm_cli.files.particles.images import ImageReader, open_stack
from mfvdm_cli.files.particles.joining import join_tables
from mfvdm_cli.files.particles.optics import CORRECTED, PHASE_FLIPPED, PREMULTIPLIED, RAW
from mfvdm_cli.files.particles.read_options import ReadOptions
from mfvdm_cli.files.particles.repairs import repair_tables
from mfvdm_cli.files.particles.stack_checks import check_images, choose_grid, open_stacks
from mfvdm_cli.files.particles.stack_search import (
    StackLocation,
    find_stacks,
    list_existing_stacks,
    make_absolute,
    split_image_names,
)
from mfvdm_cli.files.particles.tables import (
    ParticleTables,
    check_count,
    convert_origins_to_pixels,
    make_tables_without_optics,
    read_particle_tables,
    regroup_optics,
    remove_stand_ins,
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

# The kinds of particle file, as messages name them.
STAR = "RELION STAR"
CRYOSPARC = "cryoSPARC"
BARE_STACK = "image stack"
STACK_SUFFIXES = (".mrc", ".mrcs", ".map", ".st")
_KINDS = {".star": STAR, ".cs": CRYOSPARC} | dict.fromkeys(STACK_SUFFIXES, BARE_STACK)
# A set's fingerprint covers all its pixels if they take no more than this. More would be slow to read.
_HASHED_STACK_BYTES = 2**26
_NO_OPTIONS = ReadOptions()


@dataclass(frozen=True)
class Particles:
    """A set of n particles, in the order of their file. No image is read until `images.read` is called."""

    path: Path  # The first particle file, as an absolute path.
    options: ReadOptions  # These open the same set again from any working directory.
    kind: str  # STAR, CRYOSPARC or BARE_STACK. Several inputs of different kinds are joined by "and".
    pixel_size_angstrom: float  # The common pixel size, or 1 if it is unknown and not needed.
    pixel_size_known: bool
    ctf: Ctf | None
    ctf_state: np.ndarray  # (n,) int8: RAW, PHASE_FLIPPED, PREMULTIPLIED or CORRECTED.
    origins_angstrom: np.ndarray  # (n, 2) float32, which are 0 if the file has none.
    images: ImageReader
    tables: ParticleTables  # In RELION 3.1's form, whatever the file's format was.
    places: tuple[StackLocation, ...]  # Where each stack was found.
    warnings: tuple[str, ...]

    @property
    def count(self) -> int:
        """The number of particles."""
        return len(self.images)

    @property
    def box(self) -> int:
        """The width in pixels at which the images are read by default."""
        return self.images.box

    @property
    def input_paths(self) -> list[Path]:
        """The tables, their side files and the stacks, none of which an output may replace."""
        return [*self.options.table_files(self.path), *(place.path for place in self.places)]

    def fingerprint(self, stacks: bool = True) -> str:
        """Compute a digest of the tables and, unless `stacks` is False, of the images.

        Moving the project does not change it. If the stacks hold more than 64 MB, their sizes, modification
        times and first bytes stand in for their content.
        """
        digest = hashlib.sha256(b"no CTF" if self.ctf is None else b"")
        for table in self.tables.blocks().values():
            for label, values in table.columns.items():
                digest.update(convert_to_text(label).tobytes())
                digest.update(np.ascontiguousarray(values).data)
        if stacks:
            layouts = [stack.layout for stack in self.images.stacks]
            pixel_bytes = sum(layout.sections * layout.section_bytes for layout in layouts)
            for stack in self.images.stacks:
                with open_regular_file(stack.path) as stream:
                    status = stack.path.stat()
                    if pixel_bytes <= _HASHED_STACK_BYTES:
                        digest.update(b"%d 0" % status.st_size)
                        # Twice the limit leaves room for the header.
                        digest.update(stream.read(2 * _HASHED_STACK_BYTES))
                    else:
                        digest.update(b"%d %d" % (status.st_size, status.st_mtime))
                        digest.update(stream.read(4096))
        return digest.hexdigest()[:32]


def open_particles(path: Path, options: ReadOptions = _NO_OPTIONS, mapper: Mapper = serial_map) -> Particles:
    """Read a particle file and check it against the header of every stack it names."""
    path = Path(path)
    try:
        if options.further_inputs:
            return _open_several(path, options, mapper)
        return _open_one(path, options, mapper)
    except MemoryError:
        raise MfvdmError(f"There is not enough memory to read {path}. Allow more, or split it.") from None


def list_named_stacks(path: Path, passthrough: tuple[str, ...], roots: Iterable[str | None]) -> list[Path]:
    """List the files that the image names of a table lead to, from each of the `roots`.

    Unlike `open_particles`, this opens no stack, and passes over those that are missing.
    """
    kind = detect_file_kind(path)
    if kind == BARE_STACK:
        return [path]
    if kind == CRYOSPARC:
        tables = read_cs_tables(path, passthrough, needs_ctf=False, warnings=[])
    else:
        tables = read_particle_tables(path)
    names = split_image_names(tables.rows)
    stacks: list[Path] = []
    for root in roots:
        stacks.extend(list_existing_stacks(names, path, root))
    return stacks


def _open_several(path: Path, options: ReadOptions, mapper: Mapper) -> Particles:
    """Open each input by itself, and join them into one set."""
    paths = options.input_tables(path)
    own_options = replace(options, further_inputs=())
    parts = [_open_one(input_path, own_options, mapper) for input_path in paths]
    for number, part in enumerate(parts):
        if any(part.path.samefile(earlier) for earlier in paths[:number]):
            raise OptionError(f"{part.path} is given twice. Name each input once.")
    _require_all_or_none(parts, [part.ctf is not None for part in parts], "CTF values", "--no-ctf")
    _require_all_or_none(parts, [part.pixel_size_known for part in parts], "pixel size", "--pixel-size")
    warnings: list[str] = []
    for part in parts:
        warnings.extend(part.warnings)
    tables, locations = join_tables(
        [part.tables for part in parts], [part.places for part in parts], paths, warnings
    )
    check_count(len(tables.rows), Path(tables.rows.source))
    if not parts[0].pixel_size_known:
        # Opening the parts filled in a pixel size of 1 Å, which must not be taken for a known one now.
        rows = convert_origins_to_pixels(tables.rows, np.ones(len(tables.rows)))
        tables = replace(tables, rows=rows, optics=tables.optics.without("rlnImagePixelSize"))
    kind = " and ".join(dict.fromkeys(part.kind for part in parts))
    return _build_particles(path, options, kind, tables, warnings, locations)


def _require_all_or_none(parts: list[Particles], has_it: list[bool], what: str, option: str) -> None:
    """Refuse inputs of which only some have `what`, and name the `option` that makes them alike."""
    if any(has_it) and not all(has_it):
        lacking = parts[has_it.index(False)]
        raise MfvdmError(
            f"{lacking.path} has no {what}, unlike the other inputs. Run it apart, or give {option}."
        )


def _open_one(path: Path, options: ReadOptions, mapper: Mapper) -> Particles:
    warnings: list[str] = []
    kind = detect_file_kind(path)
    tables = _read_tables(path, kind, options, warnings, mapper)
    if options.pixel_size_angstrom is not None:
        tables = optics_columns.prepare_for_new_pixel_size(tables)
    tables = optics_columns.apply_options(tables, options, warnings)
    locations = None
    if kind == BARE_STACK:
        locations = [StackLocation(make_absolute(path), make_absolute(path).parent)]
    return _build_particles(path, options, kind, tables, warnings, locations)


def _build_particles(
    path: Path,
    options: ReadOptions,
    kind: str,
    tables: ParticleTables,
    warnings: list[str],
    locations: list[StackLocation] | None,
) -> Particles:
    """Build the set that the tables describe. The stacks are searched for unless `locations` are given."""
    ctf = None if options.no_ctf else optics_columns.read_ctf(tables, warnings)
    ctf_state = optics_columns.read_ctf_states(tables)

    names = split_image_names(tables.rows)
    locations = locations or find_stacks(names, tables.rows, path, options.root, warnings)
    stacks = open_stacks(locations, names, tables.rows, warnings)
    indices, boxes = check_images(tables, names, stacks, warnings)

    header_sizes = np.array([stack.pixel_size_angstrom for stack in stacks])[names.stack_numbers]
    known_sizes = optics_columns.determine_pixel_sizes(
        tables, header_sizes, stacks[0], has_ctf=ctf is not None, warnings=warnings
    )
    if known_sizes is not None:
        # Pixel sizes are used as they will be written.
        known_sizes = known_sizes.round(6)
    box, pixel_size_angstrom = choose_grid(path, boxes, known_sizes, warnings)
    sizes_angstrom = np.ones(len(boxes)) if known_sizes is None else known_sizes

    tables, origins_angstrom = optics_columns.convert_origins_to_angstrom(tables, sizes_angstrom, boxes)
    tables = regroup_optics(tables, sizes_angstrom, boxes, warnings)
    zooms = np.ones(len(tables.optics))
    zooms[tables.groups] = pixel_size_angstrom / sizes_angstrom
    stack_numbers, indices, groups = np.array([names.stack_numbers, indices, tables.groups], np.int32)
    return Particles(
        path=make_absolute(path),
        options=options.repeatable(path, locations),
        kind=kind,
        pixel_size_angstrom=pixel_size_angstrom,
        pixel_size_known=known_sizes is not None,
        ctf=ctf,
        ctf_state=ctf_state,
        origins_angstrom=origins_angstrom,
        images=ImageReader(stacks, stack_numbers, indices, groups, zooms, box),
        tables=tables,
        places=tuple(locations),
        warnings=tuple(dict.fromkeys(warnings)),
    )


def detect_file_kind(path: Path) -> str:
    """Tell whether a file is STAR, CRYOSPARC or BARE_STACK, and refuse graphs and other programs' formats.

    A .cs file's first bytes decide whatever its name. Otherwise the extension does, if it is a known one.
    """
    with open_regular_file(path) as stream:
        start = stream.read(1024)
    if start.startswith((NUMPY_MAGIC, *COMPRESSED_MAGICS)):
        return CRYOSPARC
    refuse_foreign_format(path)
    suffix = Path(path.name.lower().removesuffix(".gz").removesuffix(".bz2")).suffix
    if suffix == ".npz":
        raise MfvdmError(f"{path} is a graph, not particles. Give a .star, .cs, .mrcs or .mrc file.")
    # An MRC header has runs of zero bytes, which text does not have.
    kind_by_content = BARE_STACK if b"\0\0\0\0" in start else STAR
    return _KINDS.get(suffix, kind_by_content)


def _read_tables(
    path: Path, kind: str, options: ReadOptions, warnings: list[str], mapper: Mapper
) -> ParticleTables:
    """Read and repair the tables of a file of any kind."""
    if options.passthrough and kind != CRYOSPARC:
        raise OptionError(f"--passthrough goes with a .cs file, and {path} is not one. Leave it out.")
    if kind == BARE_STACK:
        return _make_bare_stack_tables(path)
    if kind == CRYOSPARC:
        tables = read_cs_tables(path, options.passthrough, needs_ctf=not options.no_ctf, warnings=warnings)
    else:
        tables = remove_stand_ins(read_particle_tables(path, mapper))
    return repair_tables(tables, path, warnings)


def _make_bare_stack_tables(path: Path) -> ParticleTables:
    """Make a table that names every image of a stack, and says nothing else."""
    if looks_like_map(path):
        raise MfvdmError(
            f"{path} looks like a 3D map, not a stack of particles. Project it with mfvdm simulate, or, if "
            "it is a stack, rename it to .mrcs."
        )
    count = open_stack(path).layout.sections
    check_count(count, path)
    names = np.strings.zfill(convert_to_text(np.arange(1, count + 1)), 6) + convert_to_text(f"@{path.name}")
    return make_tables_without_optics(Table({"rlnImageName": names}, str(path)))
