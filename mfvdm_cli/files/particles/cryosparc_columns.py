"""Converting cryoSPARC's fields to RELION's columns. `docs/inputs.md` lists the conversions."""

from collections.abc import Collection

import numpy as np

from mfvdm_cli.files.formats.star_quoting import quote_value
from mfvdm_cli.files.formats.table import Table, convert_to_text, find_distinct

# Arrays by name, each with one entry for each of the n particles along its first axis.
Fields = dict[str, np.ndarray]

# The fields that become one column each. Those whose names end in _rad are converted to degrees.
_LABELS = {
    "uid": "cryosparcUid",
    "location/micrograph_path": "rlnMicrographName",
    "blob/psize_A": "rlnImagePixelSize",
    "ctf/accel_kv": "rlnVoltage",
    "ctf/cs_mm": "rlnSphericalAberration",
    "ctf/amp_contrast": "rlnAmplitudeContrast",
    "ctf/df1_A": "rlnDefocusU",
    "ctf/df2_A": "rlnDefocusV",
    "ctf/df_angle_rad": "rlnDefocusAngle",
    "ctf/phase_shift_rad": "rlnPhaseShift",
    "ctf/bfactor": "rlnCtfBfactor",
    "ctf/scale": "rlnCtfScalefactor",
}
# A pick's position, as fractions of the micrograph's width and height.
_CENTRE = ("location/center_x_frac", "location/center_y_frac")
# A segment's in-plane angle in radians, and its distance along its filament in Å.
_POSE = "filament/filament_pose"
_POSITION = "filament/position_A"
# The result of a 3D classification, which gives each particle one alignment for each class.
_MULTI = "alignments3D_multi"
# The alignments from which origins may be taken, the most accurate first.
_ALIGNMENTS = ("alignments3D", _MULTI, "alignments2D")
# These aberrations are not converted. They are read only in order to warn that they are lost.
_HIGHER_ORDERS = {"ctf/trefoil_A": (2,), "ctf/tetra_A": (4,)}
# In a shape, this stands for an axis with one entry for each class.
_PER_CLASS = -1
# Every field that is read, with the NumPy kinds that it may have (float, signed or unsigned integer, bytes
# or Unicode) and the shape of one particle's value.
FIELD_TYPES: dict[str, tuple[str, tuple[int, ...]]] = {
    **dict.fromkeys([*_LABELS, "blob/sign", "alignments2D/psize_A", "alignments3D/psize_A"], ("fiu", ())),
    **dict.fromkeys([*_CENTRE, _POSE, _POSITION, "filament/filament_uid"], ("fiu", ())),
    **dict.fromkeys(["uid", "blob/idx", "ctf/exp_group_id"], ("iu", ())),
    **dict.fromkeys(["alignments3D/split", f"{_MULTI}/split"], ("iu", ())),
    **dict.fromkeys(["blob/path", "location/micrograph_path"], ("SU", ())),
    **dict.fromkeys(["alignments2D/shift", "alignments3D/shift", "ctf/tilt_A"], ("fiu", (2,))),
    **{name: ("fiu", shape) for name, shape in _HIGHER_ORDERS.items()},
    f"{_MULTI}/shift": ("fiu", (_PER_CLASS, 2)),
    f"{_MULTI}/class_posterior": ("fiu", (_PER_CLASS,)),
    f"{_MULTI}/psize_A": ("fiu", (_PER_CLASS,)),
    "blob/shape": ("iu", (2,)),
    "location/micrograph_shape": ("fiu", (2,)),
    "ctf/anisomag": ("fiu", (4,)),
}


def has_expected_type(name: str, dtype: np.dtype) -> bool:
    """Tell whether a field has the kind of value and the shape that `FIELD_TYPES` lists for it."""
    kinds, shape = FIELD_TYPES[name]
    if dtype.base.kind not in kinds:
        return False
    if shape[:1] != (_PER_CLASS,):
        return dtype.shape == shape
    # The field may have a value for each class, or one value for all classes.
    value_shape = shape[1:]
    return 0 not in dtype.shape and value_shape in (dtype.shape, dtype.shape[1:])


