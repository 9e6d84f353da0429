"""A result's class averages, and some of them as RELION's Select job writes them."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from mfvdm_cli.errors import MfvdmError
from mfvdm_cli.files.formats.mrc import write_stack
from mfvdm_cli.files.formats.mrc_header import HEADER_BYTES, parse_header, voxel_sides_angstrom
from mfvdm_cli.files.formats.star import write_star
from mfvdm_cli.files.formats.table import Table
from mfvdm_cli.files.opening import opened
from mfvdm_cli.files.particles.images import open_stack
from mfvdm_cli.files.relion.paths import Naming, image_names
from mfvdm_cli.imaging.fourier import soft_disc

_MOST_AVERAGES = 2000
# in radii, and in pixels: the width over which a template fades
_TEMPLATE_EDGE = 0.1
_LEAST_EDGE_PX = 2


@dataclass(frozen=True)
class Averages:
    """K classes of a result, in any order."""

    images: np.ndarray  # (K, box, box) float32
    pixel_size_angstrom: float
    numbers: np.ndarray  # (K,) counted from 1
    table: Table  # their rows of data_model_classes

    def of(self, numbers: list[int]) -> "Averages":
        """Some classes of a whole result."""
        rows = np.array(numbers, int) - 1
        return Averages(self.images[rows], self.pixel_size_angstrom, rows + 1, self.table.take(rows))

    @property
    def width_angstrom(self) -> float:
        return self.images.shape[-1] * self.pixel_size_angstrom

    @property
    def resolutions_angstrom(self) -> np.ndarray:
        """(K,) from the Nyquist limit to the box's width. RELION writes inf for an empty class."""
        label = "rlnEstimatedResolution"
        finest = 2 * self.pixel_size_angstrom
        found = self.table.numbers(label, finite=False) if label in self.table else np.zeros(len(self.table))
        return np.maximum(np.fmin(found, self.width_angstrom), finest)


def read_images(path: Path) -> tuple[np.ndarray, float | None]:
    """A small stack as (K, box, box) float32, and its pixel size in Å if the header gives one."""
    layout = open_stack(path).layout
    if layout.sections > _MOST_AVERAGES:
        raise MfvdmError(
            f"{path} holds {layout.sections:,} images, as a stack of particles does. Give class averages."
        )
    with opened(path) as stream:
        sides_angstrom = voxel_sides_angstrom(parse_header(stream.read(HEADER_BYTES), path)[0])
        stream.seek(layout.offset_bytes)
        data = bytearray(stream.read(layout.sections * layout.section_bytes))
    images = np.nan_to_num(layout.decode(np.frombuffer(data, np.uint8)), posinf=0, neginf=0)
    return images, float(f"{sides_angstrom[0]:.7g}") or None


def read_averages(path: Path, classes: Table) -> Averages:
    """The stack of a classification whose data_model_classes is `classes`."""
    images, pixel_size_angstrom = read_images(path)
    if len(images) != len(classes):
        raise MfvdmError(
            f"{path} holds {len(images)} averages, but {classes.source} lists {len(classes)}. "
            "Use the files of one run."
        )
    return Averages(images, pixel_size_angstrom or 1.0, np.arange(1, len(classes) + 1), classes)


def write_averages(
    staged: Path, averages: Averages, naming: Naming, diameter_angstrom: float | None = None
) -> None:
    """Write templates as a stack that will go to `naming.folder`, and their table beside it.

    They are masked to the particle's diameter, if that is known.
    """
    count, box = averages.images.shape[:2]
    images = averages.images
    if diameter_angstrom is not None:
        images = _as_templates(images, diameter_angstrom / 2 / averages.pixel_size_angstrom)
    write_stack(staged, [images], count, box, averages.pixel_size_angstrom)
    names = image_names(np.arange(1, count + 1), naming.name(naming.folder / staged.name))
    table = averages.table.updated({"rlnReferenceImage": names, "rlnClassNumber": averages.numbers})
    write_star(staged.with_suffix(".star"), {"": table})


def _as_templates(images: np.ndarray, radius_px: float) -> np.ndarray:
    """Fade (K, box, box) averages across the particle's rim, to exactly zero beyond it.

    RELION's picker takes all that differs from a template's corner for the particle.
    """
    box = images.shape[-1]
    edge_px = max(_TEMPLATE_EDGE * radius_px, _LEAST_EDGE_PX)
    outer_px = min(radius_px + edge_px / 2, box // 2 - 1)
    return images * soft_disc(box, outer_px - edge_px, edge_px)
