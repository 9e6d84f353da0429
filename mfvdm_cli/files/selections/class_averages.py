"""Reading a result's class averages, and writing some of them as RELION's Select job does."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from mfvdm_cli.errors import MfvdmError
from mfvdm_cli.files.formats.mrc import write_stack
from mfvdm_cli.files.formats.mrc_header import HEADER_BYTES, get_voxel_size_angstrom, parse_header
from mfvdm_cli.files.formats.star import write_star
from mfvdm_cli.files.formats.table import Table
from mfvdm_cli.files.opening import open_regular_file
from mfvdm_cli.files.particles.images import open_stack
from mfvdm_cli.files.relion.paths import Naming, make_image_names
from mfvdm_cli.imaging.fourier import make_soft_disc

# A stack with more images than this is taken for particles that were given by mistake.
_MAX_AVERAGES = 2000
# A picking template fades out over this share of the particle's radius, and over at least so many pixels.
_TEMPLATE_EDGE_RADII = 0.1
_MIN_EDGE_PX = 2


@dataclass(frozen=True)
class Averages:
    """The averages of K classes of a result, in any order."""

    images: np.ndarray  # (K, box, box) float32
    pixel_size_angstrom: float
    numbers: np.ndarray  # (K,) the classes' numbers, counted from 1.
    table: Table  # The classes' rows of data_model_classes.

    def of(self, numbers: list[int]) -> "Averages":
        """Take the classes with these `numbers`. This object must hold all classes of a result, in order."""
        rows = np.array(numbers, int) - 1
        return Averages(self.images[rows], self.pixel_size_angstrom, rows + 1, self.table.take(rows))

    @property
    def width_angstrom(self) -> float:
        """The width of the box."""
        return self.images.shape[-1] * self.pixel_size_angstrom

    @property
    def resolutions_angstrom(self) -> np.ndarray:
        """The (K,) resolutions, limited to the range from Nyquist to the box's width.

        RELION writes inf for an empty class. A table without resolutions gives Nyquist for all.
        """
        label = "rlnEstimatedResolution"
        nyquist_angstrom = 2 * self.pixel_size_angstrom
        stated = self.table.numbers(label, finite=False) if label in self.table else np.zeros(len(self.table))
        return np.maximum(np.fmin(stated, self.width_angstrom), nyquist_angstrom)


def read_images(path: Path) -> tuple[np.ndarray, float | None]:
    """Read a stack of averages as (K, box, box) float32, with 0 in place of NaN and infinity.

    Also return its pixel size in Å, or None if the header gives none.
    """
    layout = open_stack(path).layout
    if layout.sections > _MAX_AVERAGES:
        raise MfvdmError(
            f"{path} holds {layout.sections:,} images, as a stack of particles does. Give class averages."
        )
    with open_regular_file(path) as stream:
        header, _ = parse_header(stream.read(HEADER_BYTES), path)
        stream.seek(layout.offset_bytes)
        data = bytearray(stream.read(layout.sections * layout.section_bytes))
    images = np.nan_to_num(layout.decode(np.frombuffer(data, np.uint8)), posinf=0, neginf=0)
    # The header holds float32, which has only seven digits.
    pixel_size_angstrom = float(f"{get_voxel_size_angstrom(header)[0]:.7g}")
    return images, pixel_size_angstrom or None


def read_averages(path: Path, classes: Table) -> Averages:
    """Read all averages of a classification from the stack at `path`. `classes` is its data_model_classes."""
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
    """Write averages as templates for picking: a stack at `staged`, and a STAR file beside it.

    The table names the stack as it will lie in `naming.folder`. The images are masked to the particle's
    diameter, if that is known.
    """
    count, box = averages.images.shape[:2]
    images = averages.images
    if diameter_angstrom is not None:
        images = _mask_for_picking(images, diameter_angstrom / 2 / averages.pixel_size_angstrom)
    write_stack(staged, [images], count, box, averages.pixel_size_angstrom)
    names = make_image_names(np.arange(1, count + 1), naming.name(naming.folder / staged.name))
    table = averages.table.updated({"rlnReferenceImage": names, "rlnClassNumber": averages.numbers})
    write_star(staged.with_suffix(".star"), {"": table})


def _mask_for_picking(images: np.ndarray, radius_px: float) -> np.ndarray:
    """Fade (K, box, box) averages across the particle's rim, to exactly zero beyond it.

    RELION's picker takes all that differs from a template's corner for the particle.
    """
    box = images.shape[-1]
    edge_px = max(_TEMPLATE_EDGE_RADII * radius_px, _MIN_EDGE_PX)
    outer_px = min(radius_px + edge_px / 2, box // 2 - 1)
    return images * make_soft_disc(box, outer_px - edge_px, edge_px)
