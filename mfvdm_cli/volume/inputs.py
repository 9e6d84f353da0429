"""What a reconstruction is given besides its images: their scales, and a place to run."""

from collections.abc import Callable
from contextlib import AbstractContextManager
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from mfvdm_cli.imaging.conditioning import Conditioning
from mfvdm_cli.matching.origin_search import Reach
from mfvdm_cli.parallel import Mapper
from mfvdm_cli.steerable.basis import Basis
from mfvdm_cli.volume.backprojection import ProjectionOperator
from mfvdm_cli.volume.symmetry import point_group

_SUPPORT = 1.2  # of the particle's radius: a map has faded to zero there

Arrays = dict[str, np.ndarray]


class Host(Protocol):
    """The part of `Runtime` that a reconstruction uses."""

    seed: int

    @property
    def map(self) -> Mapper: ...
    def log(self, text: str) -> None: ...
    def detail(self, text: str) -> None: ...
    def timed(self, name: str) -> AbstractContextManager[None]: ...
    def checkpoint(self, name: str, compute: Callable[[], Arrays]) -> Arrays: ...


@dataclass(frozen=True)
class ImageGeometry:
    """The scales of the prepared images, from which follow the operators between them and maps."""

    conditioning: Conditioning
    finest_angstrom: float  # that the input holds
    reach: Reach
    basis: Callable[[float, float], Basis]  # for a radius in pixels and a last ring
    unit: str = "Å"  # of lengths in messages: px if the pixel size is unknown

    def operator(self, band: int, symmetry: str) -> ProjectionOperator:
        box = self.conditioning.box
        to_signal = self.conditioning.to_signal
        radius_px = min(_SUPPORT * self.reach.radius_px, box / 2)
        basis = self.basis(radius_px - 2, band).within(band)[0]  # a basis adds 2 px of its own
        return ProjectionOperator(basis, to_signal, radius_px / box, point_group(symmetry))

    def band_of(self, periods: float) -> int:
        """The ring that has so many periods across the particle."""
        return round(periods * self.conditioning.box / 2 / self.reach.radius_px)
