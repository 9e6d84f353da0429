"""Pixel sizes, origins and the CTF, from the tables and the user's options."""

from dataclasses import replace

import numpy as np

from mfvdm_cli.errors import MfvdmError, OptionError
from mfvdm_cli.files.particles.images import Stack
from mfvdm_cli.files.particles.read_options import (
    ABERRATION,
    CONTRAST,
    PIXEL_SIZE,
    VOLTAGE,
    ReadOptions,
    Setting,
)
from mfvdm_cli.files.particles.tables import CTF_STATE_LABELS, ParticleTables, with_origins_in_pixels
from mfvdm_cli.imaging.ctf import Ctf

RAW, PHASE_FLIPPED, PREMULTIPLIED, CORRECTED = range(4)
_STATE_LABELS = dict(zip((PHASE_FLIPPED, PREMULTIPLIED, CORRECTED), CTF_STATE_LABELS, strict=True))
_MAX_DEFOCUS_ANGSTROM = 1e7


def with_options(tables: ParticleTables, options: ReadOptions, warnings: list[str]) -> ParticleTables:
    """The tables as they would be had the file said what the options say."""
    values: dict[str, float] = {setting.label: value for setting, value in options.given.items()}
    for setting, value in options.given.items():
        if setting.label in tables:
            old = tables.holder(setting.label).texts(setting.label)
            if not all(_is_near(text, value) for text in set(old)):
                found = ", ".join(sorted(set(old))[:3])
                warnings.append(f"{setting.option} {value:g} replaces the file's {setting.name} of {found}.")
    if options.phase_flipped:
        values[_STATE_LABELS[PHASE_FLIPPED]] = 1
    in_optics = {label: value for label, value in values.items() if label in tables.optics}
    in_rows = {label: value for label, value in values.items() if label not in in_optics}
    rows = tables.rows.without(*in_optics).updated(in_rows)
    return replace(tables, rows=rows, optics=tables.optics.updated(in_optics))


def _is_near(text: str, value: float) -> bool:
    try:
        return abs(float(text) - value) <= 1e-4 * abs(value)
    except ValueError:
        return False


def _checked(tables: ParticleTables, setting: Setting, label: str | None = None) -> np.ndarray:
    values = tables.numbers(label or setting.label)
    bad = (values < setting.low) | (values > setting.high)
    fix = f"but must be {setting.allowed}. Correct it, or give {setting.option}."
    tables.refuse(bad, label or setting.label, fix)
    return values


def stated_pixel_sizes(tables: ParticleTables) -> np.ndarray | None:
    """(n,) Å, where the tables give the images' own pixel size."""
    if (label := PIXEL_SIZE.label) in tables.rows and label in tables.optics:
        differs = ~np.isclose(tables.rows.numbers(label), tables.optics.numbers(label)[tables.groups], 1e-3)
        tables.rows.refuse(differs, label, "but its optics group says otherwise. Remove the wrong column.")
    for label in (PIXEL_SIZE.label, "rlnPixelSize"):
        if label in tables:
            return _checked(tables, PIXEL_SIZE, label)
    if "rlnDetectorPixelSize" not in tables or "rlnMagnification" not in tables:
        return None
    with np.errstate(all="ignore"):
        sizes = 1e4 * tables.numbers("rlnDetectorPixelSize") / tables.numbers("rlnMagnification")
    bad = ~((sizes >= PIXEL_SIZE.low) & (sizes <= PIXEL_SIZE.high))
    fix = f"which gives no pixel size {PIXEL_SIZE.allowed}. Correct it, or give {PIXEL_SIZE.option}."
    tables.refuse(bad, "rlnMagnification", fix)
    return sizes


def pixel_sizes(
    tables: ParticleTables, header_sizes: np.ndarray, stack: Stack, needed: bool, warnings: list[str]
) -> np.ndarray | None:
    """(n,) Å, or None if unknown. `header_sizes` (n,) are the stacks', zero where they say nothing."""
    if (sizes := stated_pixel_sizes(tables)) is not None:
        return sizes
    said = header_sizes > 0
    for label in ("rlnMicrographPixelSize", "rlnMicrographOriginalPixelSize"):
        if label in tables:
            sizes = _checked(tables, PIXEL_SIZE, label)
            differs = said & ~np.isclose(sizes, header_sizes, rtol=0.01)
            fix = (
                f"but the stack's header says {header_sizes[differs.argmax()]:g} Å and there is no "
                f"{PIXEL_SIZE.label}. Give the particles' pixel size with {PIXEL_SIZE.option}."
            )
            tables.refuse(differs, label, fix)
            warnings.append(
                f"The pixel size, {sizes[0]:g} Å, is the micrographs' ({label}). If the particles were "
                f"rescaled, give theirs with {PIXEL_SIZE.option}."
            )
            return sizes
    if needed:
        hint = f" (the header of {stack.path.name} says {header_sizes[0]:g})" if said[0] else ""
        raise MfvdmError(
            f"{tables.rows.source} has defoci but no pixel size ({PIXEL_SIZE.label}), which the CTF needs. "
            f"Give it in Å with {PIXEL_SIZE.option}{hint}, or use --no-ctf."
        )
    if said.all():
        return header_sizes
    for label in ("rlnOriginXAngst", "rlnOriginYAngst"):
        if label in tables.rows:
            fix = f"but there is no pixel size to go with it. Give it in Å with {PIXEL_SIZE.option}."
            tables.rows.refuse(tables.rows.numbers(label) != 0, label, fix)
    return None


