"""Reading and checking the particles' pixel sizes, origins and CTFs, from the tables and the options."""

from dataclasses import replace

import numpy as np

from mfvdm_cli.errors import MfvdmError, OptionError
from mfvdm_cli.files.particles.images import Stack
from mfvdm_cli.files.particles.read_options import (
    AMPLITUDE_CONTRAST,
    PIXEL_SIZE,
    SPHERICAL_ABERRATION,
    VOLTAGE,
    ReadOptions,
    Setting,
)
from mfvdm_cli.files.particles.tables import CTF_STATE_LABELS, ParticleTables, convert_origins_to_pixels
from mfvdm_cli.imaging.ctf import Ctf

# What has already been done to an image about its CTF: nothing, or one of three kinds of correction.
RAW, PHASE_FLIPPED, PREMULTIPLIED, CORRECTED = range(4)
_STATE_LABELS = dict(zip((PHASE_FLIPPED, PREMULTIPLIED, CORRECTED), CTF_STATE_LABELS, strict=True))
# A defocus beyond a millimetre can only come from a damaged table.
_MAX_DEFOCUS_ANGSTROM = 1e7
# If no defocus reaches this number, the column must be in µm and not in Å.
_MICROMETRE_DEFOCUS_LIMIT = 50
# An origin that is more than so many boxes from the centre can only come from a damaged table.
_MAX_ORIGIN_BOXES = 10


def apply_options(tables: ParticleTables, options: ReadOptions, warnings: list[str]) -> ParticleTables:
    """Write the options' values into the tables, and warn where they replace other values."""
    values: dict[str, float] = {}
    for setting, value in options.given.items():
        values[setting.label] = value
        if setting.label not in tables:
            continue
        old_texts = sorted(set(tables.holder(setting.label).texts(setting.label)))
        if not all(_is_near(text, value) for text in old_texts):
            examples = ", ".join(old_texts[:3])
            warnings.append(f"{setting.option} {value:g} replaces the file's {setting.name} of {examples}.")
    if options.phase_flipped:
        values[_STATE_LABELS[PHASE_FLIPPED]] = 1
    # A value goes into the optics table if that has the column, and otherwise onto the rows.
    in_optics = {label: value for label, value in values.items() if label in tables.optics}
    in_rows = {label: value for label, value in values.items() if label not in in_optics}
    rows = tables.rows.without(*in_optics).updated(in_rows)
    return replace(tables, rows=rows, optics=tables.optics.updated(in_optics))


def _is_near(text: str, value: float) -> bool:
    try:
        return abs(float(text) - value) <= 1e-4 * abs(value)
    except ValueError:
        return False


def _read_setting(tables: ParticleTables, setting: Setting, label: str | None = None) -> np.ndarray:
    """Read a setting's (n,) values, from its usual column or from `label`, and check their range."""
    values = tables.numbers(label or setting.label)
    is_out_of_range = (values < setting.low) | (values > setting.high)
    fix = f"but must be {setting.allowed}. Correct it, or give {setting.option}."
    tables.refuse(is_out_of_range, label or setting.label, fix)
    return values


def read_stated_pixel_sizes(tables: ParticleTables) -> np.ndarray | None:
    """Read the images' own (n,) pixel sizes in Å, or return None if the tables do not state them."""
    label = PIXEL_SIZE.label
    if label in tables.rows and label in tables.optics:
        on_rows = tables.rows.numbers(label)
        in_groups = tables.optics.numbers(label)[tables.groups]
        differs = ~np.isclose(on_rows, in_groups, rtol=1e-3)
        tables.rows.refuse(differs, label, "but its optics group says otherwise. Remove the wrong column.")
    for label in (PIXEL_SIZE.label, "rlnPixelSize"):
        if label in tables:
            return _read_setting(tables, PIXEL_SIZE, label)
    if "rlnDetectorPixelSize" not in tables or "rlnMagnification" not in tables:
        return None
    # RELION 3.0 gives the detector's pixel size in µm, and the magnification.
    with np.errstate(all="ignore"):
        sizes = 1e4 * tables.numbers("rlnDetectorPixelSize") / tables.numbers("rlnMagnification")
    is_in_range = (sizes >= PIXEL_SIZE.low) & (sizes <= PIXEL_SIZE.high)
    fix = f"which gives no pixel size {PIXEL_SIZE.allowed}. Correct it, or give {PIXEL_SIZE.option}."
    tables.refuse(~is_in_range, "rlnMagnification", fix)
    return sizes


