"""Writes report.html for a 3D reconstruction. The page is one file, and needs no network.

This module gathers what the template `map_page.html` shows. docs/map_files.md describes the result.
"""

import base64
import posixpath
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from mfvdm_cli import __version__
from mfvdm_cli.files.atomic import write_whole_file
from mfvdm_cli.files.live.state import STAMP_NAME
from mfvdm_cli.files.particles.source import Particles
from mfvdm_cli.imaging.resample import resample
from mfvdm_cli.report import charts, map_pictures, map_wording
from mfvdm_cli.report.links import OUTDATED_MAP
from mfvdm_cli.report.map_views import (
    estimate_view_density,
    get_directional_resolutions,
    get_map_width_angstrom,
    sample_kept_views,
)
from mfvdm_cli.report.pictures import draw_stretched, encode_data_uri, join_side_by_side
from mfvdm_cli.report.templating import render_page, tabulate_settings
from mfvdm_cli.volume.coverage import spread_over_half_sphere
from mfvdm_cli.volume.reconstruction import Reconstruction
from mfvdm_cli.volume.regridding import regrid_map

if TYPE_CHECKING:
    from mfvdm_cli.runtime.context import Timing

_SIDE_VIEW_PX = 256
_CLASS_PX = 112
# At this correlation, a map's projection accounts for half of a class's variance.
_EXPLAINED_CORRELATION = 0.5**0.5
# The density of views is estimated in these directions.
_VIEW_DIRECTIONS = spread_over_half_sphere(800)


@dataclass(frozen=True)
class _Disc:
    """A picture of values on the half sphere, with the values at the dark and the bright end of its scale."""

    uri: str
    dark: float
    bright: float


@dataclass(frozen=True)
class _ClassPair:
    """A class average beside the projection of the map that fits it."""

    number: int
    correlation: float
    uri: str

    @property
    def is_explained(self) -> bool:
        return self.correlation >= _EXPLAINED_CORRELATION


@dataclass(frozen=True)
class _MapPanel:
    """All that the page shows of one map."""

    number: int
    trusted: bool
    label: str
    kept: str
    verdict: str
    remarks: list[str]
    viewer: dict[str, Any]  # The page's script draws the surface that can be turned from these data.
    surface_uris: list[str]
    projection_uris: list[str]
    shell_curve: str
    views: _Disc
    resolutions: _Disc
    pairs: list[_ClassPair]


