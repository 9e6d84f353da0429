"""What a user can say about a particle file that the file does not say itself."""

import os
from dataclasses import dataclass, replace
from pathlib import Path

from mfvdm_cli.errors import OptionError
from mfvdm_cli.files.particles.side_files import optimiser_beside, passthrough_files
from mfvdm_cli.files.particles.stack_search import Found, absolute


@dataclass(frozen=True)
class Setting:
    """A value that comes from a STAR column or from an option, and the range in which it is believed."""

    name: str
    label: str
    option: str
    low: float
    high: float
    unit: str = ""

    @property
    def allowed(self) -> str:
        return f"from {self.low:g} to {self.high:g} {self.unit}".strip()


PIXEL_SIZE = Setting("pixel size", "rlnImagePixelSize", "--pixel-size", 0.01, 1000, "Å")
VOLTAGE = Setting("voltage", "rlnVoltage", "--voltage", 10, 3000, "kV")
ABERRATION = Setting("spherical aberration", "rlnSphericalAberration", "--cs", -100, 100, "mm")
CONTRAST = Setting("amplitude contrast", "rlnAmplitudeContrast", "--amplitude-contrast", 0, 1)


@dataclass(frozen=True)
class ReadOptions:
    """A value given here replaces the file's."""

    root: str | None = None  # the first folder in which relative stack paths are tried
    pixel_size_angstrom: float | None = None
    voltage_kv: float | None = None
    spherical_aberration_mm: float | None = None
    amplitude_contrast: float | None = None
    phase_flipped: bool = False
    no_ctf: bool = False
    passthrough: tuple[str, ...] = ()  # further .cs files, joined on uid
    further_inputs: tuple[
        str, ...
    ] = ()  # whose rows follow; a relative path starts at the first input's folder

    def __post_init__(self) -> None:
        for name in "passthrough", "further_inputs":
            object.__setattr__(self, name, tuple(map(str, getattr(self, name))))  # JSON gives a list
        for setting, value in self.given.items():
            if not setting.low <= value <= setting.high:
                raise OptionError(f"{setting.option} is {value:g}, but must be {setting.allowed}.")
        if self.phase_flipped and self.no_ctf:
            raise OptionError("--phase-flipped and --no-ctf contradict each other. Give one of them.")
        if self.passthrough and self.further_inputs:
            raise OptionError(
                "--passthrough is for one input. With several, keep each one's passthrough file beside it."
            )

    @property
    def given(self) -> dict[Setting, float]:
        """The settings that have a value."""
        values = {
            PIXEL_SIZE: self.pixel_size_angstrom,
            VOLTAGE: self.voltage_kv,
            ABERRATION: self.spherical_aberration_mm,
            CONTRAST: self.amplitude_contrast,
        }
        return {setting: value for setting, value in values.items() if value is not None}

    def input_tables(self, first: Path) -> list[Path]:
        """The particle files of the set, in the order in which mfvdmInput numbers them."""
        return [
            first,
            *(Path(os.path.abspath(absolute(first).parent / name)) for name in self.further_inputs),
        ]

    def table_files(self, first: Path) -> list[Path]:
        """List the files, other than stacks, that reading the set may open."""
        files = []
        for table in self.input_tables(first):
            files.append(table)
            if table.suffix.lower() == ".cs":
                files += passthrough_files(table, self.passthrough)
            if (optimiser := optimiser_beside(table)) is not None:
                files.append(optimiser)
        return files

    def repeatable(self, first: Path, places: list[Found]) -> "ReadOptions":
        """Options that find the same files from any working directory. `places` are those of the stacks."""
        root = None if self.root is None else str(absolute(self.root))
        here = Path.cwd()
        (first, *further) = self.input_tables(absolute(first))
        # With several inputs, a root could lead one of them to another's stacks.
        if (
            root is None
            and not further
            and here not in first.parents
            and any(place.base == here for place in places)
        ):
            root = str(here)
        return replace(
            self,
            root=root,
            passthrough=tuple(str(absolute(name)) for name in self.passthrough),
            further_inputs=tuple(
                os.path.relpath(table, first.parent) for table in further
            ),  # to move with it
        )
