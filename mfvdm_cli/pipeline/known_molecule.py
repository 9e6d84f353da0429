"""Reading the molecule that `select --reference` names: a map, an atomic model or earlier classes."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np

from mfvdm_cli.errors import MfvdmError
from mfvdm_cli.files.formats.atomic_model import is_model_file, read_atomic_model
from mfvdm_cli.files.formats.map_or_stack import holds_map
from mfvdm_cli.files.formats.mrc import read_map
from mfvdm_cli.files.relion.model import RELIABLE_LABEL
from mfvdm_cli.files.selections.class_averages import read_averages, read_images
from mfvdm_cli.selection.known_views import (
    KnownViews,
    average_views,
    map_views,
    measure_molecule_width_px,
    project_model,
)
from mfvdm_cli.store.result_files import ResultFiles

# A molecule can be compared with the images if its width is between these multiples of theirs.
_MIN_RELATIVE_WIDTH = 1 / 32
_MAX_RELATIVE_WIDTH = 4
_HOW_TO_SET_PIXEL_SIZE = "for instance with relion_image_handler --force_header_angpix"


@dataclass(frozen=True)
class KnownMolecule:
    """A reference that has been read, and whose 2D views can be drawn at any box and pixel size."""

    path: Path
    # It draws the views, given their box in pixels, their pixel size in Å and a random generator.
    views: Callable[[int, float, np.random.Generator], KnownViews]
    width_angstrom: float  # The width of the molecule itself, and not that of its box.
    pixel_size_angstrom: float | None  # That of the file, or None for an atomic model.
    description: str  # A line for the log, which says what was read.
    warnings: tuple[str, ...] = ()

    def check_scale(self, images_width_angstrom: float) -> None:
        """Refuse a molecule that is far too small or too large for the images. Its file is then at fault."""
        relative_width = self.width_angstrom / images_width_angstrom
        if _MIN_RELATIVE_WIDTH <= relative_width <= _MAX_RELATIVE_WIDTH:
            return
        if self.pixel_size_angstrom is None:
            advice = "Give a model of the part that was picked."
        else:
            advice = (
                f"Its header gives a pixel size of {self.pixel_size_angstrom:g} Å. If that is wrong, set it, "
                f"{_HOW_TO_SET_PIXEL_SIZE}. Otherwise give the part that was picked."
            )
        raise MfvdmError(
            f"The molecule in {self.path} is {self.width_angstrom:,.1f} Å across, and the images are "
            f"{images_width_angstrom:,.0f} Å wide. {advice}"
        )


def read_known_molecule(path: Path) -> KnownMolecule:
    """Read an atomic model, a map, a stack of averages, or the reliable classes or the map of a result."""
    if is_model_file(path):
        atoms, description, warnings = read_atomic_model(path)
        return KnownMolecule(
            path=path,
            views=partial(project_model, atoms),
            width_angstrom=atoms.diameter_angstrom,
            pixel_size_angstrom=None,
            description=description,
            warnings=warnings,
        )
    # `select --averages` writes a stack and a table of the same name, and the user may give either.
    if path.suffix == ".star" and path.with_suffix(".mrcs").is_file():
        path = path.with_suffix(".mrcs")
    if path.is_dir() or path.suffix == ".star":
        return _read_from_result(ResultFiles(path))
    if holds_map(path):
        return _read_from_map(path)
    images, pixel_size_angstrom = read_images(path)
    return _build_from_averages(path, images, pixel_size_angstrom)


def _read_from_result(files: ResultFiles) -> KnownMolecule:
    if files.is_3d:
        if len(files.classes) > 1:
            raise MfvdmError(f"{files.model_path} lists several maps. Give --reference the file of one.")
        return _read_from_map(Path(f"{files.prefix}_class001.mrc"))
    path = Path(f"{files.prefix}_classes.mrcs")
    averages = read_averages(path, files.classes)
    reliable = files.list_reliable_classes() if RELIABLE_LABEL in files.classes else []
    if not reliable:
        raise MfvdmError(
            f"{files.model_path} marks no class as reliable. Write the good ones with 'mfvdm select "
            "--classes LIST --averages FILE.mrcs', and give that file as the reference."
        )
    return _build_from_averages(path, averages.of(reliable).images, averages.pixel_size_angstrom)


def _read_from_map(path: Path) -> KnownMolecule:
    volume, voxel_size_angstrom = read_map(path)
    return _build_from_density(path, "a map", map_views, volume, voxel_size_angstrom)


def _build_from_averages(path: Path, images: np.ndarray, pixel_size_angstrom: float | None) -> KnownMolecule:
    contents = "1 class average" if len(images) == 1 else f"{len(images):,} class averages"
    return _build_from_density(path, contents, average_views, images, pixel_size_angstrom)


def _build_from_density(
    path: Path,
    contents: str,
    make_views: Callable[[np.ndarray, float, int, np.random.Generator], KnownViews],
    density: np.ndarray,
    pixel_size_angstrom: float | None,
) -> KnownMolecule:
    """Check a map or a stack of averages, and wrap it as a reference. `contents` names it in the log."""
    if not pixel_size_angstrom:
        raise MfvdmError(f"{path} has no pixel size in its header. Set one, {_HOW_TO_SET_PIXEL_SIZE}.")
    if density.min() == density.max():
        raise MfvdmError(
            f"{path} has the value {density.min():g} everywhere. Give one that shows a molecule."
        )

    def draw_views(box: int, view_pixel_size_angstrom: float, rng: np.random.Generator) -> KnownViews:
        binning = view_pixel_size_angstrom / pixel_size_angstrom
        return make_views(density, binning, box, rng)

    width_angstrom = measure_molecule_width_px(density) * pixel_size_angstrom
    description = f"Read {path.name}: {contents} of {density.shape[-1]} px at {pixel_size_angstrom:.4g} Å"
    return KnownMolecule(path, draw_views, width_angstrom, pixel_size_angstrom, description)
