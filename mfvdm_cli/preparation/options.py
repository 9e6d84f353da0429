"""The options with which a user can override the preparation, and the checks of their values.

"The images" in docs/method.md says what happens by default.
"""

import math
from dataclasses import dataclass

from mfvdm_cli.errors import OptionError

# These are the default working box and its limits, in pixels.
USUAL_BOX = 64
SMALLEST_BOX = 16
LARGEST_BOX = 192
# A set with fewer usable images than this is refused.
FEWEST_IMAGES = 4
# --high-pass may remove at most this many Fourier rings, because the search for centres needs the next few.
_MOST_RINGS_REMOVED = 8


@dataclass(frozen=True)
class PrepareOptions:
    """How to prepare the images. A value of None is measured or chosen automatically.

    If the pixel size is unknown, the lengths are in pixels instead of Å.
    """

    working_box: int | None = None  # The binned size, in pixels, at which the images are compared.
    diameter_angstrom: float | None = None  # The particle's diameter.
    band_limit_angstrom: float | None = None  # Finer detail is left out of every comparison.
    max_shift_angstrom: float | None = None  # How far to search for a centre. 0 keeps the input's origins.
    whiten: bool = True  # Whether to divide by the spectrum of the noise.
    normalize: bool = True  # Whether to scale each image by its own noise.
    high_pass_angstrom: float | None = None  # Coarser detail is left out of every comparison.

    def __post_init__(self) -> None:
        """Raise OptionError for values that would be wrong for any images."""
        if self.working_box is not None and not SMALLEST_BOX <= self.working_box <= LARGEST_BOX:
            raise OptionError(f"--working-box is {self.working_box}; give {SMALLEST_BOX} to {LARGEST_BOX}.")
        lengths = {
            "--diameter": self.diameter_angstrom,
            "--band-limit": self.band_limit_angstrom,
            "--high-pass": self.high_pass_angstrom,
        }
        for option, value in lengths.items():
            if value is not None and not 0 < value < math.inf:
                raise OptionError(f"{option} is {value}; give a length above 0.")
        least_high_pass_angstrom = 2 * (self.band_limit_angstrom or 0)
        if self.high_pass_angstrom is not None and self.high_pass_angstrom < least_high_pass_angstrom:
            raise OptionError(f"--high-pass is {self.high_pass_angstrom:g}; give twice --band-limit or more.")
        if self.max_shift_angstrom is not None and not 0 <= self.max_shift_angstrom < math.inf:
            raise OptionError(f"--max-shift is {self.max_shift_angstrom}; give a length of 0 or more.")

    def check_lengths(self, width_angstrom: float, unit: str) -> None:
        """Raise OptionError if a length does not suit a box of this width. `unit` is for the message."""
        values_and_limits = {
            "--diameter": (self.diameter_angstrom, width_angstrom / 16, width_angstrom),
            "--band-limit": (self.band_limit_angstrom, 0, width_angstrom / 4),
            "--high-pass": (self.high_pass_angstrom, width_angstrom / _MOST_RINGS_REMOVED, math.inf),
            "--max-shift": (self.max_shift_angstrom, 0, width_angstrom / 3),
        }
        for option, (value, lowest, highest) in values_and_limits.items():
            if value is not None and not lowest <= value <= highest:
                raise OptionError(
                    f"{option} is {value:g}, but the images are {width_angstrom:g} {unit} wide; "
                    f"give {lowest:.4g} to {highest:.4g}."
                )
