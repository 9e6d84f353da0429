"""maps.png: every map from three sides."""

from pathlib import Path

from PIL import Image, ImageDraw

from mfvdm_cli.files.atomic import whole_file
from mfvdm_cli.report import map_pictures, map_wording
from mfvdm_cli.report.map_views import map_width
from mfvdm_cli.report.sheet import (
    FAINT_INK,
    GAP_PX,
    INK,
    MARGIN_PX,
    PAPER,
    WARNING_INK,
    _font,
    draw_scale_bar,
)
from mfvdm_cli.volume.reconstruction import Reconstruction

_TILE_PX = 208
_HEADER_PX = 84
_HEADING_PX = 32


def write_map_picture(path: Path, reconstruction: Reconstruction, unit: str = "Å") -> None:
    """Write a PNG with a row of surfaces and projections for each map. `unit` is "Å" or "px"."""
    step_x = _TILE_PX + GAP_PX
    step_y = _HEADING_PX + _TILE_PX + GAP_PX
    width = 2 * MARGIN_PX + 6 * step_x - GAP_PX
    sheet = Image.new(
        "RGB", (width, _HEADER_PX + len(reconstruction.maps) * step_y + MARGIN_PX - GAP_PX), PAPER
    )
    draw = ImageDraw.Draw(sheet)
    draw.text((MARGIN_PX, 20), map_wording.map_title(reconstruction), INK, _font(20, bold=True))
    if reconstruction.reliable.any():
        draw.text(
            (MARGIN_PX, 50),
            f"Symmetry {reconstruction.symmetry}; the hand is unknown",
            FAINT_INK,
            _font(15),
        )
    else:
        draw.text((MARGIN_PX, 50), map_wording.NONE_TRUSTED, WARNING_INK, _font(15))
    field = map_pictures.close_up_share(reconstruction) * map_width(reconstruction)
    draw_scale_bar(draw, width - MARGIN_PX, field, _TILE_PX, unit)
    for index, is_trusted in enumerate(reconstruction.reliable):
        top = _HEADER_PX + index * step_y + _HEADING_PX
        near = map_pictures.close_up(reconstruction, index)
        kept = map_wording.kept_label(reconstruction, index)
        heading = f"Map {index + 1} · {map_wording.verdict_label(reconstruction, index, unit)} · {kept}"
        draw.text((MARGIN_PX, top - 24), heading, INK if is_trusted else WARNING_INK, _font(15, bold=True))
        tiles = map_pictures.surfaces(near, _TILE_PX) + map_pictures.projections(near, _TILE_PX)
        for column, (tile, name) in enumerate(zip(tiles, 2 * map_pictures.SIDE_NAMES, strict=True)):
            left = MARGIN_PX + column * step_x
            sheet.paste(tile, (left, top))
            draw.text((left + 6, top + _TILE_PX - 20), name, FAINT_INK, _font(12))
    with whole_file(path) as temporary:
        sheet.save(temporary, "PNG", compress_level=2)
