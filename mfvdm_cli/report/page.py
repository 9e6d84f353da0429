"""report.html: one file that needs no network."""

import zlib
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import TYPE_CHECKING, Any

import jinja2
import numpy as np

from mfvdm_cli import __version__
from mfvdm_cli.classes.half_sums import FRC_THRESHOLD
from mfvdm_cli.classes.result import Classification
from mfvdm_cli.classes.sizes import class_sizes_angstrom
from mfvdm_cli.files.atomic import whole_file
from mfvdm_cli.files.identity import run_id_of
from mfvdm_cli.files.live.state import STAMP_NAME
from mfvdm_cli.files.particles.source import Particles
from mfvdm_cli.files.relion.micrographs import micrograph_yields
from mfvdm_cli.report import charts, wording
from mfvdm_cli.report.cards import class_cards, dropped_kinds
from mfvdm_cli.report.family_groups import family_groups
from mfvdm_cli.report.links import map_links, with_map_links
from mfvdm_cli.report.members import sample_members
from mfvdm_cli.report.pick_strips import PickStrip
from mfvdm_cli.report.pictures import data_uri, round_step, side_by_side, tile_size_px
from mfvdm_cli.report.ring_plots import threshold_curve
from mfvdm_cli.report.share_tables import share_tables
from mfvdm_cli.report.sharpening import display_b_factor
from mfvdm_cli.report.stamps import classes_digest, read_classes_digest, stamp_script
from mfvdm_cli.report.yield_section import yield_section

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
    updates: int = 0  # so far; an open page reloads when this changes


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
    strips: Sequence[PickStrip] = (),
) -> None:
    """Write the page. `folder` is the result's folder as the user would name it to `mfvdm select`.

    The page gets a stamp beside it, by which it sees that a later one has taken its place.
    """
    series = series_of(classification.labels) if live is None else live.series
    run_id = run_id_of(particles, classification)
    digest = classes_digest(classification)
    # That one is the first stage's guess, which the classes' own diameter supersedes.
    settings = {name: value for name, value in settings.items() if name != "diameter_angstrom"}
    text = page_template().render(
        _findings(particles, classification, live) | _charts(classification, refined.extras),
        series=series,
        run_id=run_id,
        classes_digest=digest,
        stamp=f"{run_id}-{digest}-{live and live.updates}",
        stamp_name=STAMP_NAME,
        is_live=live is not None,
        strips=[(strip, data_uri(side_by_side(strip.pictures), quality=85)) for strip in strips],
        select_command=_select_command(Path(folder), run_id),
        warnings=warnings,
        settings=list(setting_tables({"mfvdm": __version__, **settings}, "run")),
        timings=timings,
    )
    links = {} if live is None else _earlier_map_links(Path(folder, Path(path).name), digest)
    page = with_map_links(text.encode(errors="backslashreplace"), links)  # a path need not be valid UTF-8
    with whole_file(path) as temporary:
        temporary.write_bytes(page)
    with whole_file(Path(path).with_name(STAMP_NAME)) as temporary:
        temporary.write_bytes(stamp_script(page))


def _earlier_map_links(earlier_page: Path, digest: str) -> dict[str, bool]:
    """Carry on the links of the page that an update replaces. New classes put those maps out of date."""
    links = map_links(earlier_page) or {}
    if links and read_classes_digest(earlier_page) != digest:
        return dict.fromkeys(links, True)
    return links


@cache
def page_template() -> jinja2.Template:
    environment = jinja2.Environment(
        loader=jinja2.FileSystemLoader(Path(__file__).parent / "templates"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters.update(grouped="{:,}".format, percent=wording.percent, listed=wording.listed)
    environment.globals.update(counted=wording.counted, doubtful_sentence=wording.DOUBTFUL)
    return environment.get_template("page.html")


def _findings(particles: Particles, classification: Classification, live: LivePage | None) -> dict[str, Any]:
    """What the page says of the classes, and of where their picks came from."""
    unit = "Å" if particles.pixel_size_known else "px"
    sizes = class_sizes_angstrom(classification)
    source, among = (particles, None) if live is None else (live.members, live.member_rows)
    cards = class_cards(classification, sizes, sample_members(source, classification, among), unit)
    families = family_groups(classification, sizes, unit)
    micrographs, yields = micrograph_yields(particles, classification)
    return {
        "title": wording.title(classification),
        "verdict": wording.verdict(classification),
        "particles": particles,
        "inputs": particles.options.input_tables(particles.path),
        "unit": unit,
        "cards": cards,
        "since": [0] * len(cards) if live is None else live.since.tolist(),
        "families": families,
        "dropped": dropped_kinds(cards),
        "comparisons": share_tables(particles, classification, families, yields),
        "yields": yield_section(micrographs, yields, classification),
    }


def _charts(classification: Classification, extras: Mapping[str, np.ndarray]) -> dict[str, Any]:
    """What the panel and the experts' section draw, and their scales."""
    box = classification.averages.shape[-1]
    width = box * classification.pixel_size_angstrom
    dots = []
    spectra = None
    if "view_map" in extras:
        dots = charts.view_dots(extras["view_map"], classification.labels, len(classification.averages))
    if "spectrum_frequencies" in extras and "spectrum_eigenvalues" in extras:
        spectra = charts.spectra(extras["spectrum_frequencies"], extras["spectrum_eigenvalues"])
    return {
        "side": charts.SIDE,
        "width": width,
        "nyquist": width / (box // 2),
        "scale_bar": round_step(0.4 * width),
        "diameter": classification.diameter_angstrom,
        "threshold": FRC_THRESHOLD,
        "threshold_curve": threshold_curve(classification),
        "tile_px": tile_size_px(classification),
        "b_factor": display_b_factor(classification),
        "filament": classification.filament,
        "dots": dots,
        "spectra": spectra,
    }


def _select_command(folder: Path, run_id: str) -> str:
    """All of the command but the list of classes."""
    prefix = "./" if str(folder).startswith("-") else ""  # or it would be read as an option
    source, output = (wording.shell_word(f"{prefix}{path}") for path in (folder, folder / "selected.star"))
    return f"mfvdm select {source} -o {output} --overwrite --run-id {run_id} --classes"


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