def before_new_pixel_size(tables: ParticleTables) -> ParticleTables:
    """Tables whose origins stay the same number of pixels when an option replaces the pixel size."""
    try:
        sizes = stated_pixel_sizes(tables)
    except MfvdmError:
        return tables  # the option is there to mend this
    if sizes is None:
        return tables
    if sizes.max() > 1.02 * sizes.min():
        raise OptionError(
            f"{PIXEL_SIZE.option} gives one value, but {tables.rows.source} has pixel sizes from "
            f"{sizes.min():g} to {sizes.max():g} Å. Correct them in the file."
        )
    rows = tables.rows
    if PIXEL_SIZE.label not in tables:  # so that its replacement is reported
        rows = rows.updated({PIXEL_SIZE.label: round(float(sizes[0]), 6)})
    return replace(tables, rows=with_origins_in_pixels(rows, sizes))


def with_origins_in_angstrom(
    tables: ParticleTables, pixel_sizes_angstrom: np.ndarray, boxes: np.ndarray
) -> tuple[ParticleTables, np.ndarray]:
    """Tables without RELION 3.0's origins in pixels, and the (n, 2) float32 origins in Å."""
    rows = tables.rows
    origins = np.zeros((len(tables.rows), 2), np.float32)
    for axis, in_pixels in enumerate(("rlnOriginX", "rlnOriginY")):
        in_angstrom = f"{in_pixels}Angst"
        label = in_angstrom if in_angstrom in rows else in_pixels
        if label in rows:
            values = rows.numbers(label) * (1 if label == in_angstrom else pixel_sizes_angstrom)
            too_far = np.abs(values) > 10 * boxes * pixel_sizes_angstrom
            rows.refuse(too_far, label, "far outside the image. Correct it, or remove the row.")
            origins[:, axis] = values
            if label == in_pixels:
                rows = rows.updated({in_angstrom: origins[:, axis]})
    return replace(tables, rows=rows.without("rlnOriginX", "rlnOriginY")), origins


def ctf_states(tables: ParticleTables) -> np.ndarray:
    """(n,) int8: what has been done about the CTF. The later step wins where several are marked."""
    states = np.zeros(len(tables.rows), np.int8)
    for state, label in _STATE_LABELS.items():
        states[tables.flags(label)] = state
    return states


def read_ctf(tables: ParticleTables, warnings: list[str]) -> Ctf | None:
    """Every particle's CTF, or None if the tables have no defocus."""
    if "rlnDefocusU" not in tables and "rlnDefocusV" not in tables:
        return None
    defocus_u = _defoci(tables, "rlnDefocusU")
    defocus_v = _defoci(tables, "rlnDefocusV") if "rlnDefocusV" in tables else defocus_u
    if not defocus_u.any() and not defocus_v.any():
        warnings.append("Every defocus is 0, so the images are taken to have no CTF.")
        return None
    if np.median(defocus_u) < 0:
        warnings.append("Most defoci are negative, which means overfocus. Check their sign.")
    if missing := [setting for setting in (VOLTAGE, ABERRATION, CONTRAST) if setting.label not in tables]:
        raise MfvdmError(
            f"{tables.rows.source} has defoci but no "
            + " and no ".join(f"{setting.name} ({setting.label})" for setting in missing)
            + f". Give {' and '.join(setting.option for setting in missing)}, or use --no-ctf."
        )
    return Ctf(
        defocus_u_angstrom=defocus_u,
        defocus_v_angstrom=defocus_v,
        defocus_angle_deg=_within(tables, "rlnDefocusAngle", 0, 1e4),
        voltage_kv=_checked(tables, VOLTAGE),
        spherical_aberration_mm=_checked(tables, ABERRATION),
        amplitude_contrast=_checked(tables, CONTRAST),
        phase_shift_deg=_within(tables, "rlnPhaseShift", 0, 1e4),
        b_factor_angstrom2=_within(tables, "rlnCtfBfactor", 0, 1e5),
        scale=_within(tables, "rlnCtfScalefactor", 1, 1e4),
    )


def _within(tables: ParticleTables, label: str, default: float | None, largest: float) -> np.ndarray:
    values = tables.numbers(label, default)
    if label in tables:
        tables.refuse(np.abs(values) > largest, label, f"beyond ±{largest:g}. Correct it, or remove the row.")
    return values


def _defoci(tables: ParticleTables, label: str) -> np.ndarray:
    values = _within(tables, label, None, _MAX_DEFOCUS_ANGSTROM)
    if np.abs(values).max() < 50:
        tables.refuse(values != 0, label, "and every defocus is as small. Convert them from µm to Å.")
    return values
