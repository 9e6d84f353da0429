"""Telling a 3D map from a stack of images, which MRC files store alike.

The header's mark is often wrong: mrcfile calls every 3D array a volume unless it is told otherwise, and
other programs call every file a stack. So the pixels decide, and the name and header only where they cannot.
"""

import zlib
from io import BufferedIOBase
from pathlib import Path

import numpy as np

from mfvdm_cli.files.formats.compression import unpacked
from mfvdm_cli.files.formats.mrc_header import HEADER_BYTES, Layout, parse_header
from mfvdm_cli.files.limits import MAX_MAP_SIDE
from mfvdm_cli.files.opening import opened

# that are sampled
_RUNS = 16
_RUN_SECTIONS = 4
_LEAST_SECTIONS = 16  # Fewer show no trend.
_LEAST_CROPPED_SECTIONS = 32  # Fewer like images can seem continuous by chance.
_LEAST_REPEATING_RUNS = 6  # Among fewer, like images could alternate by chance.
_LEAST_CONTINUITY = 0.03  # within the sections; less is that of white noise
_STACK_CONTINUITY = 1 / 3  # across the sections, against that within them; a map has about 1, and a stack 0
_SOLVENT_VARIANCE = 0.1  # of a section that misses the molecule, against those through it


def holds_map(path: Path, *, may_be_particles: bool = False) -> bool:
    """Tell whether an MRC file, which may be compressed, holds a 3D map and not a stack of images.

    Raw particles and an unfiltered map can both be mere noise. A cube of that is a map, unless the caller
    takes particles too and the header calls it a stack.
    """
    with opened(path) as stream:
        source = unpacked(stream)
        try:
            header, layout = parse_header(source.read(HEADER_BYTES), path)
            runs = _sampled_runs(source, layout)
        except (EOFError, zlib.error):
            return not _is_named_stack(path)  # The reader of either kind says what is wrong.
    is_marked_volume = bool(header["ispg"] != 0)
    is_continuous = _is_continuous(runs)
    if layout.sections == 1 or is_continuous is False:
        return False
    if _ends_in_solvent(runs) and (is_continuous or is_marked_volume):
        return True
    if _is_named_stack(path):
        return False
    if ".map" in path.name.lower():
        return True
    # What is left is noise, or is continuous from end to end, as a filament is, or a series of views.
    has_shape_of_map = layout.sections == layout.rows or layout.rows != layout.columns
    if is_continuous is None and may_be_particles:
        return has_shape_of_map and is_marked_volume
    is_deep = layout.sections >= max(layout.rows / 2, _LEAST_CROPPED_SECTIONS)
    return has_shape_of_map or (is_marked_volume and is_deep)


def _is_named_stack(path: Path) -> bool:
    return ".mrcs" in path.name.lower()


def _sampled_runs(source: BufferedIOBase, layout: Layout) -> np.ndarray:
    """Read (m, 4, rows, columns) runs of sections from end to end, leaving out any that is blank or cut."""
    runs = []
    shortest, longest = sorted((layout.rows, layout.columns))
    if layout.sections >= _LEAST_SECTIONS and shortest >= 3 and longest <= MAX_MAP_SIDE:
        # The runs do not overlap, since a compressed file is read forwards.
        count = min(_RUNS, layout.sections // _RUN_SECTIONS)
        for first in np.linspace(0, layout.sections - _RUN_SECTIONS, count).astype(int).tolist():
            source.seek(layout.offset_bytes + first * layout.section_bytes)
            data = source.read(_RUN_SECTIONS * layout.section_bytes)
            if len(data) == _RUN_SECTIONS * layout.section_bytes:
                runs.append(layout.decode(np.frombuffer(data, np.uint8)))
    usable = [run for run in runs if np.isfinite(run).all() and (run != run[:, :1, :1]).any()]
    return np.array(usable, np.float64)


def _is_continuous(runs: np.ndarray) -> bool | None:
    """Tell whether the density goes on between sections as it does within one; None if neither shows."""
    if len(runs) < 2:
        return None
    variances = _section_variances(runs).mean(axis=1)
    runs = runs[variances >= np.median(variances)]
    runs -= runs.mean(axis=(2, 3), keepdims=True)
    across, *within = (np.median([_continuity(run, axis) for run in runs]) for axis in range(3))
    if np.mean(within) < _LEAST_CONTINUITY:
        return None
    return bool(across > _STACK_CONTINUITY * np.mean(within)) or _repeats(runs)


def _continuity(run: np.ndarray, axis: int) -> float:
    """Measure how much less values differ over one step than two: 0 if unrelated, and 3/4 if very smooth."""
    values = np.moveaxis(run, axis, 0)
    steps = np.mean((values[1:] - values[:-1]) ** 2, axis=(1, 2))
    # The larger of two steps counts, or two like images beside a third would pass for a trend.
    near = np.maximum(steps[:-1], steps[1:]).mean() if axis == 0 else steps.mean()
    far = np.mean((values[2:] - values[:-2]) ** 2)
    return float(1 - near / far) if far > 0 else 0.0


def _repeats(runs: np.ndarray) -> bool:
    """Tell whether every second or third section is alike, as in an amyloid's coarsely sampled rungs."""
    if len(runs) < _LEAST_REPEATING_RUNS:
        return False
    near, *far = (np.mean((runs[:, lag:] - runs[:, :-lag]) ** 2, axis=(1, 2, 3)) for lag in (1, 2, 3))
    return any(np.mean(differences / (near + 1e-30)) < 1 / 2 for differences in far)


def _ends_in_solvent(runs: np.ndarray) -> bool:
    """Tell whether the density fades towards both ends. Every image of a stack shows something."""
    if len(runs) < 2:
        return False
    variances = _section_variances(runs)
    return bool(max(variances[0, 0], variances[-1, -1]) < _SOLVENT_VARIANCE * np.quantile(variances, 0.9))


def _section_variances(runs: np.ndarray) -> np.ndarray:
    return runs.var(axis=(2, 3))
