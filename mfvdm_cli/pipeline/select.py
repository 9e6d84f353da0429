"""Keeping the particles of some classes or maps."""

from collections.abc import Sequence
from contextlib import nullcontext, suppress
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path

import numpy as np

from mfvdm_cli.errors import MfvdmError, OptionError
from mfvdm_cli.files.formats.table import Table
from mfvdm_cli.files.limits import MIN_BOX
from mfvdm_cli.files.particles.repairs import repaired
from mfvdm_cli.files.particles.source import ReadOptions, open_particles
from mfvdm_cli.files.particles.tables import read_particle_tables
from mfvdm_cli.files.relion.data_file import PARTICLE_SCORE_LABEL
from mfvdm_cli.files.relion.model import rounded
from mfvdm_cli.files.selections.class_averages import Averages, read_averages
from mfvdm_cli.files.selections.records import RecordSource
from mfvdm_cli.parallel import blocks
from mfvdm_cli.pipeline.choosing import Choice, as_ranges, parse_class_numbers, require_score
from mfvdm_cli.pipeline.reference import (
    SHOWN_SCORE,
    Judgement,
    judge_by_reference,
    open_reference,
    show_judgement,
)
from mfvdm_cli.pipeline.selection_outputs import SelectionOutputs
from mfvdm_cli.report.figure import FigureLook
from mfvdm_cli.runtime.context import Runtime
from mfvdm_cli.selection.balance import balanced
from mfvdm_cli.store.result_files import ResultFiles

__all__ = ["Selection", "parse_class_numbers", "select_particles"]

REFERENCE_SCORE_LABEL = "mfvdmReferenceScore"
_USUAL_RADIUS = 0.35  # in widths of the box, where a result does not say


@dataclass(frozen=True)
class Selection:
    """What was kept."""

    classes: tuple[int, ...]  # counted from 1; with a reference, those in which most picks show it
    class_count: int
    kept: int
    particle_count: int
    warnings: tuple[str, ...]
    source: Path  # the table that the rows came from
    of_maps: bool = False  # the classes are the maps of a reconstruction
    thinned: int = 0  # picks of common views that balancing left out
    paths: tuple[Path, ...] = ()  # that were asked for, the kept particles first
    reference_sheet: Path | None = None


def select_particles(
    result: Path,
    output: Path | None,
    classes: Sequence[int] | None = None,
    overwrite: bool = False,
    *,
    link_stacks: bool = False,
    min_class_score: float | None = None,
    min_particle_score: float | None = None,
    drop_doubles: bool = False,
    auto: bool = False,
    families: Sequence[int] | None = None,
    exclude: Sequence[int] = (),
    reference: Path | None = None,
    min_reference_score: float | None = None,
    balance: bool = False,
    rejected: Path | None = None,
    averages: Path | None = None,
    figure: Path | None = None,
    labels: bool = False,
    sharpen_angstrom2: float | None = None,
    columns: int | None = None,
    records: Sequence[Path] = (),
    root: Path | None = None,
    runtime: Runtime | None = None,
    include: Sequence[int] = (),
    max_resolution_angstrom: float | None = None,
    min_count: int | None = None,
    run_id: str | None = None,
) -> Selection:
    """Write the rows of `classes` (counted from 1; by default the reliable ones) to a .star or .cs `output`.

    `result` is the folder of a classification, or one of its files. The keywords are the options of
    `mfvdm select`. With a `reference`, all classes are searched by default, on an entered `runtime` if given.

    The classes of a reconstruction are its maps, and there `min_particle_score` is 0.5 by default.
    """
    choice = Choice(
        auto=auto,
        classes=classes,
        families=families,
        min_class_score=min_class_score,
        exclude=exclude,
        min_particle_score=min_particle_score,
        drop_doubles=drop_doubles,
        include=include,
        max_resolution_angstrom=max_resolution_angstrom,
        min_count=min_count,
    )
    output, rejected, averages, figure, reference = (
        None if path is None else Path(path) for path in (output, rejected, averages, figure, reference)
    )
    look = FigureLook(labels, sharpen_angstrom2, columns)
    sources = [RecordSource(Path(path)) for path in records]
    folder = None if root is None else str(root)
    outputs = SelectionOutputs(output, rejected, averages, figure, look, link_stacks, folder, sources)
    require_score("--min-reference-score", min_reference_score)
    if reference is None and min_reference_score is not None:
        raise OptionError("--min-reference-score needs --reference FILE. Add that, or leave it out.")
    files = ResultFiles(result)
    if run_id is not None:
        files.require_run_id(run_id)
    _require_planar(files, reference=reference, balance=balance, averages=averages, figure=figure)
    named = choice.named_classes(files, all_by_default=reference is not None)
    work = _Selecting(files, choice, named, outputs)
    if run_id is not None:  # Another run may have replaced the folder while its rows were read.
        ResultFiles(result).require_run_id(run_id)
    work.outputs = outputs.checked(files, work.tables.rows, reference, overwrite)
    if reference is not None:
        least_score = SHOWN_SCORE if min_reference_score is None else min_reference_score
        with nullcontext(runtime) if runtime else Runtime(quiet=True) as entered:
            work.judge(reference, least_score, entered)
    return work.finish(balance)


def _require_planar(files: ResultFiles, **options: object) -> None:
    if files.is_3d and (given := [name for name, value in options.items() if value]):
        raise OptionError(
            f"--{given[0]} is for 2D classes, and {files.model_path} lists maps. Give the classes' folder."
        )


