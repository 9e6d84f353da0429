"""The options by which a user completes or corrects what a particle file says."""

import os
from dataclasses import dataclass, replace
from pathlib import Path

from mfvdm_cli.errors import OptionError
from mfvdm_cli.files.particles.side_files import find_optimiser_beside, list_passthrough_files
from mfvdm_cli.files.particles.stack_search import StackLocation, make_absolute


@dataclass(frozen=True)
class Setting:
    """A quantity that comes from a STAR column or from an option, and the range in which it is accepted."""

    name: str  # As messages call it.
    label: str  # Its STAR column.
    option: str  # Its command-line option.
    low: float
    high: float
    unit: str = ""

    @property
    def allowed(self) -> str:
        """The accepted range in words, such as "from 10 to 3000 kV"."""
        return f"from {self.low:g} to {self.high:g} {self.unit}".strip()


PIXEL_SIZE = Setting("pixel size", "rlnImagePixelSize", "--pixel-size", 0.01, 1000, "Å")
VOLTAGE = Setting("voltage", "rlnVoltage", "--voltage", 10, 3000, "kV")
SPHERICAL_ABERRATION = Setting("spherical aberration", "rlnSphericalAberration", "--cs", -100, 100, "mm")
AMPLITUDE_CONTRAST = Setting("amplitude contrast", "rlnAmplitudeContrast", "--amplitude-contrast", 0, 1)


@dataclass(frozen=True)
class ReadOptions:
    """How to read a set of particles. A value that is given here replaces the file's."""

    root: str | None = None  # The first folder from which the stacks' relative paths are tried.
    pixel_size_angstrom: float | None = None
    voltage_kv: float | None = None
    spherical_aberration_mm: float | None = None
    amplitude_contrast: float | None = None
    phase_flipped: bool = False
    no_ctf: bool = False
    passthrough: tuple[str, ...] = ()  # Further .cs files with fields of the same particles, joined on uid.
    # Particle files whose rows follow those of the first. A relative path starts from the first one's folder.
    further_inputs: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        # Options that were stored as JSON come back as lists. They are made tuples as part of construction.
        for name in "passthrough", "further_inputs":
            object.__setattr__(self, name, tuple(map(str, getattr(self, name))))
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
        """The settings for which the user gave a value, with those values."""
        values = {
            PIXEL_SIZE: self.pixel_size_angstrom,
            VOLTAGE: self.voltage_kv,
            SPHERICAL_ABERRATION: self.spherical_aberration_mm,
            AMPLITUDE_CONTRAST: self.amplitude_contrast,
        }
        return {setting: value for setting, value in values.items() if value is not None}

    def input_tables(self, first: Path) -> list[Path]:
        """List the set's particle files, starting with `first`, in the order that mfvdmInput numbers them."""
        further = [Path(os.path.abspath(make_absolute(first).parent / name)) for name in self.further_inputs]
        return [first, *further]

    def table_files(self, first: Path) -> list[Path]:
        """List the files, other than stacks, that reading the set may open."""
        files = []
        for table in self.input_tables(first):
            files.append(table)
            if table.suffix.lower() == ".cs":
                files += list_passthrough_files(table, self.passthrough)
            optimiser = find_optimiser_beside(table)
            if optimiser is not None:
                files.append(optimiser)
        return files

    def repeatable(self, first: Path, places: list[StackLocation]) -> "ReadOptions":
        """Return options that find the same files again from any working directory.

        `first` is the first particle file, and `places` says where its stacks were found.
        """
        root = None if self.root is None else str(make_absolute(self.root))
        working_folder = Path.cwd()
        first, *further = self.input_tables(make_absolute(first))
        # Stacks that only the working directory leads to need it as their root. With several inputs that is
        # not done, since a root could lead one input to another's stacks.
        needs_working_folder = working_folder not in first.parents and any(
            place.base == working_folder for place in places
        )
        if root is None and not further and needs_working_folder:
            root = str(working_folder)
        passthrough = tuple(str(make_absolute(name)) for name in self.passthrough)
        # Relative paths stay right when the inputs are moved together.
        further_inputs = tuple(os.path.relpath(table, first.parent) for table in further)
        return replace(self, root=root, passthrough=passthrough, further_inputs=further_inputs)