def convert_to_relion_rows(
    fields: Fields, own_field_names: Collection[str], source: str, warnings: list[str]
) -> Table:
    """Make a table with RELION's columns, and one row for each particle.

    `own_field_names` are the fields that came from the job's own file and not from a passthrough file.
    `source` names that file in messages.
    """
    columns = _convert_simple_fields(fields)
    aberrations = _convert_aberrations(fields, warnings)
    columns |= _convert_origins(fields, own_field_names)
    columns |= _convert_half_sets(fields)
    columns |= aberrations
    with np.errstate(all="ignore"):
        coordinates = _convert_coordinates(fields)
        helical_priors = _convert_helical_priors(fields, coordinates)
    for label, values in (coordinates | helical_priors).items():
        if np.isfinite(values).all():
            columns[label] = values
        else:
            warnings.append(f"The results will lack {label}: some particles have no number for it.")
    rows = Table({label: convert_to_text(values) for label, values in columns.items()}, source)
    # Nothing else in mfvdm reads the aberrations, and RELION would accept NaN, so they are checked here.
    for label, values in aberrations.items():
        rows.refuse(~np.isfinite(values), label, "so ctf/tilt_A or ctf/anisomag is damaged. Export it again.")
    return rows


def _convert_simple_fields(fields: Fields) -> Fields:
    """Convert the images' names, their box, their optics groups and the fields in `_LABELS`."""
    # cryoSPARC counts images and groups from 0, and RELION from 1.
    image_numbers = np.strings.zfill(convert_to_text(fields["blob/idx"].astype(np.int64) + 1), 6)
    columns = {"rlnImageName": image_numbers + b"@" + _convert_paths(fields["blob/path"])}
    for name, label in _LABELS.items():
        if name not in fields:
            continue
        if name.endswith("path"):
            columns[label] = _convert_paths(fields[name])
        elif name.endswith("_rad"):
            columns[label] = np.degrees(fields[name])
        else:
            columns[label] = fields[name]
    if "blob/shape" in fields:
        columns["rlnImageSize"] = fields["blob/shape"][:, 0]
    if "ctf/exp_group_id" in fields:
        columns["rlnOpticsGroupName"] = b"opticsGroup" + convert_to_text(
            fields["ctf/exp_group_id"].astype(int) + 1
        )
    return columns


def _convert_paths(values: np.ndarray) -> np.ndarray:
    """Return (n,) paths as bytes, without the > that cryoSPARC's export puts in front of them."""
    first, numbers = find_distinct(values)
    paths = [path.removeprefix(b">") for path in convert_to_text(values[first]).tolist()]
    for path in paths:
        # A path that a STAR file cannot hold is refused now, and not when the results are written.
        quote_value(path)
    return np.array(paths, "S")[numbers]


def _convert_coordinates(fields: Fields) -> Fields:
    """Compute each pick's column and row in the micrograph that rlnMicrographName names.

    y therefore runs the same way as in the images and their origins. cryoSPARC's shapes are (rows, columns).
    """
    shapes = fields.get("location/micrograph_shape")
    if shapes is None or not shapes.any() or not all(name in fields for name in _CENTRE):
        return {}
    x, y = (fields[name].astype(float) for name in _CENTRE)
    return {"rlnCoordinateX": np.rint(x * shapes[:, 1]), "rlnCoordinateY": np.rint(y * shapes[:, 0])}


def _convert_helical_priors(fields: Fields, coordinates: Fields) -> Fields:
    """Make the columns that RELION's own extraction of helical segments writes.

    The tube IDs are still cryoSPARC's 64-bit ones here. The module `repairs` renumbers them.
    """
    uids = fields.get("filament/filament_uid")
    if uids is None or not uids.any():
        return {}
    columns = {"cryosparcFilamentUid": uids, "rlnHelicalTubeID": uids}
    if _POSITION in fields:
        columns["rlnHelicalTrackLengthAngst"] = fields[_POSITION]
    if _POSE in fields:
        offset_deg = 0 if _is_pose_from_x(fields, coordinates) else 90
        psi_deg = offset_deg - np.degrees(fields[_POSE].astype(float))
        # The angle is wrapped into the range from -180° to 180°.
        columns["rlnAnglePsiPrior"] = (180 - (180 - psi_deg) % 360).round(3)
        columns["rlnAngleTiltPrior"] = np.full(len(uids), 90.0)
        # A ratio of 0.5 tells RELION that the filament's polarity is unknown.
        columns["rlnAnglePsiFlipRatio"] = np.full(len(uids), 0.5)
    return columns


