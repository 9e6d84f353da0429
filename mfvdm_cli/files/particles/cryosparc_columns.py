"""cryoSPARC's fields as RELION's columns."""

from collections.abc import Collection

import numpy as np

from mfvdm_cli.files.formats.star_quoting import quoted
from mfvdm_cli.files.formats.table import Table, as_text, distinct

Fields = dict[str, np.ndarray]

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
_CENTRE = ("location/center_x_frac", "location/center_y_frac")
_POSE = "filament/filament_pose"
_POSITION = "filament/position_A"
_MULTI = "alignments3D_multi"  # of a 3D classification: one alignment for each class
_ALIGNMENTS = ("alignments3D", _MULTI, "alignments2D")  # the best first
_HIGHER_ORDERS = {"ctf/trefoil_A": (2,), "ctf/tetra_A": (4,)}
_ANY = -1
# Each field that is read: its NumPy kinds and its shape.
FORMS: dict[str, tuple[str, tuple[int, ...]]] = {
    **dict.fromkeys([*_LABELS, "blob/sign", "alignments2D/psize_A", "alignments3D/psize_A"], ("fiu", ())),
    **dict.fromkeys([*_CENTRE, _POSE, _POSITION, "filament/filament_uid"], ("fiu", ())),
    **dict.fromkeys(["uid", "blob/idx", "ctf/exp_group_id"], ("iu", ())),
    **dict.fromkeys(["alignments3D/split", f"{_MULTI}/split"], ("iu", ())),
    **dict.fromkeys(["blob/path", "location/micrograph_path"], ("SU", ())),
    **dict.fromkeys(["alignments2D/shift", "alignments3D/shift", "ctf/tilt_A"], ("fiu", (2,))),
    **{name: ("fiu", shape) for name, shape in _HIGHER_ORDERS.items()},
    f"{_MULTI}/shift": ("fiu", (_ANY, 2)),
    f"{_MULTI}/class_posterior": ("fiu", (_ANY,)),
    f"{_MULTI}/psize_A": ("fiu", (_ANY,)),
    "blob/shape": ("iu", (2,)),
    "location/micrograph_shape": ("fiu", (2,)),
    "ctf/anisomag": ("fiu", (4,)),
}


def has_form(name: str, dtype: np.dtype) -> bool:
    kinds, shape = FORMS[name]
    if shape[:1] == (_ANY,):  # a value for each class, or one for all
        return (
            dtype.base.kind in kinds and 0 not in dtype.shape and shape[1:] in (dtype.shape, dtype.shape[1:])
        )
    return dtype.base.kind in kinds and dtype.shape == shape


def relion_rows(fields: Fields, own: Collection[str], source: str, warnings: list[str]) -> Table:
    """A row for each particle. `own` names the fields of the job's own file, not of a passthrough file."""
    numbers = np.strings.zfill(as_text(fields["blob/idx"].astype(np.int64) + 1), 6)
    columns = {"rlnImageName": numbers + b"@" + _paths(fields["blob/path"])}
    for name, label in _LABELS.items():
        if name in fields:
            convert = _paths if name.endswith("path") else np.degrees if name.endswith("_rad") else np.asarray
            columns[label] = convert(fields[name])
    if "blob/shape" in fields:
        columns["rlnImageSize"] = fields["blob/shape"][:, 0]
    if "ctf/exp_group_id" in fields:
        columns["rlnOpticsGroupName"] = b"opticsGroup" + as_text(fields["ctf/exp_group_id"].astype(int) + 1)
    aberrations = _aberrations(fields, warnings)
    columns |= _origins(fields, own) | _half_sets(fields) | aberrations
    with np.errstate(all="ignore"):
        places = _coordinates(fields)
        places |= _helical_priors(fields, places)
    for label, values in places.items():
        if np.isfinite(values).all():
            columns[label] = values
        else:
            warnings.append(f"The results will lack {label}: some particles have no number for it.")
    rows = Table({label: as_text(values) for label, values in columns.items()}, source)
    for label, values in aberrations.items():  # nothing else here reads them, and RELION would take NaN
        rows.refuse(~np.isfinite(values), label, "so ctf/tilt_A or ctf/anisomag is damaged. Export it again.")
    return rows


def _paths(values: np.ndarray) -> np.ndarray:
    """Without the > that an export puts in front."""
    first, numbers = distinct(values)
    paths = [path.removeprefix(b">") for path in as_text(values[first]).tolist()]
    for path in paths:
        quoted(path)  # refuses now what could not be written at the end
    return np.array(paths, "S")[numbers]


def _coordinates(fields: Fields) -> Fields:
    """Column and row in the file that rlnMicrographName names, so y runs as in the images and origins."""
    shapes = fields.get("location/micrograph_shape")
    if shapes is None or not shapes.any() or not all(name in fields for name in _CENTRE):
        return {}
    x, y = (fields[name].astype(float) for name in _CENTRE)
    return {"rlnCoordinateX": np.rint(x * shapes[:, 1]), "rlnCoordinateY": np.rint(y * shapes[:, 0])}


