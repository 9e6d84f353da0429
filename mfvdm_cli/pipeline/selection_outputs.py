"""The files that `select` writes: particles for RELION or cryoSPARC, templates for picking, and a figure."""

from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from mfvdm_cli.errors import MfvdmError, OptionError
from mfvdm_cli.files.atomic import write_whole_file
from mfvdm_cli.files.formats.star import write_star
from mfvdm_cli.files.formats.table import Table
from mfvdm_cli.files.graphs.graph_file import read_graph_source
from mfvdm_cli.files.particles.stack_search import NO_INDEX, find_stacks, split_image_names
from mfvdm_cli.files.particles.tables import ParticleTables, remove_stand_ins
from mfvdm_cli.files.relion.class2d import CLASS2D_ENDINGS
from mfvdm_cli.files.relion.links import link_stacks
from mfvdm_cli.files.relion.paths import choose_naming, rename_images
from mfvdm_cli.files.selections.class_averages import Averages, write_averages
from mfvdm_cli.files.selections.records import UID_LABEL, RecordSource, gather_own_records
from mfvdm_cli.files.selections.result_group import replace_alignments, write_result_group
from mfvdm_cli.report.figure import FigureLook, write_figure
from mfvdm_cli.store.guard import guard_outputs
from mfvdm_cli.store.record import REFINED
from mfvdm_cli.store.result_files import ResultFiles

# The formats that each option can write.
_ALLOWED_SUFFIXES = {
    "-o": (".star", ".cs"),
    "--rejected": (".star", ".cs"),
    "--averages": (".mrcs",),
    "--figure": (".pdf", ".svg", ".png"),
}
# Two formats come with a second file of the same name: cryoSPARC's result group, and the averages' table.
_COMPANION_SUFFIXES = {".cs": ".csg", ".mrcs": ".star"}


@dataclass(frozen=True)
class SelectionOutputs:
    """The files that a selection is to write, and how. A path is None if that file is not wanted."""

    kept: Path | None
    rejected: Path | None
    averages: Path | None
    figure: Path | None
    look: FigureLook
    link_stacks: bool
    root: str | None  # Where the stacks have moved to.
    # The .cs files from which a .cs output copies its rows. By default they are those that the run was given.
    records: Sequence[RecordSource]

    def __post_init__(self) -> None:
        if not self.paths:
            raise OptionError("Nothing would be written. Give -o FILE.star, --averages or --figure.")
        for option, path in self._paths_by_option.items():
            allowed = _ALLOWED_SUFFIXES[option]
            if path.suffix not in allowed:
                raise OptionError(f"{option} is {path}. End its name in {' or '.join(allowed)}.")
        if self.figure is None and self.look != FigureLook():
            raise OptionError("--labels, --sharpen and --columns are for a figure. Add --figure FILE.pdf.")
        if self.records and not self._writes_for_cryosparc:
            raise OptionError("--records is for an output that ends in .cs. Leave it out.")

    @property
    def paths(self) -> list[Path]:
        """The outputs that the user has named, with the kept particles first."""
        return list(self._paths_by_option.values())

    @property
    def sheet_path(self) -> Path:
        """Where the picture of the classes beside a reference goes. It is named after the first output."""
        first = self.paths[0]
        return first.with_name(f"{first.stem}_reference.png")

    @property
    def _paths_by_option(self) -> dict[str, Path]:
        paths = {
            "-o": self.kept,
            "--rejected": self.rejected,
            "--averages": self.averages,
            "--figure": self.figure,
        }
        return {option: path for option, path in paths.items() if path is not None}

    @property
    def _writes_for_cryosparc(self) -> bool:
        return any(path.suffix == ".cs" for path in self.paths)

    def find_records_and_guard(
        self, files: ResultFiles, rows: Table, reference: Path | None, *, overwrite: bool
    ) -> "SelectionOutputs":
        """Check that every file may be written, and return a copy that knows the `records` that it needs."""
        written = self._list_written_files(has_reference=reference is not None)
        options_by_file: dict[Path, str] = {}
        for option, path in written:
            first_option = options_by_file.setdefault(path.resolve(), option)
            if first_option != option:
                raise OptionError(
                    f"{first_option} and {option} would both write {path}. Give one another name."
                )

        records = _find_record_sources(files, rows, self.records) if self._writes_for_cryosparc else []
        inputs = _list_class_files(files)
        for source in records:
            inputs += source.files
        if reference is not None:
            inputs += _list_reference_files(reference)
        guard_outputs([path for _, path in written], overwrite, inputs, root=self.root)
        return replace(self, records=records)

    def write(
        self,
        files: ResultFiles,
        tables: ParticleTables,
        is_kept: np.ndarray,
        averages: Averages | None,
        warnings: list[str],
    ) -> None:
        """Write the outputs, and add to `warnings`. No table appears until all files are made.

        `is_kept` is (n,) bool. `averages` are those of the chosen classes, if an output needs them.
        """
        with ExitStack() as staging:
            for path, is_listed in (self.kept, is_kept), (self.rejected, ~is_kept):
                if path is None:
                    continue
                staged = staging.enter_context(write_whole_file(path))
                if not is_listed.any():
                    warnings.append(f"Every particle was kept, so {path} lists none.")
                if path.suffix == ".cs":
                    self._write_cs_rows(staged, path, files, tables, is_listed, warnings)
                else:
                    self._write_star_rows(staged, path, files, tables, is_listed, warnings)
            if averages is not None and self.averages is not None:
                naming = choose_naming(self.averages.parent, [])
                staged = staging.enter_context(write_whole_file(self.averages))
                write_averages(staged, averages, naming, files.diameter_angstrom)
            if averages is not None and self.figure is not None:
                class_numbers = files.read_class_numbers(tables.rows)
                counts_by_number = np.bincount(class_numbers, minlength=len(files.classes) + 1)
                member_counts = counts_by_number[averages.numbers]
                write_figure(self.figure, averages, member_counts, _get_length_unit(tables), self.look)

    def _list_written_files(self, *, has_reference: bool) -> list[tuple[str, Path]]:
        """List every file that will be written, each after the option that asks for it."""
        named = list(self._paths_by_option.items())
        if has_reference:
            named.append(("--reference", self.sheet_path))
        companions = []
        for option, path in named:
            if path.suffix in _COMPANION_SUFFIXES:
                companions.append((option, path.with_suffix(_COMPANION_SUFFIXES[path.suffix])))
        return named + companions

    def _write_cs_rows(
        self,
        staged: Path,
        destination: Path,
        files: ResultFiles,
        tables: ParticleTables,
        is_listed: np.ndarray,
        warnings: list[str],
    ) -> None:
        """Write cryoSPARC's own records of the listed particles, with their 2D poses if they have any."""
        rows = tables.rows.take(is_listed)
        # An empty file still needs the names and types of the fields, which any one row can give.
        looked_up_rows = rows if len(rows) else tables.rows.take(slice(1))
        fields = gather_own_records(looked_up_rows, self.records, destination.parent, warnings)
        fields = {name: values[: len(rows)] for name, values in fields.items()}
        if not files.is_3d:
            fields = replace_alignments(fields, rows, tables.numbers("rlnImagePixelSize")[is_listed])
        write_result_group(staged, fields)

    def _write_star_rows(
        self,
        staged: Path,
        destination: Path,
        files: ResultFiles,
        tables: ParticleTables,
        is_listed: np.ndarray,
        warnings: list[str],
    ) -> None:
        rows = tables.rows.take(is_listed)
        if len(rows):
            rows = self._rename_images(rows, files.data_path, destination, warnings)
        write_star(staged, replace(tables, rows=rows).blocks())

    def _rename_images(self, rows: Table, data_path: Path, destination: Path, warnings: list[str]) -> Table:
        """Rewrite the image names in rows of `data_path`, so that they hold for a table at `destination`.

        The names are relative to a project's folder, and the selection may be written outside that project.
        """
        names = split_image_names(rows)
        if self.link_stacks:
            # The links end in .mrcs, and such a file needs an index even if it holds only one image.
            missing_indices = np.where(names.indices == NO_INDEX, b"1@", b"")
            rows = rows.updated({"rlnImageName": missing_indices + rows["rlnImageName"]})
        try:
            stack_paths = find_stacks(names, rows, data_path, self.root, warnings)
        except MfvdmError as error:
            if self.link_stacks:
                raise MfvdmError(
                    f"--link-stacks needs every stack of {data_path}. 'mfvdm info' names the missing one."
                ) from error
            warnings.append(
                f"Not all stacks of {data_path} are on this machine; image names are left as they are."
            )
            return rows
        naming = choose_naming(destination.parent, stack_paths)
        if self.link_stacks:
            stack_paths = link_stacks(stack_paths, naming)
        return rows.updated({"rlnImageName": rename_images(rows, stack_paths, naming)})