def determine_pixel_sizes(
    tables: ParticleTables, header_sizes: np.ndarray, first_stack: Stack, has_ctf: bool, warnings: list[str]
) -> np.ndarray | None:
    """Determine each particle's (n,) pixel size in Å, or return None if it is unknown and not needed.

    The images' own size in the tables comes first, then the micrographs' size, and last the (n,)
    `header_sizes` of the stacks, which are 0 where a header has none. A CTF never rests on a header alone.
    """
    sizes = read_stated_pixel_sizes(tables)
    if sizes is not None:
        return sizes
    for label in ("rlnMicrographPixelSize", "rlnMicrographOriginalPixelSize"):
        if label in tables:
            return _read_micrograph_pixel_sizes(tables, label, header_sizes, warnings)
    if has_ctf:
        hint = ""
        if header_sizes[0] > 0:
            hint = f" (the header of {first_stack.path.name} says {header_sizes[0]:g})"
        raise MfvdmError(
            f"{tables.rows.source} has defoci but no pixel size ({PIXEL_SIZE.label}), which the CTF needs. "
            f"Give it in Å with {PIXEL_SIZE.option}{hint}, or use --no-ctf."
        )
    if (header_sizes > 0).all():
        return header_sizes
    for label in ("rlnOriginXAngst", "rlnOriginYAngst"):
        if label in tables.rows:
            fix = f"but there is no pixel size to go with it. Give it in Å with {PIXEL_SIZE.option}."
            tables.rows.refuse(tables.rows.numbers(label) != 0, label, fix)
    return None


def _read_micrograph_pixel_sizes(
    tables: ParticleTables, label: str, header_sizes: np.ndarray, warnings: list[str]
) -> np.ndarray:
    """Take the micrographs' pixel sizes for the images', unless a header shows that those were rescaled."""
    sizes = _read_setting(tables, PIXEL_SIZE, label)
    differs = (header_sizes > 0) & ~np.isclose(sizes, header_sizes, rtol=0.01)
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


def prepare_for_new_pixel_size(tables: ParticleTables) -> ParticleTables:
    """Convert the origins to pixels, so that they stay on the same pixels when --pixel-size is applied.

    Tables with clearly different pixel sizes are refused, since the option gives only one value.
    """
    try:
        sizes = read_stated_pixel_sizes(tables)
    except MfvdmError:
        # The stated pixel sizes are faulty, which is just what the option is there to repair.
        return tables
    if sizes is None:
        return tables
    if sizes.max() > 1.02 * sizes.min():
        raise OptionError(
            f"{PIXEL_SIZE.option} gives one value, but {tables.rows.source} has pixel sizes from "
            f"{sizes.min():g} to {sizes.max():g} Å. Correct them in the file."
        )
    rows = tables.rows
    if PIXEL_SIZE.label not in tables:
        # `apply_options` looks for the old value in this column, in order to report that it is replaced.
        rows = rows.updated({PIXEL_SIZE.label: round(float(sizes[0]), 6)})
    return replace(tables, rows=convert_origins_to_pixels(rows, sizes))


