"""Writes report.html for a classification. The page is one file, and needs no network.

This module gathers what the template `page.html` shows. docs/report.md describes the result.
"""

import zlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from mfvdm_cli import __version__
from mfvdm_cli.classes.half_sums import FRC_THRESHOLD
from mfvdm_cli.classes.result import Classification
from mfvdm_cli.files.atomic import write_whole_file
from mfvdm_cli.files.identity import run_id_of
from mfvdm_cli.files.live.state import STAMP_NAME
from mfvdm_cli.files.particles.source import Particles
from mfvdm_cli.files.relion.micrographs import count_micrograph_yields
from mfvdm_cli.report import charts, wording
from mfvdm_cli.report.cards import group_dropped_classes, make_class_cards
from mfvdm_cli.report.family_groups import group_by_family
from mfvdm_cli.report.links import map_links, replace_map_links
from mfvdm_cli.report.members import sample_members
from mfvdm_cli.report.pick_strips import PickStrip
from mfvdm_cli.report.pictures import (
    choose_tile_size_px,
    encode_data_uri,
    join_side_by_side,
    round_down_to_step,
)
from mfvdm_cli.report.ring_plots import draw_threshold_curve
from mfvdm_cli.report.share_tables import make_share_tables
from mfvdm_cli.report.sharpening import choose_display_b_factor
from mfvdm_cli.report.stamps import compute_classes_digest, read_classes_digest, stamp_script
from mfvdm_cli.report.templating import render_page, tabulate_settings
from mfvdm_cli.report.yield_section import make_yield_section

if TYPE_CHECKING:
    from mfvdm_cli.files.graphs.graph_file import GraphFile
    from mfvdm_cli.runtime.context import Timing


@dataclass(frozen=True)
class LivePage:
    """What else the page needs to know if its folder is being updated during data collection."""

    # This names the numbering of the first run's classes. Updates keep it, so the browser keeps its ticks.
    series: str
    # This holds the (K,) number of rows that had come before each class began. It tells a class from an
    # earlier one that had the same number.
    since: np.ndarray
    # The pictures of members are read from these particles, and only from these rows of them.
    members: Particles
    member_rows: np.ndarray
    # This counts the updates so far. An open page reloads when it changes.
    updates: int = 0


def name_class_numbering(labels: np.ndarray) -> str:
    """Name a numbering of classes by a checksum of its (n,) labels. A browser stores ticks under the name."""
    checksum = zlib.crc32(np.ascontiguousarray(labels, "<i4").data)
    return f"{checksum:08x}"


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
    """Write the report of a classification to `path`, and its stamp beside it.

    `folder` is the result's folder, as the user would name it to `mfvdm select`. `refined` supplies the map
    of the views and the eigenvalues. By the stamp, an open page sees that a later one has taken its place.
    """
    run_id = run_id_of(particles, classification)
    classes_digest = compute_classes_digest(classification)
    updates = None if live is None else live.updates
    # The diameter among the settings is the first stage's guess. The page shows that of the classes instead.
    shown_settings = {name: value for name, value in settings.items() if name != "diameter_angstrom"}
    page = render_page(
        "page.html",
        **_gather_findings(particles, classification, live),
        **_gather_charts(classification, refined.extras),
        series=name_class_numbering(classification.labels) if live is None else live.series,
        run_id=run_id,
        classes_digest=classes_digest,
        stamp=f"{run_id}-{classes_digest}-{updates}",
        stamp_name=STAMP_NAME,
        is_live=live is not None,
        strips=[(strip, encode_data_uri(join_side_by_side(strip.pictures), quality=85)) for strip in strips],
        select_command=_start_select_command(Path(folder), run_id),
        warnings=warnings,
        settings=list(tabulate_settings({"mfvdm": __version__, **shown_settings}, "run")),
        timings=timings,
    )
    if live is not None:
        earlier_page = Path(folder, Path(path).name)
        page = replace_map_links(page, _carry_over_map_links(earlier_page, classes_digest))
    with write_whole_file(path) as temporary:
        temporary.write_bytes(page)
    with write_whole_file(Path(path).with_name(STAMP_NAME)) as temporary:
        temporary.write_bytes(stamp_script(page))


def _carry_over_map_links(earlier_page: Path, classes_digest: str) -> dict[str, bool]:
    """Return the links to maps on the page that an update replaces, with whether each is out of date.

    If the update has changed the classes, all those maps are out of date.
    """
    is_outdated_by_link = map_links(earlier_page) or {}
    if is_outdated_by_link and read_classes_digest(earlier_page) != classes_digest:
        return {link: True for link in is_outdated_by_link}
    return is_outdated_by_link


def _gather_findings(
    particles: Particles, classification: Classification, live: LivePage | None
) -> dict[str, Any]:
    """Gather what the page says of the classes, and of where their picks came from."""
    unit = "Å" if particles.pixel_size_known else "px"
    if live is None:
        members = sample_members(particles, classification)
        rows_before_class = [0] * len(classification.averages)
    else:
        members = sample_members(live.members, classification, among=live.member_rows)
        rows_before_class = live.since.tolist()
    cards = make_class_cards(classification, members, unit)
    families = group_by_family(classification, classification.sizes_angstrom, unit)
    micrographs, yields = count_micrograph_yields(particles, classification)
    return {
        "title": wording.format_title(classification),
        "verdict": wording.describe_reliable_share(classification),
        "particles": particles,
        "inputs": particles.options.input_tables(particles.path),
        "unit": unit,
        "cards": cards,
        "since": rows_before_class,
        "families": families,
        "dropped": group_dropped_classes(cards),
        "comparisons": make_share_tables(particles, classification, families, yields),
        "yields": make_yield_section(micrographs, yields, classification),
    }


def _gather_charts(classification: Classification, extras: Mapping[str, np.ndarray]) -> dict[str, Any]:
    """Gather the charts of the panel and of the experts' section, and their scales.

    `extras` holds the refined graph's further arrays. A chart whose arrays are missing is left out.
    """
    box = classification.averages.shape[-1]
    width_angstrom = box * classification.pixel_size_angstrom
    dots = []
    if "view_map" in extras:
        dots = charts.draw_view_dots(extras["view_map"], classification.labels, len(classification.averages))
    spectra = None
    if "spectrum_frequencies" in extras and "spectrum_eigenvalues" in extras:
        spectra = charts.draw_eigenvalue_bars(extras["spectrum_frequencies"], extras["spectrum_eigenvalues"])
    return {
        "side": charts.SIDE,
        "width": width_angstrom,
        "nyquist": width_angstrom / (box // 2),
        "scale_bar": round_down_to_step(0.4 * width_angstrom),
        "diameter": classification.diameter_angstrom,
        "threshold": FRC_THRESHOLD,
        "threshold_curve": draw_threshold_curve(classification),
        "tile_px": choose_tile_size_px(classification),
        "b_factor": choose_display_b_factor(classification),
        "filament": classification.filament,
        "dots": dots,
        "spectra": spectra,
    }


def _start_select_command(folder: Path, run_id: str) -> str:
    """Word the `mfvdm select` command up to its list of classes, which the page's script adds."""
    # Without ./ in front, a name that starts with a dash would be read as an option.
    prefix = "./" if str(folder).startswith("-") else ""
    source = wording.quote_for_shell(f"{prefix}{folder}")
    output = wording.quote_for_shell(f"{prefix}{folder / 'selected.star'}")
    return f"mfvdm select {source} -o {output} --overwrite --run-id {run_id} --classes"
