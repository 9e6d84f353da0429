"""What a reconstruction is given besides its images: their scales, and the runtime that it works in."""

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

# A map has faded to zero at this multiple of the particle's radius.
_SUPPORT_RADII = 1.2
# `ImageGeometry.basis` adds this margin to the radius that it is given.
_BASIS_MARGIN_PX = 2

Arrays = dict[str, np.ndarray]


class Host(Protocol):
    """The part of `Runtime` that a reconstruction uses."""

    seed: int

    @property
    def map(self) -> Mapper:
        """The function that hands work to the workers, and returns their results in order."""

    def log(self, text: str) -> None:
        """Report a line of progress."""

    def detail(self, text: str) -> None:
        """Report a line that is shown only on request."""

    def timed(self, name: str) -> AbstractContextManager[None]:
        """Add the time that a block takes to the step of this name."""

    def checkpoint(self, name: str, compute: Callable[[], Arrays]) -> Arrays:
        """Return `compute()`, or in a resumed run what it returned before under this unique name."""


@dataclass(frozen=True)
class ImageGeometry:
    """The scales of the prepared images, from which the operators between images and maps follow."""

    conditioning: Conditioning
    finest_angstrom: float  # The finest resolution that the input holds.
    reach: Reach
    basis: Callable[[float, float], Basis]  # Makes a basis from a radius in pixels and a last ring.
    unit: str = "Å"  # The unit of lengths in messages. It is px if the pixel size is unknown.

    def operator(self, band: int, symmetry: str) -> ProjectionOperator:
        """Make the operator that projects maps up to the ring `band`, in the named point group."""
        box = self.conditioning.box
        support_px = min(_SUPPORT_RADII * self.reach.radius_px, box / 2)
        basis, _ = self.basis(support_px - _BASIS_MARGIN_PX, band).within(band)
        return ProjectionOperator(basis, self.conditioning.to_signal, support_px / box, point_group(symmetry))

    def band_of(self, periods: float) -> int:
        """Return the Fourier ring that has so many periods across the particle's diameter."""
        return round(periods * self.conditioning.box / 2 / self.reach.radius_px)
