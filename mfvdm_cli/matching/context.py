"""What fitting and averaging need from the prepared images, and from the program that they run in.

The layers above supply both, as `Prepared` and `Runtime`. These protocols let the numerics use them without
importing them.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager
from typing import Protocol, Self

import numpy as np

from mfvdm_cli.imaging.conditioning import Conditioning
from mfvdm_cli.imaging.spectra import Spectra
from mfvdm_cli.matching.schedule import Schedule
from mfvdm_cli.parallel import Item, Result
from mfvdm_cli.steerable.basis import Basis

Arrays = dict[str, np.ndarray]


class Context(Protocol):
    """The surroundings of a computation: workers, a random seed, messages and checkpoints."""

    seed: int
    schedule: Schedule

    def map(
        self, function: Callable[[Item], Result], items: Sequence[Item], label: str = ""
    ) -> Iterator[Result]:
        """Apply the function to each item on the workers, and yield the results in order; see `Mapper`."""

    def detail(self, text: str) -> None:
        """Write a line to the verbose log."""

    def warn(self, text: str) -> None:
        """Show the user a warning."""

    def timed(self, name: str) -> AbstractContextManager[None]:
        """Add the time of a `with` block to the stage of this name."""

    def checkpoint(self, name: str, compute: Callable[[], Arrays]) -> Arrays:
        """Return `compute()`, or in a resumed run what it returned before. The name must be unique."""


class Images(Protocol):
    """A set of n images that are ready to be compared. Lengths are in pixels of `box`."""

    @property
    def spectra(self) -> Spectra:
        """The whitened Fourier transforms, each multiplied by its CTF."""

    @property
    def conditioning(self) -> Conditioning:
        """How the images were binned, whitened and freed of their background."""

    @property
    def box(self) -> int:
        """The width of the working box."""

    @property
    def largest_box(self) -> int:
        """The finest box that matching may move on to."""

    @property
    def finest_angstrom(self) -> float:
        """The finest resolution in the input: that of its low-pass filter, or else its Nyquist limit."""

    @property
    def radius_px(self) -> float:
        """The radius of the particles as they were picked."""

    @property
    def radius_is_given(self) -> bool:
        """Whether the user gave the diameter, which must then not be measured again."""

    @property
    def picks_px(self) -> np.ndarray:
        """The (n, 2) origins that came with the images."""

    @property
    def max_shift_px(self) -> float:
        """How far from its pick a molecule is searched for."""

    @property
    def follow_px(self) -> float:
        """How far beyond `max_shift_px` a molecule that has been found may be followed."""

    @property
    def copies(self) -> np.ndarray:
        """The (n,) group of each image. The images of a group overlap, and so share their noise."""

    @property
    def smears(self) -> np.ndarray | None:
        """The (n,) directional part of each image's blur, as `smears.py` defines it, if any has one."""

    @property
    def helical(self) -> bool:
        """Whether the picks are known to be segments of filaments."""

    @property
    def helical_psi_deg(self) -> np.ndarray | None:
        """The (n,) prior angles that lay each segment along x, if the table has them."""

    def basis(self, radius_px: float, most_rings: float = ...) -> Basis:
        """Return every Fourier-Bessel function that a particle of this radius can excite."""

    def compared_rings(self, count: int) -> np.ndarray:
        """Flag those of the first `count` Fourier rings on which the options let images be compared."""

    def doubles(self, origins_px: np.ndarray, scores: np.ndarray, radius_px: float) -> np.ndarray:
        """Flag the (n,) picks to drop, so that only the best pick of each molecule stays."""

    def at_box(self, box: int) -> Self:
        """Prepare the same images again at another box."""

    def streamed(self, box: int, radius: float) -> tuple[Spectra, Conditioning]:
        """Return spectra that are prepared as they are read, at a box that is too large to keep.

        The particle's `radius` is in widths of the box.
        """
