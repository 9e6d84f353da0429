"""Draws maps.png, which shows every 3D map from three sides."""

from pathlib import Path

from PIL import Image, ImageDraw

from mfvdm_cli.report import map_pictures, map_wording
from mfvdm_cli.report.map_views import get_map_width_angstrom
from mfvdm_cli.report.sheet_style import (
    FAINT_INK,
    GAP_PX,
    INK,
    MARGIN_PX,
    PAPER,
    WARNING_INK,
    draw_heading,
    draw_scale_bar,
    load_font,
    save_sheet,
)
from mfvdm_cli.volume.reconstruction import Reconstruction

_TILE_PX = 208
_HEADER_PX = 84
_MAP_HEADING_PX = 32
_COLUMN_STEP_PX = _TILE_PX + GAP_PX
_ROW_STEP_PX = _MAP_HEADING_PX + _TILE_PX + GAP_PX
# A row holds three surfaces and then three projections.
_TILE_NAMES = (*map_pictures.SIDE_NAMES, *map_pictures.SIDE_NAMES)


def write_map_picture(path: Path, reconstruction: Reconstruction, unit: str = "Å") -> None:
    """Write a PNG with a row of surfaces and projections for each map.

    Give `unit="px"` if the pixel size is unknown.
    """
    map_count = len(reconstruction.maps)
    width_px = 2 * MARGIN_PX + len(_TILE_NAMES) * _COLUMN_STEP_PX - GAP_PX
    height_px = _HEADER_PX + map_count * _ROW_STEP_PX + MARGIN_PX - GAP_PX
    sheet = Image.new("RGB", (width_px, height_px), PAPER)
    draw = ImageDraw.Draw(sheet)
    title = map_wording.format_title(reconstruction)
    if reconstruction.reliable.any():
        draw_heading(draw, title, f"Symmetry {reconstruction.symmetry}; the hand is unknown")
    else:
        draw_heading(draw, title, map_wording.NONE_TRUSTED, subtitle_ink=WARNING_INK)
    field_angstrom = map_pictures.get_close_up_share(reconstruction) * get_map_width_angstrom(reconstruction)
    draw_scale_bar(draw, width_px - MARGIN_PX, field_angstrom, _TILE_PX, unit)
    for index in range(len(reconstruction.reliable)):
        _draw_map_row(sheet, reconstruction, index, unit)
    save_sheet(sheet, path)


def _draw_map_row(sheet: Image.Image, reconstruction: Reconstruction, index: int, unit: str) -> None:
    draw = ImageDraw.Draw(sheet)
    top = _HEADER_PX + index * _ROW_STEP_PX + _MAP_HEADING_PX
    verdict = map_wording.format_verdict_label(reconstruction, index, unit)
    kept = map_wording.format_kept_label(reconstruction, index)
    ink = INK if reconstruction.reliable[index] else WARNING_INK
    draw.text((MARGIN_PX, top - 24), f"Map {index + 1} · {verdict} · {kept}", ink, load_font(15, bold=True))

    close_up = map_pictures.make_close_up(reconstruction, index)
    surfaces = map_pictures.draw_surfaces(close_up, _TILE_PX)
    projections = map_pictures.draw_projections(close_up, _TILE_PX)
    for column, (tile, name) in enumerate(zip(surfaces + projections, _TILE_NAMES, strict=True)):
        left = MARGIN_PX + column * _COLUMN_STEP_PX
        sheet.paste(tile, (left, top))
        draw.text((left + 6, top + _TILE_PX - 20), name, FAINT_INK, load_font(12))