def _is_pose_from_x(fields: Fields, coordinates: Fields) -> bool:
    """Tell whether the filaments' poses are measured from the x axis.

    Converters disagree on this: Helicon measures from x, and pyem from y. The direction from each segment to
    the next one of its filament shows which is right for this file.
    """
    if not coordinates:
        return False
    uids = fields["filament/filament_uid"]
    along_filaments = np.lexsort((fields.get(_POSITION, uids), uids))
    centres = coordinates["rlnCoordinateX"] + 1j * coordinates["rlnCoordinateY"]
    steps = np.diff(centres[along_filaments])
    is_within_filament = (np.diff(uids[along_filaments]) == 0) & (steps != 0)
    # This is 1 where a step is parallel to the pose, in either sense, and -1 where it is perpendicular.
    agreement = np.cos(2 * (np.angle(steps) - fields[_POSE][along_filaments[1:]]))
    return bool(np.nansum(agreement[is_within_filament] - 0.5) > 0)


def _convert_origins(fields: Fields, own_field_names: Collection[str]) -> Fields:
    """Convert the shifts of the latest alignment to origins in Å.

    The job's own alignment is preferred to one that was passed through, and then a 3D one to a 2D one.
    """
    image_pixel_sizes = fields.get("blob/psize_A", np.ones(len(fields["blob/idx"])))
    own_first = sorted(_ALIGNMENTS, key=lambda name: f"{name}/shift" not in own_field_names)
    for alignment in own_first:
        shifts_px = fields.get(f"{alignment}/shift")
        if shifts_px is None:
            continue
        pixel_sizes = fields.get(f"{alignment}/psize_A", image_pixel_sizes)
        if not shifts_px.any() and not pixel_sizes.any():
            # The fields exist, but no job has filled them.
            continue
        posteriors = fields.get(f"{alignment}/class_posterior", np.ones(len(shifts_px)))
        shifts_px = _take_best_class(shifts_px, posteriors, ndim=2)
        pixel_sizes = _take_best_class(pixel_sizes, posteriors, ndim=1)
        pixel_sizes = np.where(pixel_sizes > 0, pixel_sizes, image_pixel_sizes)
        origins_angstrom = (shifts_px * pixel_sizes[:, None]).astype(np.float32)
        return {"rlnOriginXAngst": origins_angstrom[:, 0], "rlnOriginYAngst": origins_angstrom[:, 1]}
    return {}


def _take_best_class(values: np.ndarray, posteriors: np.ndarray, ndim: int) -> np.ndarray:
    """Take each particle's value for its likeliest class from (n, classes, ...) `values`.

    The result has `ndim` axes. Values that already have so many hold no axis of classes, and are returned as
    they are.
    """
    if values.ndim == ndim:
        return values
    best = posteriors.reshape(len(values), -1)[:, : values.shape[1]].argmax(axis=1)
    return values[np.arange(len(values)), best]


def _convert_half_sets(fields: Fields) -> Fields:
    """Convert the half sets, if both are in use.

    Jobs that refine no half sets put every particle into half 0, which RELION would refuse.
    """
    for name in ("alignments3D/split", f"{_MULTI}/split"):
        if name in fields and np.unique(fields[name]).tolist() == [0, 1]:
            return {"rlnRandomSubset": fields[name] + 1}
    return {}


def _convert_aberrations(fields: Fields, warnings: list[str]) -> Fields:
    """Convert the beam tilt and anisotropic magnification of a CTF refinement, and warn of the rest."""
    # Aberrations are the CTF fields that hold several numbers. They are all 0 unless they were refined.
    unconverted = {}
    for name, values in fields.items():
        if name.startswith("ctf/") and values.ndim == 2 and values.any():
            unconverted[name] = values
    columns = {}
    if "ctf/tilt_A" in unconverted and "ctf/cs_mm" in fields and fields["ctf/cs_mm"].all():
        # The field holds the spherical aberration in Å times the sine of the tilt.
        with np.errstate(all="ignore"):
            cs_angstrom = 1e7 * fields["ctf/cs_mm"][:, None]
            tilts_mrad = 1e3 * np.arcsin(unconverted.pop("ctf/tilt_A") / cs_angstrom)
        columns["rlnBeamTiltX"], columns["rlnBeamTiltY"] = tilts_mrad.T
    if "ctf/anisomag" in unconverted:
        # The field holds the 2 x 2 magnification matrix minus the identity, row by row.
        matrices = unconverted.pop("ctf/anisomag") + np.eye(2, dtype=np.float32).ravel()
        for position, label in enumerate(("rlnMagMat00", "rlnMagMat01", "rlnMagMat10", "rlnMagMat11")):
            columns[label] = matrices[:, position]
    if unconverted:
        lost = " and ".join(unconverted)
        warnings.append(f"The results will lack {lost}; repeat CTF refinement in RELION.")
    return columns