def _list_class_files(files: ResultFiles) -> list[Path]:
    return [Path(files.prefix + ending) for ending in CLASS2D_ENDINGS]


def _list_reference_files(reference: Path) -> list[Path]:
    """List what is read for a reference: the file itself, the stack that it lists, or a result's files."""
    if reference.suffix == ".star":
        stack = reference.with_suffix(".mrcs")
        if stack.is_file():
            return [reference, stack]
    if reference.is_dir() or reference.suffix == ".star":
        return _list_class_files(ResultFiles(reference))
    return [reference]


def _get_length_unit(tables: ParticleTables) -> str:
    """Return "Å", or "px" if the table's pixel size only stands in for an unknown one."""
    label = "rlnImagePixelSize"
    is_stand_in = label in tables and label not in remove_stand_ins(tables)
    return "px" if is_stand_in else "Å"


def _find_record_sources(
    files: ResultFiles, rows: Table, given: Sequence[RecordSource]
) -> list[RecordSource]:
    """List the .cs files that the particles came from: the `given` ones, or those that the graph names."""
    if UID_LABEL not in rows:
        raise MfvdmError(
            f"The particles in {files.data_path} did not come from a .cs file, so they have no records in "
            "cryoSPARC. Write a .star file, and import that with Import Particle Stack."
        )
    if given:
        return list(given)
    graph_path = files.model_path.with_name(REFINED)
    if graph_path.is_file():
        first_input, reading = read_graph_source(graph_path)
        tables = [] if first_input is None else reading.input_tables(first_input)
        if tables and all(path.suffix == ".cs" and path.is_file() for path in tables):
            return [RecordSource(path, reading.passthrough, number) for number, path in enumerate(tables, 1)]
    raise MfvdmError(
        f"{files.model_path.parent} does not lead to the .cs file that its particles came from. "
        "Name that with --records FILE.cs."
    )