class _Selecting:
    """A selection under way: `wanted` marks the rows that are still in it."""

    def __init__(
        self, files: ResultFiles, choice: Choice, named: list[int], outputs: SelectionOutputs
    ) -> None:
        self.files = files
        self.outputs = outputs
        self.included = choice.include
        self.warnings: list[str] = []
        self.tables = repaired(read_particle_tables(files.data_path), files.data_path, self.warnings)
        self.labels = files.class_numbers(self.tables.rows)
        self.numbers = choice.amend(named, files, self.labels)
        self.wanted = np.isin(self.labels, self.numbers) & choice.passing(self.tables.rows, files.of_maps)
        self.judgement: Judgement | None = None

    @cached_property
    def averages(self) -> Averages:
        return read_averages(Path(f"{self.files.start}_classes.mrcs"), self.files.classes)

    def judge(self, reference: Path, least_score: float, runtime: Runtime) -> None:
        """Keep the picks that show the reference, and draw each class beside it."""
        viewer = open_reference(reference, runtime.log)
        averages = self.averages
        self.judgement = judge_by_reference(self.files, viewer, self.outputs.root, runtime)
        shares = show_judgement(self.outputs.sheet_path, reference, self.judgement, averages, self.labels)
        assert self.judgement.picks is not None
        scores = rounded(self.judgement.picks.scores)
        self.tables = replace(self.tables, rows=self.tables.rows.updated({REFERENCE_SCORE_LABEL: scores}))
        # A class that the user includes by its number overrules the reference, as it does the verdict.
        self.wanted &= (scores >= least_score) | np.isin(self.labels, self.included)
        self.numbers = [
            number for number in self.numbers if shares[number - 1] > 0.5 or number in self.included
        ]

    def finish(self, balance: bool) -> Selection:
        files = self.files
        outputs = self.outputs
        kept = _without_set_aside(self.wanted, self.tables.rows, files.data_path, outputs.root, self.warnings)
        if not (before := int(kept.sum())):
            raise MfvdmError(
                f"The chosen {files.noun} have no particles in {files.data_path}"
                + " that show the reference" * (self.judgement is not None)
                + ". Choose others, or lower the least score."
            )
        if unrescued := np.setdiff1d(self.included, self.labels[kept]).tolist():
            self.warnings.append(
                f"--include adds no pick of {files.noun} {as_ranges(unrescued)}: they are empty, or the "
                "options that judge single picks leave all of theirs out."
            )
        if balance:
            kept[kept] = self._balanced(kept)
        averages = self._chosen_averages() if outputs.averages or outputs.figure else None
        outputs.write(files, self.tables, kept, averages, self.warnings)
        return Selection(
            classes=tuple(sorted(self.numbers)),
            class_count=len(files.classes),
            kept=int(kept.sum()),
            particle_count=len(kept),
            warnings=tuple(dict.fromkeys(self.warnings)),
            source=files.data_path,
            of_maps=files.of_maps,
            thinned=before - int(kept.sum()),
            paths=tuple(outputs.paths),
            reference_sheet=None if self.judgement is None else outputs.sheet_path,
        )

    def _balanced(self, kept: np.ndarray) -> np.ndarray:
        """Among the `kept` picks. A reference knows each one's view, which is finer than its class."""
        if (judgement := self.judgement) is not None and (picks := judgement.picks) is not None:
            images = judgement.views.images
            nyquist_px = 2
            return balanced(images, judgement.radius_px, nyquist_px, picks.views[kept], picks.scores[kept])
        averages = self.averages
        rows = self.tables.rows
        views = self.labels[kept] - 1
        scores = rows.numbers(PARTICLE_SCORE_LABEL) if PARTICLE_SCORE_LABEL in rows else np.zeros(len(rows))
        diameter = self.files.diameter_angstrom or 2 * _USUAL_RADIUS * averages.width_angstrom
        resolution = np.median(averages.resolutions_angstrom[np.unique(views)])
        radius_px, resolution_px = np.array([diameter / 2, resolution]) / averages.pixel_size_angstrom
        return balanced(averages.images, radius_px, resolution_px, views, scores[kept])

    def _chosen_averages(self) -> Averages:
        """A blank template would make RELION's picker divide by 0."""
        filled = [number for number in self.numbers if self.averages.images[number - 1].any()]
        if not filled:
            raise MfvdmError("None of the chosen classes has an average to write or draw. Choose others.")
        if blank := set(self.numbers) - set(filled):
            self.warnings.append(
                f"Empty classes have no average, and are left out: {as_ranges(list(blank))}."
            )
        return self.averages.of(filled)


def _without_set_aside(
    chosen: np.ndarray, rows: Table, data_path: Path, root: str | None, warnings: list[str]
) -> np.ndarray:
    """(n,) `chosen` less the images that the run set aside: one NaN spoils all of RELION's averages."""
    if PARTICLE_SCORE_LABEL not in rows:
        return chosen
    suspects = np.flatnonzero(chosen & (rows.numbers(PARTICLE_SCORE_LABEL) == 0))
    usable = np.ones(len(rows), bool)
    if len(suspects):
        with suppress(MfvdmError):  # without the stacks there is no telling, and the writer says so
            images = open_particles(data_path, ReadOptions(root, no_ctf=True)).images
            for some in blocks(len(suspects), 4096):
                usable[suspects[some]] = images.read(suspects[some], MIN_BOX)[1]
    if count := np.count_nonzero(~usable):
        warnings.append(f"Images with NaN, no variance or wild pixels are left out: {count:,}.")
    return chosen & usable
