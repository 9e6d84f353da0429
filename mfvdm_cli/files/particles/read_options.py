"""What a user can say about a particle file that the file does not say itself."""

from dataclasses import dataclass

from mfvdm_cli.errors import OptionError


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

    def __post_init__(self) -> None:
        object.__setattr__(self, "passthrough", tuple(map(str, self.passthrough)))  # JSON gives a list
        for setting, value in self.given.items():
            if not setting.low <= value <= setting.high:
                raise OptionError(f"{setting.option} is {value:g}, but must be {setting.allowed}.")
        if self.phase_flipped and self.no_ctf:
            raise OptionError("--phase-flipped and --no-ctf contradict each other. Give one of them.")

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
