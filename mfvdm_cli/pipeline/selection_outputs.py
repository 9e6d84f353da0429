"""The files of a selection: particles for RELION or cryoSPARC, templates, and a figure."""

from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from mfvdm_cli.errors import MfvdmError, OptionError
from mfvdm_cli.files.atomic import whole_file
from mfvdm_cli.files.formats.star import write_star
from mfvdm_cli.files.formats.table import Table
from mfvdm_cli.files.graphs.graph_file import read_graph_source
from mfvdm_cli.files.particles.stack_search import NO_INDEX, find_stacks, split_image_names
from mfvdm_cli.files.particles.tables import ParticleTables, without_stand_ins
from mfvdm_cli.files.relion.class2d import CLASS2D_ENDINGS
from mfvdm_cli.files.relion.links import linked_stacks
from mfvdm_cli.files.relion.paths import naming_for, renamed_images
from mfvdm_cli.files.selections.class_averages import Averages, write_averages
from mfvdm_cli.files.selections.records import UID_LABEL, RecordSource, own_records
from mfvdm_cli.files.selections.result_group import with_alignments, write_result_group
from mfvdm_cli.report.figure import FigureLook, write_figure
from mfvdm_cli.store.guard import guard_outputs
from mfvdm_cli.store.record import REFINED
from mfvdm_cli.store.result_files import ResultFiles

_ENDINGS = {
    "-o": (".star", ".cs"),
    "--rejected": (".star", ".cs"),
    "--averages": (".mrcs",),
    "--figure": (".pdf", ".svg", ".png"),
}
_COMPANIONS = {".cs": ".csg", ".mrcs": ".star"}


@dataclass(frozen=True)
class SelectionOutputs:
    """None for a file that is not wanted."""

    kept: Path | None
    rejected: Path | None
    averages: Path | None
    figure: Path | None
    look: FigureLook
    link_stacks: bool
    root: str | None
    records: Sequence[RecordSource]  # cryoSPARC's own files; by default those that the run was given

    def __post_init__(self) -> None:
        if not self._named:
            raise OptionError("Nothing would be written. Give -o FILE.star, --averages or --figure.")
        for option, path in self._named.items():
            if path.suffix not in _ENDINGS[option]:
                raise OptionError(f"{option} is {path}. End its name in {' or '.join(_ENDINGS[option])}.")
        if self.figure is None and self.look != FigureLook():
            raise OptionError("--labels, --sharpen and --columns are for a figure. Add --figure FILE.pdf.")
        if self.records and ".cs" not in {path.suffix for path in self._named.values()}:
            raise OptionError("--records is for an output that ends in .cs. Leave it out.")

    @property
    def _named(self) -> dict[str, Path]:
        paths = self.kept, self.rejected, self.averages, self.figure
        return {option: path for option, path in zip(_ENDINGS, paths, strict=True) if path is not None}

    @property
    def paths(self) -> list[Path]:
        return list(self._named.values())

    @property
    def sheet_path(self) -> Path:
        """Of the classes beside a reference."""
        return self.paths[0].with_name(f"{self.paths[0].stem}_reference.png")

    def checked(
        self, files: ResultFiles, rows: Table, reference: Path | None, overwrite: bool
    ) -> "SelectionOutputs":
        """With the records found, once it is clear that every file may be written."""
        written = list(self._named.items()) + [("--reference", self.sheet_path)] * (reference is not None)
        written += [
            (option, p.with_suffix(_COMPANIONS[p.suffix])) for option, p in written if p.suffix in _COMPANIONS
        ]
        owners: dict[Path, str] = {}
        for option, path in written:
            if (owner := owners.setdefault(path.resolve(), option)) != option:
                raise OptionError(f"{owner} and {option} would both write {path}. Give one another name.")
        records = (
            _record_sources(files, rows, self.records) if ".cs" in {p.suffix for p in self.paths} else []
        )
        inputs = _class_files(files) + [path for source in records for path in source.files]
        inputs += [] if reference is None else _reference_files(reference)
        guard_outputs([path for _, path in written], overwrite, inputs, root=self.root)
        return replace(self, records=records)

    def write(
        self,
        files: ResultFiles,
        tables: ParticleTables,
        kept: np.ndarray,
        averages: Averages | None,
        warnings: list[str],
    ) -> None:
        """`kept` is (n,) bool. No table appears until all files are made."""
        with ExitStack() as staging:
            for path, wanted in (self.kept, kept), (self.rejected, ~kept):
                if path is not None:
                    staged = staging.enter_context(whole_file(path))
                    self._write_rows(staged, path, files, tables, wanted, warnings)
            if averages is not None and self.averages is not None:
                naming = naming_for(self.averages.parent, [])
                write_averages(staging.enter_context(whole_file(self.averages)), averages, naming)
            if averages is not None and self.figure is not None:
                counts = np.bincount(files.class_numbers(tables.rows), minlength=len(files.classes) + 1)
                write_figure(self.figure, averages, counts[averages.numbers], _unit(tables), self.look)

    def _write_rows(
        self,
        staged: Path,
        path: Path,
        files: ResultFiles,
        tables: ParticleTables,
        wanted: np.ndarray,
        warnings: list[str],
    ) -> None:
        rows = tables.rows.take(wanted)
        if not len(rows):
            warnings.append(f"Every particle was kept, so {path} lists none.")
        if path.suffix == ".cs":
            # An empty file still needs the fields' names and types, which any one row can give.
            some_rows = rows if len(rows) else tables.rows.take(slice(1))
            fields = own_records(some_rows, self.records, path.parent, warnings)
            fields = {name: values[: len(rows)] for name, values in fields.items()}
            if not files.is_3d:
                fields = with_alignments(fields, rows, tables.numbers("rlnImagePixelSize")[wanted])
            write_result_group(staged, fields)
            return
        if len(rows):
            rows = _with_names_for(path, rows, files.data_path, self.link_stacks, self.root, warnings)
        write_star(staged, replace(tables, rows=rows).blocks())