def _helical_priors(fields: Fields, coordinates: Fields) -> Fields:
    """What RELION's own extraction of segments writes. The tube ids are made small with all repairs."""
    if (uids := fields.get("filament/filament_uid")) is None or not uids.any():
        return {}
    columns = {"cryosparcFilamentUid": uids, "rlnHelicalTubeID": uids}
    if _POSITION in fields:
        columns["rlnHelicalTrackLengthAngst"] = fields[_POSITION]
    if _POSE in fields:
        psi_deg = (0 if _is_pose_from_x(fields, coordinates) else 90) - np.degrees(
            fields[_POSE].astype(float)
        )
        columns["rlnAnglePsiPrior"] = (180 - (180 - psi_deg) % 360).round(3)
        columns["rlnAngleTiltPrior"] = np.full(len(uids), 90.0)
        columns["rlnAnglePsiFlipRatio"] = np.full(len(uids), 0.5)  # the polarity is unknown
    return columns


def _is_pose_from_x(fields: Fields, coordinates: Fields) -> bool:
    """Converters disagree: Helicon counts a filament's pose from x, and pyem from y. The picks can tell."""
    if not coordinates:
        return False
    uids = fields["filament/filament_uid"]
    order = np.lexsort((fields.get(_POSITION, uids), uids))
    steps = np.diff((coordinates["rlnCoordinateX"] + 1j * coordinates["rlnCoordinateY"])[order])
    agreement = np.cos(2 * (np.angle(steps) - fields[_POSE][order[1:]]))
    return bool(np.nansum(agreement[(np.diff(uids[order]) == 0) & (steps != 0)] - 0.5) > 0)


def _origins(fields: Fields, own: Collection[str]) -> Fields:
    """From the latest alignment: the job's own before one that was passed through, and 3D before 2D."""
    own_sizes = fields.get("blob/psize_A", np.ones(len(fields["blob/idx"])))
    for alignment in sorted(_ALIGNMENTS, key=lambda name: f"{name}/shift" not in own):
        if (shifts := fields.get(f"{alignment}/shift")) is None:
            continue
        sizes = fields.get(f"{alignment}/psize_A", own_sizes)
        if not shifts.any() and not sizes.any():  # the fields are there, but no job has filled them
            continue
        posteriors = fields.get(f"{alignment}/class_posterior", np.ones(len(shifts)))
        shifts = _of_best_class(shifts, posteriors, 2)
        sizes = _of_best_class(sizes, posteriors, 1)
        origins = (shifts * np.where(sizes > 0, sizes, own_sizes)[:, None]).astype(np.float32)
        return {"rlnOriginXAngst": origins[:, 0], "rlnOriginYAngst": origins[:, 1]}
    return {}


def _of_best_class(values: np.ndarray, posteriors: np.ndarray, ndim: int) -> np.ndarray:
    """(n, ...) of `ndim` axes, from values that may have a further axis of classes after the first."""
    if values.ndim == ndim:
        return values
    best = posteriors.reshape(len(values), -1)[:, : values.shape[1]].argmax(axis=1)
    return values[np.arange(len(values)), best]


def _half_sets(fields: Fields) -> Fields:
    """Jobs that refine no half sets put every particle in half 0, which RELION would refuse."""
    for name in ("alignments3D/split", f"{_MULTI}/split"):
        if name in fields and np.unique(fields[name]).tolist() == [0, 1]:
            return {"rlnRandomSubset": fields[name] + 1}
    return {}


def _aberrations(fields: Fields, warnings: list[str]) -> Fields:
    """The results of CTF refinement, where there was one."""
    refined = {
        name: values for name, values in fields.items() if name.startswith("ctf/") and values.ndim == 2
    }
    refined = {name: values for name, values in refined.items() if values.any()}
    columns = {}
    if "ctf/tilt_A" in refined and "ctf/cs_mm" in fields and fields["ctf/cs_mm"].all():
        with np.errstate(all="ignore"):  # the field is Cs times the sine of the tilt
            tilts_mrad = 1e3 * np.arcsin(refined.pop("ctf/tilt_A") / (1e7 * fields["ctf/cs_mm"][:, None]))
        columns["rlnBeamTiltX"], columns["rlnBeamTiltY"] = tilts_mrad.T
    if "ctf/anisomag" in refined:  # the field is the matrix less the identity
        matrices = refined.pop("ctf/anisomag") + np.eye(2, dtype=np.float32).ravel()
        columns |= {f"rlnMagMat{place:02b}": matrices[:, place] for place in range(4)}
    if refined:
        warnings.append(f"The results will lack {' and '.join(refined)}; repeat CTF refinement in RELION.")
    return columns
