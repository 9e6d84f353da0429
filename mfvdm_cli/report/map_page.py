"""The report of a reconstruction: one file that needs no network."""

import base64
import posixpath
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from mfvdm_cli import __version__
from mfvdm_cli.files.atomic import whole_file
from mfvdm_cli.files.live.state import STAMP_NAME
from mfvdm_cli.files.particles.source import Particles
from mfvdm_cli.imaging.resample import resample
from mfvdm_cli.report import charts, map_pictures, map_wording
from mfvdm_cli.report.links import OUTDATED_MAP
from mfvdm_cli.report.map_sheet import write_map_picture
from mfvdm_cli.report.map_views import directional_resolutions, kept_views, map_width, view_density
from mfvdm_cli.report.page import page_template, setting_tables
from mfvdm_cli.report.pictures import data_uri, side_by_side, thumbnails
from mfvdm_cli.volume.coverage import half_sphere
from mfvdm_cli.volume.reconstruction import Reconstruction
from mfvdm_cli.volume.regridding import regridded

if TYPE_CHECKING:
    from mfvdm_cli.runtime.context import Timing

__all__ = ["write_map_picture", "write_map_report"]

_SIDE_PX = 256
_CLASS_PX = 112
_LEAST_EXPLAINED = 0.5**0.5  # the correlation at which a projection accounts for half of a class's variance
_VIEW_DIRECTIONS = half_sphere(800)


@dataclass(frozen=True)
class _Disc:
    """Values on the half sphere, with those at the dark and at the bright end of the scale."""

    uri: str
    dark: float
    bright: float


@dataclass(frozen=True)
class _ClassPair:
    number: int
    correlation: float
    uri: str  # the class, then its reprojection

    @property
    def is_explained(self) -> bool:
        return self.correlation >= _LEAST_EXPLAINED


@dataclass(frozen=True)
class _MapPanel:
    """All that the page shows of one map."""

    number: int
    trusted: bool
    label: str
    kept: str
    verdict: str
    remarks: list[str]
    viewer: dict[str, Any]  # for the script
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
    """Write the page. `classes_link` leads from it to the report of the classes.

    `classes_digest` is that report's. An open page compares it with the stamp there, to see new classes.
    """
    unit = "Å" if particles.pixel_size_known else "px"
    width = map_width(reconstruction)
    field = map_pictures.close_up_share(reconstruction) * width
    template = page_template().environment.get_template("map_page.html")
    page = template.render(
        title=map_wording.map_title(reconstruction),
        particles=particles,
        diameter=reconstruction.diameter_angstrom,
        unit=unit,
        field=field,
        classes_link=classes_link,
        classes_digest=classes_digest,
        stamp_link=posixpath.join(posixpath.dirname(classes_link), STAMP_NAME),
        outdated_sentence=OUTDATED_MAP,
        nyquist=width / (reconstruction.maps.shape[-1] // 2),
        panels=[_panel(reconstruction, index, unit) for index in range(len(reconstruction.maps))],
        remarks=[map_wording.starts_sentence(reconstruction), map_wording.HAND_SENTENCE],
        side=charts.SIDE,
        side_names=map_pictures.SIDE_NAMES,
        tilt_radii={tilt_deg: map_pictures.disc_radius(tilt_deg) for tilt_deg in (30, 60)},
        ramp=map_pictures.shade_colours(np.linspace(0, 1, 9)).tolist(),
        warnings=warnings,
        settings=list(setting_tables({"mfvdm": __version__, **settings}, "reconstruct")),
        timings=timings,
    )
    with whole_file(path) as temporary:
        temporary.write_bytes(page.encode(errors="backslashreplace"))  # a path need not be valid UTF-8


def _panel(result: Reconstruction, index: int, unit: str) -> _MapPanel:
    near = map_pictures.close_up(result, index)
    density = view_density(kept_views(result, index), _VIEW_DIRECTIONS)
    resolutions = directional_resolutions(result, index)
    best = float(resolutions.min())
    return _MapPanel(
        number=index + 1,
        trusted=bool(result.reliable[index]),
        label=map_wording.verdict_label(result, index, unit),
        kept=map_wording.kept_label(result, index),
        verdict=map_wording.verdict_sentence(result, index, unit),
        remarks=[
            map_wording.orientation_sentence(result, index, unit),
            f"{map_wording.symmetry_sentence(result, index)} {map_wording.ranking_sentence(result)}".strip(),
        ],
        viewer=_viewer(near, 80 if len(result.maps) <= 3 else 56),
        surface_uris=[data_uri(tile, quality=90) for tile in map_pictures.surfaces(near, _SIDE_PX)],
        projection_uris=[data_uri(tile, quality=85) for tile in map_pictures.projections(near, _SIDE_PX)],
        shell_curve=charts.ring_curve(result.shell_correlations[index]),
        # Neither scale is ever narrow, or an even sphere would look mottled.
        views=_disc(_VIEW_DIRECTIONS, density, 0, max(float(np.quantile(density, 0.99)), 2), power=0.5),
        resolutions=_disc(result.directions, resolutions, max(float(resolutions.max()), 2 * best), best),
        pairs=[_pair(result, row) for row in np.flatnonzero(result.class_labels == index).tolist()],
    )


def _viewer(near: map_pictures.CloseUp, size: int) -> dict[str, Any]:
    voxels = np.rint(255 * regridded(near.density, size).clip(0, 1)).astype(np.uint8)
    return {
        "size": size,
        "voxels": base64.b64encode(voxels.tobytes()).decode(),
        "level": round(100 * near.level),
        "colour": near.colour,
        "light": map_pictures.LIGHT,
        "ambient": map_pictures.AMBIENT,
        "fading": map_pictures.FADING,
    }


def _disc(directions: np.ndarray, values: np.ndarray, dark: float, bright: float, power: float = 1) -> _Disc:
    """A `power` below 1 tells few from none."""
    picture = map_pictures.sphere_disc(directions, ((values - dark) / (bright - dark)) ** power)
    return _Disc(data_uri(picture, quality=90), dark, bright)


def _pair(result: Reconstruction, row: int) -> _ClassPair:
    images = np.nan_to_num([result.class_images[row], result.reprojections[row]])
    zoom = map_pictures.close_up_share(result) * images.shape[-1] / _CLASS_PX
    tiles = thumbnails(resample(images, _CLASS_PX, zoom), _CLASS_PX)
    uri = data_uri(side_by_side(tiles), quality=88)
    return _ClassPair(int(result.class_numbers[row]), float(result.class_correlations[row]), uri)
