"""What a user may set of the preparation."""

import math
from dataclasses import dataclass

from mfvdm_cli.errors import OptionError

USUAL_BOX = 64
SMALLEST_BOX = 16
LARGEST_BOX = 192
FEWEST_IMAGES = 4
_MOST_RINGS_CUT = 8  # by --high-pass; the search for centres needs the next few


@dataclass(frozen=True)
class PrepareOptions:
    """Overrides of what is otherwise measured. Lengths are in pixels where the pixel size is unknown."""

    working_box: int | None = None
    diameter_angstrom: float | None = None
    band_limit_angstrom: float | None = None
    max_shift_angstrom: float | None = None  # 0 keeps the input's origins
    whiten: bool = True
    normalize: bool = True
    high_pass_angstrom: float | None = None  # coarser detail is left out of every comparison

    def __post_init__(self) -> None:
        if self.working_box is not None and not SMALLEST_BOX <= self.working_box <= LARGEST_BOX:
            raise OptionError(f"--working-box is {self.working_box}; give {SMALLEST_BOX} to {LARGEST_BOX}.")
        for option, value in (
            ("--diameter", self.diameter_angstrom),
            ("--band-limit", self.band_limit_angstrom),
            ("--high-pass", self.high_pass_angstrom),
        ):
            if value is not None and not 0 < value < math.inf:
                raise OptionError(f"{option} is {value}; give a length above 0.")
        if self.high_pass_angstrom is not None and self.high_pass_angstrom < 2 * (
            self.band_limit_angstrom or 0
        ):
            raise OptionError(f"--high-pass is {self.high_pass_angstrom:g}; give twice --band-limit or more.")
        if self.max_shift_angstrom is not None and not 0 <= self.max_shift_angstrom < math.inf:
            raise OptionError(f"--max-shift is {self.max_shift_angstrom}; give a length of 0 or more.")

    def check_lengths(self, width_angstrom: float, unit: str) -> None:
        ranges = {
            "--diameter": (self.diameter_angstrom, width_angstrom / 16, width_angstrom),
            "--band-limit": (self.band_limit_angstrom, 0, width_angstrom / 4),
            "--high-pass": (self.high_pass_angstrom, width_angstrom / _MOST_RINGS_CUT, math.inf),
            "--max-shift": (self.max_shift_angstrom, 0, width_angstrom / 3),
        }
        for option, (value, lowest, highest) in ranges.items():
            if value is not None and not lowest <= value <= highest:
                raise OptionError(
                    f"{option} is {value:g}, but the images are {width_angstrom:g} {unit} wide; "
                    f"give {lowest:.4g} to {highest:.4g}."
                )