def write_map_report(
    path: Path,
    *,
    particles: Particles,
    reconstruction: Reconstruction,
    warnings: Sequence[str],
    settings: Mapping[str, Any],
    timings: Sequence["Timing"],
    classes_link: str = "",
    classes_digest: str = "",
) -> None:
    """Write the report of a reconstruction to `path`.

    `classes_link` leads from this page to the report of the classes, and `classes_digest` is that report's
    digest. An open page compares it with the stamp beside that report, to see whether the classes have
    changed since the map was made.
    """
    unit = "Å" if particles.pixel_size_known else "px"
    width_angstrom = get_map_width_angstrom(reconstruction)
    page = render_page(
        "map_page.html",
        title=map_wording.format_title(reconstruction),
        particles=particles,
        diameter=reconstruction.diameter_angstrom,
        unit=unit,
        field=map_pictures.get_close_up_share(reconstruction) * width_angstrom,
        classes_link=classes_link,
        classes_digest=classes_digest,
        stamp_link=posixpath.join(posixpath.dirname(classes_link), STAMP_NAME),
        outdated_sentence=OUTDATED_MAP,
        nyquist=width_angstrom / (reconstruction.maps.shape[-1] // 2),
        panels=[_make_panel(reconstruction, index, unit) for index in range(len(reconstruction.maps))],
        remarks=[map_wording.describe_starts(reconstruction), map_wording.HAND_SENTENCE],
        side=charts.SIDE,
        side_names=map_pictures.SIDE_NAMES,
        tilt_radii={tilt_deg: map_pictures.locate_tilt_on_disc(tilt_deg) for tilt_deg in (30, 60)},
        ramp=map_pictures.colour_shades(np.linspace(0, 1, 9)).tolist(),
        warnings=warnings,
        settings=list(tabulate_settings({"mfvdm": __version__, **settings}, "reconstruct")),
        timings=timings,
    )
    with write_whole_file(path) as temporary:
        temporary.write_bytes(page)


def _make_panel(result: Reconstruction, index: int, unit: str) -> _MapPanel:
    close_up = map_pictures.make_close_up(result, index)
    surfaces = map_pictures.draw_surfaces(close_up, _SIDE_VIEW_PX)
    projections = map_pictures.draw_projections(close_up, _SIDE_VIEW_PX)
    symmetry_remark = (
        f"{map_wording.describe_imposed_symmetry(result, index)} {map_wording.describe_group_ranking(result)}"
    )
    # With many maps, the viewers get fewer voxels, so that the page stays small.
    viewer_size = 80 if len(result.maps) <= 3 else 56
    class_rows = np.flatnonzero(result.class_labels == index).tolist()
    return _MapPanel(
        number=index + 1,
        trusted=bool(result.reliable[index]),
        label=map_wording.format_verdict_label(result, index, unit),
        kept=map_wording.format_kept_label(result, index),
        verdict=map_wording.describe_map_verdict(result, index, unit),
        remarks=[map_wording.describe_orientations(result, index, unit), symmetry_remark.strip()],
        viewer=_pack_for_viewer(close_up, viewer_size),
        surface_uris=[encode_data_uri(tile, quality=90) for tile in surfaces],
        projection_uris=[encode_data_uri(tile, quality=85) for tile in projections],
        shell_curve=charts.draw_correlation_curve(result.shell_correlations[index]),
        views=_draw_view_disc(result, index),
        resolutions=_draw_resolution_disc(result, index),
        pairs=[_draw_class_pair(result, row) for row in class_rows],
    )


def _pack_for_viewer(close_up: map_pictures.CloseUp, size: int) -> dict[str, Any]:
    """Pack a map as `size`³ bytes, with its threshold in percent of the peak and the way to shade it."""
    voxels = np.rint(255 * regrid_map(close_up.density, size).clip(0, 1)).astype(np.uint8)
    return {
        "size": size,
        "voxels": base64.b64encode(voxels.tobytes()).decode(),
        "level": round(100 * close_up.level),
        "colour": close_up.colour,
        "light": map_pictures.LIGHT,
        "ambient": map_pictures.AMBIENT,
        "fading": map_pictures.FADING,
    }


def _draw_view_disc(result: Reconstruction, index: int) -> _Disc:
    density = estimate_view_density(sample_kept_views(result, index), _VIEW_DIRECTIONS)
    # The scale reaches at least twice the even density, or evenly spread views would look mottled.
    bright = max(float(np.quantile(density, 0.99)), 2)
    # The square root makes a few views look different from none.
    return _draw_disc(_VIEW_DIRECTIONS, density, dark=0, bright=bright, power=0.5)


def _draw_resolution_disc(result: Reconstruction, index: int) -> _Disc:
    resolutions_angstrom = get_directional_resolutions(result, index)
    best_angstrom = float(resolutions_angstrom.min())
    # The scale spans at least a factor of two, or an even resolution would look mottled.
    dark_angstrom = max(float(resolutions_angstrom.max()), 2 * best_angstrom)
    return _draw_disc(result.directions, resolutions_angstrom, dark=dark_angstrom, bright=best_angstrom)


def _draw_disc(
    directions: np.ndarray, values: np.ndarray, *, dark: float, bright: float, power: float = 1
) -> _Disc:
    """Draw (D,) values at (D, 3) directions, on a scale from `dark` to `bright` that is raised to `power`."""
    shades = ((values - dark) / (bright - dark)) ** power
    picture = map_pictures.draw_half_sphere(directions, shades)
    return _Disc(encode_data_uri(picture, quality=90), dark, bright)


def _draw_class_pair(result: Reconstruction, row: int) -> _ClassPair:
    """Draw one of the oriented classes beside its projection, both cropped as the close-up of the map is."""
    images = np.nan_to_num([result.class_images[row], result.reprojections[row]])
    step_px = map_pictures.get_close_up_share(result) * images.shape[-1] / _CLASS_PX
    tiles = draw_stretched(resample(images, _CLASS_PX, step_px), _CLASS_PX)
    return _ClassPair(
        number=int(result.class_numbers[row]),
        correlation=float(result.class_correlations[row]),
        uri=encode_data_uri(join_side_by_side(tiles), quality=88),
    )