def _class_files(files: ResultFiles) -> list[Path]:
    return [Path(files.start + ending) for ending in CLASS2D_ENDINGS]


def _reference_files(reference: Path) -> list[Path]:
    """List what is read for a reference: the file itself, the stack that it lists, or a result's files."""
    if reference.suffix == ".star" and (stack := reference.with_suffix(".mrcs")).is_file():
        return [reference, stack]
    if reference.is_dir() or reference.suffix == ".star":
        return _class_files(ResultFiles(reference))
    return [reference]


def _unit(tables: ParticleTables) -> str:
    label = "rlnImagePixelSize"
    return "px" if label in tables and label not in without_stand_ins(tables) else "Å"


def _record_sources(files: ResultFiles, rows: Table, given: Sequence[RecordSource]) -> list[RecordSource]:
    """List the .cs files that the particles came from: the `given` ones, or those that the graph names."""
    if UID_LABEL not in rows:
        raise MfvdmError(
            f"The particles in {files.data_path} did not come from a .cs file, so they have no records in "
            "cryoSPARC. Write a .star file, and import that with Import Particle Stack."
        )
    if given:
        return list(given)
    if (graph_path := files.model_path.with_name(REFINED)).is_file():
        first, reading = read_graph_source(graph_path)
        tables = [] if first is None else reading.input_tables(first)
        if tables and all(path.suffix == ".cs" and path.is_file() for path in tables):
            return [RecordSource(path, reading.passthrough, number) for number, path in enumerate(tables, 1)]
    raise MfvdmError(
        f"{files.model_path.parent} does not lead to the .cs file that its particles came from. "
        "Name that with --records FILE.cs."
    )


def _with_names_for(
    output: Path, rows: Table, data_path: Path, link: bool, root: str | None, warnings: list[str]
) -> Table:
    """The selection may be written outside the project that its image names start from."""
    names = split_image_names(rows)
    if link:  # a .mrcs file of one image needs an index too
        rows = rows.updated(
            {"rlnImageName": np.where(names.indices == NO_INDEX, b"1@", b"") + rows["rlnImageName"]}
        )
    try:
        places = find_stacks(names, rows, data_path, root, warnings)
    except MfvdmError as error:
        if link:
            raise MfvdmError(
                f"--link-stacks needs every stack of {data_path}. 'mfvdm info' names the missing one."
            ) from error
        warnings.append(
            f"Not all stacks of {data_path} are on this machine; image names are left as they are."
        )
        return rows
    naming = naming_for(output.parent, places)
    if link:
        places = linked_stacks(places, naming)
    return rows.updated({"rlnImageName": renamed_images(rows, places, naming)})
