"""report.html: one file that needs no network."""

import zlib
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import jinja2
import numpy as np

from mfvdm_cli import __version__
from mfvdm_cli.classes.result import Classification
from mfvdm_cli.files.atomic import whole_file
from mfvdm_cli.files.live.state import STAMP_NAME
from mfvdm_cli.files.particles.source import Particles
from mfvdm_cli.report import charts, wording
from mfvdm_cli.report.members import sample_members
from mfvdm_cli.report.pictures import data_uri, likeness_places, round_step, side_by_side, thumbnails

if TYPE_CHECKING:
    from mfvdm_cli.files.graphs.graph_file import GraphFile
    from mfvdm_cli.runtime.context import Timing


@dataclass(frozen=True)
class LivePage:
    """What the page of a folder that is being updated knows besides."""

    series: str  # the `series_of` the first run
    since: np.ndarray  # (K,) how many rows had come before each class began
    members: Particles  # to read the pictures of members from,
    member_rows: np.ndarray  # and the rows that it may be asked for


@dataclass(frozen=True)
class _Card:
    """All that the page shows of one class."""

    number: int
    count: int
    since: int  # rows that had come before the class began
    resolution: float
    score: float
    reliable: bool
    reason: str  # why it is dropped
    likeness: int  # its place in an order that puts like views side by side
    average_uri: str
    members_uri: str  # a strip of squares; empty if there is no member to show
    member_rows: list[int]  # counted from 1
    ring_curve: str


def series_of(labels: np.ndarray) -> str:
    """A name for a numbering of classes, under which a browser keeps the user's choices."""
    return f"{zlib.crc32(np.ascontiguousarray(labels, '<i4').data):08x}"


def write_report(
    path: Path,
    *,
    folder: Path,
    particles: Particles,
    classification: Classification,
    refined: "GraphFile",
    warnings: Sequence[str],
    settings: Mapping[str, Any],
    timings: Sequence["Timing"],
    live: LivePage | None = None,
) -> None:
    """Write the page. `folder` is the result's folder as the user would name it to `mfvdm select`.

    A `live` page gets a stamp beside it, by which it sees that a later one has taken its place.
    """
    series = series_of(classification.labels) if live is None else live.series
    stamp = f"{series}-{len(classification.labels)}"
    box = classification.averages.shape[-1]
    width = box * classification.pixel_size_angstrom
    extras, dots, spectra = refined.extras, [], None
    if "view_map" in extras:
        dots = charts.view_dots(extras["view_map"], classification.labels, len(classification.averages))
    if "spectrum_frequencies" in extras and "spectrum_eigenvalues" in extras:
        spectra = charts.spectra(extras["spectrum_frequencies"], extras["spectrum_eigenvalues"])
    page = page_template().render(
        title=wording.title(classification),
        verdict=wording.verdict(classification),
        particles=particles,
        diameter=classification.diameter_angstrom,
        unit="Å" if particles.pixel_size_known else "px",
        width=width,
        nyquist=width / (box // 2),
        scale_bar=round_step(0.4 * width),
        cards=list(_cards(particles, classification, live)),
        series=series,
        stamp=stamp,
        stamp_name=live and STAMP_NAME,
        select_command=_select_command(Path(folder)),
        side=charts.SIDE,
        dots=dots,
        spectra=spectra,
        warnings=warnings,
        settings=list(setting_tables({"mfvdm": __version__, **settings}, "run")),
        timings=timings,
    )
    with whole_file(path) as temporary:
        temporary.write_bytes(page.encode(errors="backslashreplace"))  # a path need not be valid UTF-8
    if live is not None:
        with whole_file(Path(path).with_name(STAMP_NAME)) as temporary:
            temporary.write_text(f'latestStamp("{stamp}");\n')


def page_template() -> jinja2.Template:
    environment = jinja2.Environment(
        loader=jinja2.FileSystemLoader(Path(__file__).parent / "templates"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters["grouped"] = "{:,}".format
    return environment.get_template("page.html")


def _cards(particles: Particles, classification: Classification, live: LivePage | None) -> Iterator[_Card]:
    counts = classification.counts
    size_px = min(classification.averages.shape[-1], 256 if len(counts) <= 50 else 128)
    averages = thumbnails(classification.averages, size_px)
    reasons, places = wording.reasons(classification), likeness_places(averages, classification.reliable)
    source, among = (particles, None) if live is None else (live.members, live.member_rows)
    for index, members in enumerate(sample_members(source, classification, among)):
        yield _Card(
            number=index + 1,
            count=int(counts[index]),
            since=0 if live is None else int(live.since[index]),
            resolution=float(classification.resolutions_angstrom[index]),
            score=float(classification.class_scores[index]),
            reliable=bool(classification.reliable[index]),
            reason=reasons[index],
            likeness=int(places[index]),
            average_uri=data_uri(averages[index], quality=92 if size_px <= 128 else 85),
            members_uri=data_uri(side_by_side(list(members.values())), quality=75) if members else "",
            member_rows=[row + 1 for row in members],
            ring_curve=charts.ring_curve(classification.ring_correlations[index]),
        )


def _select_command(folder: Path) -> str:
    """All of the command but the list of classes."""
    prefix = "./" if str(folder).startswith("-") else ""  # or it would be read as an option
    source, output = (wording.shell_word(f"{prefix}{path}") for path in (folder, folder / "selected.star"))
    return f"mfvdm select {source} -o {output} --classes"


def setting_tables(settings: Mapping[str, Any], heading: str) -> Iterator[tuple[str, dict[str, str]]]:
    """A table of the plain values, then one for each group of them."""
    named = {str(key).replace("_", " "): value for key, value in settings.items()}
    yield heading, {name: _shown(value) for name, value in named.items() if not isinstance(value, Mapping)}
    for name, value in named.items():
        if isinstance(value, Mapping):
            yield from setting_tables(value, name)


def _shown(value: Any) -> str:
    if value is None:
        return "default"
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, list | tuple):
        return ", ".join(map(_shown, value)) or "none"
    return f"{value:.6g}" if isinstance(value, float) else str(value)