def convert_origins_to_angstrom(
    tables: ParticleTables, pixel_sizes_angstrom: np.ndarray, boxes: np.ndarray
) -> tuple[ParticleTables, np.ndarray]:
    """Replace RELION 3.0's origins in pixels by origins in Å, given each particle's (n,) pixel size and box.

    Return the new tables, and the (n, 2) float32 origins in Å, which are 0 if the tables have none.
    """
    rows = tables.rows
    origins_angstrom = np.zeros((len(rows), 2), np.float32)
    for axis, pixel_label in enumerate(("rlnOriginX", "rlnOriginY")):
        angstrom_label = f"{pixel_label}Angst"
        if angstrom_label in rows:
            label = angstrom_label
            values = rows.numbers(label)
        elif pixel_label in rows:
            label = pixel_label
            values = rows.numbers(label) * pixel_sizes_angstrom
        else:
            continue
        is_too_far = np.abs(values) > _MAX_ORIGIN_BOXES * boxes * pixel_sizes_angstrom
        rows.refuse(is_too_far, label, "far outside the image. Correct it, or remove the row.")
        origins_angstrom[:, axis] = values
        if label == pixel_label:
            rows = rows.updated({angstrom_label: origins_angstrom[:, axis]})
    return replace(tables, rows=rows.without("rlnOriginX", "rlnOriginY")), origins_angstrom


def read_ctf_states(tables: ParticleTables) -> np.ndarray:
    """Read what has been done about each image's CTF, as (n,) int8.

    If several flags are set, CORRECTED wins over PREMULTIPLIED, and that over PHASE_FLIPPED.
    """
    states = np.zeros(len(tables.rows), np.int8)
    for state, label in _STATE_LABELS.items():
        states[tables.flags(label)] = state
    return states


def read_ctf(tables: ParticleTables, warnings: list[str]) -> Ctf | None:
    """Read and check every particle's CTF. Return None if the tables have no defoci, or only zeros."""
    if "rlnDefocusU" not in tables and "rlnDefocusV" not in tables:
        return None
    defocus_u = _read_defoci(tables, "rlnDefocusU")
    defocus_v = _read_defoci(tables, "rlnDefocusV") if "rlnDefocusV" in tables else defocus_u
    if not defocus_u.any() and not defocus_v.any():
        warnings.append("Every defocus is 0, so the images are taken to have no CTF.")
        return None
    if np.median(defocus_u) < 0:
        warnings.append("Most defoci are negative, which means overfocus. Check their sign.")
    needed = (VOLTAGE, SPHERICAL_ABERRATION, AMPLITUDE_CONTRAST)
    missing = [setting for setting in needed if setting.label not in tables]
    if missing:
        names = " and no ".join(f"{setting.name} ({setting.label})" for setting in missing)
        options = " and ".join(setting.option for setting in missing)
        raise MfvdmError(f"{tables.rows.source} has defoci but no {names}. Give {options}, or use --no-ctf.")
    return Ctf(
        defocus_u_angstrom=defocus_u,
        defocus_v_angstrom=defocus_v,
        defocus_angle_deg=_read_bounded(tables, "rlnDefocusAngle", default=0, largest=1e4),
        voltage_kv=_read_setting(tables, VOLTAGE),
        spherical_aberration_mm=_read_setting(tables, SPHERICAL_ABERRATION),
        amplitude_contrast=_read_setting(tables, AMPLITUDE_CONTRAST),
        phase_shift_deg=_read_bounded(tables, "rlnPhaseShift", default=0, largest=1e4),
        b_factor_angstrom2=_read_bounded(tables, "rlnCtfBfactor", default=0, largest=1e5),
        scale=_read_bounded(tables, "rlnCtfScalefactor", default=1, largest=1e4),
    )


def _read_bounded(tables: ParticleTables, label: str, default: float | None, largest: float) -> np.ndarray:
    """Read a column as (n,) numbers within ±`largest`. The column is required if `default` is None."""
    values = tables.numbers(label, default)
    if label in tables:
        tables.refuse(np.abs(values) > largest, label, f"beyond ±{largest:g}. Correct it, or remove the row.")
    return values


def _read_defoci(tables: ParticleTables, label: str) -> np.ndarray:
    values = _read_bounded(tables, label, default=None, largest=_MAX_DEFOCUS_ANGSTROM)
    if np.abs(values).max() < _MICROMETRE_DEFOCUS_LIMIT:
        tables.refuse(values != 0, label, "and every defocus is as small. Convert them from µm to Å.")
    return values
