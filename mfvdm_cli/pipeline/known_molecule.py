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
    model_views,
    molecule_width_px,
)
from mfvdm_cli.store.result_files import ResultFiles

# of a molecule that can be compared, in widths of the images
_NARROWEST = 1 / 32
_WIDEST = 4
_SET_PIXEL_SIZE = "for instance with relion_image_handler --force_header_angpix"


@dataclass(frozen=True)
class KnownMolecule:
    """A reference that has been read, and can be drawn on any grid."""

    path: Path
    views: Callable[[int, float, np.random.Generator], KnownViews]  # from a box and its pixel size in Å
    width_angstrom: float
    pixel_size_angstrom: float | None  # None for an atomic model
    description: str  # of what was read, for the log
    warnings: tuple[str, ...] = ()

    def check_scale(self, images_width_angstrom: float) -> None:
        """Refuse a molecule of a size that the images cannot show, which is a fault of the file."""
        if _NARROWEST <= self.width_angstrom / images_width_angstrom <= _WIDEST:
            return
        advice = "Give a model of the part that was picked."
        if self.pixel_size_angstrom is not None:
            advice = (
                f"Its header gives a pixel size of {self.pixel_size_angstrom:g} Å. If that is wrong, set it, "
                f"{_SET_PIXEL_SIZE}. Otherwise give the part that was picked."
            )
        raise MfvdmError(
            f"The molecule in {self.path} is {self.width_angstrom:,.1f} Å across, and the images are "
            f"{images_width_angstrom:,.0f} Å wide. {advice}"
        )


def read_known_molecule(path: Path) -> KnownMolecule:
    """Read a model, a map, a stack of averages, or the reliable classes or the map of a result."""
    if is_model_file(path):
        atoms, description, warnings = read_atomic_model(path)
        views = partial(model_views, atoms)
        return KnownMolecule(path, views, atoms.diameter_angstrom, None, description, warnings)
    if path.suffix == ".star" and path.with_suffix(".mrcs").is_file():  # as --averages writes them
        path = path.with_suffix(".mrcs")
    if path.is_dir() or path.suffix == ".star":
        return _of_result(ResultFiles(path))
    return _of_map(path) if holds_map(path) else _of_averages(path, *read_images(path))


def _of_result(files: ResultFiles) -> KnownMolecule:
    if files.is_3d:
        if len(files.classes) > 1:
            raise MfvdmError(f"{files.model_path} lists several maps. Give --reference the file of one.")
        return _of_map(Path(f"{files.start}_class001.mrc"))
    path = Path(f"{files.start}_classes.mrcs")
    averages = read_averages(path, files.classes)
    if RELIABLE_LABEL not in files.classes or not (numbers := files.chosen(None)):
        raise MfvdmError(
            f"{files.model_path} marks no class as reliable. Write the good ones with 'mfvdm select "
            "--classes LIST --averages FILE.mrcs', and give that file as the reference."
        )
    return _of_averages(path, averages.of(numbers).images, averages.pixel_size_angstrom)


def _of_map(path: Path) -> KnownMolecule:
    volume, voxel_size_angstrom = read_map(path)
    return _of_pixels(path, "a map", map_views, volume, voxel_size_angstrom)


def _of_averages(path: Path, images: np.ndarray, pixel_size_angstrom: float | None) -> KnownMolecule:
    kind = "1 class average" if len(images) == 1 else f"{len(images):,} class averages"
    return _of_pixels(path, kind, average_views, images, pixel_size_angstrom)


def _of_pixels(
    path: Path,
    kind: str,
    make_views: Callable[[np.ndarray, float, int, np.random.Generator], KnownViews],
    values: np.ndarray,
    pixel_size_angstrom: float | None,
) -> KnownMolecule:
    if not pixel_size_angstrom:
        raise MfvdmError(f"{path} has no pixel size in its header. Set one, {_SET_PIXEL_SIZE}.")
    if values.min() == values.max():
        raise MfvdmError(f"{path} has the value {values.min():g} everywhere. Give one that shows a molecule.")

    def views(box: int, wanted_angstrom: float, rng: np.random.Generator) -> KnownViews:
        return make_views(values, wanted_angstrom / pixel_size_angstrom, box, rng)

    width_angstrom = molecule_width_px(values) * pixel_size_angstrom
    description = f"Read {path.name}: {kind} of {values.shape[-1]} px at {pixel_size_angstrom:.4g} Å"
    return KnownMolecule(path, views, width_angstrom, pixel_size_angstrom, description)
