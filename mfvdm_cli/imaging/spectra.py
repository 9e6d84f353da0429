"""The interface through which the numerical code reads prepared images, wherever they are stored."""

from typing import Protocol

import numpy as np


class Spectra(Protocol):
    """The Fourier transforms of n prepared images, on the half disc of `fourier.py`.

    Each image has been whitened, so that its noise had variance 1, and then multiplied by its CTF. That CTF
    is relative: it is divided by the root mean square of the whole set's CTFs in the same ring. These are the
    x of "The images" in docs/method.md.
    """

    @property
    def box(self) -> int:
        """The width of the images, in pixels."""

    def __len__(self) -> int:
        """Return the number of images."""

    def __getitem__(self, rows: slice | np.ndarray) -> "Spectra":
        """Select some of the images without reading them. The result is small enough to send to a worker."""

    def read(self, size: int | None = None) -> tuple[np.ndarray, np.ndarray]:
        """Read the (n, size) spectra, and the (n, rings) power of each image's CTF.

        `size` is the number of frequencies, from the lowest up, and is all of them by default. The mean of
        the CTF power over the whole set is about 1 in each ring.
        """


def spread_rows(count: int, wanted: int) -> np.ndarray:
    """Choose `wanted` of `count` rows, evenly spread and in order, or all rows if there are fewer."""
    chosen_count = min(count, wanted)
    return np.arange(chosen_count) * count // chosen_count
