"""Telling a 3D map from a stack of images, which MRC files store alike.

The header's mark is often wrong: mrcfile calls every 3D array a volume unless it is told otherwise, and
other programs call every file a stack. So the pixels decide, and the name and header only where they cannot.
"""

import zlib
from io import BufferedIOBase
from pathlib import Path

import numpy as np

from mfvdm_cli.files.formats.compression import decompress_if_needed
from mfvdm_cli.files.formats.mrc_header import HEADER_BYTES, Layout, parse_header
from mfvdm_cli.files.limits import MAX_MAP_SIDE
from mfvdm_cli.files.opening import open_regular_file

# The file is sampled in up to `_MAX_RUNS` places. A "run" is `_RUN_SECTIONS` consecutive sections there.
_MAX_RUNS = 16
_RUN_SECTIONS = 4
# A file with fewer sections shows no trend, and is not sampled.
_MIN_SECTIONS = 16
# A map that is not a cube needs this many sections. Fewer similar images can seem continuous by chance.
_MIN_CROPPED_SECTIONS = 32
# Among fewer runs than this, similar images could alternate by chance, as an amyloid's sections do.
_MIN_REPEATING_RUNS = 6
# Sections whose own continuity (see `_measure_continuity`) is below this are taken for white noise.
_MIN_CONTINUITY = 0.03
# The ratio of the continuity across sections to that within them is about 1 in a map, and 0 in a stack.
_MAX_STACK_CONTINUITY_RATIO = 1 / 3
# A section that misses the molecule has less than this share of the variance of one that cuts through it.
_SOLVENT_VARIANCE_RATIO = 0.1


def holds_map(path: Path, *, may_be_particles: bool = False) -> bool:
    """Tell whether an MRC file, which may be compressed, holds a 3D map and not a stack of images.

    Raw particles and an unfiltered map can both look like mere noise. A cube of noise is taken for a map,
    unless the caller accepts particles too (`may_be_particles`) and the header calls the file a stack.
    """
    with open_regular_file(path) as stream:
        source = decompress_if_needed(stream)
        try:
            header, layout = parse_header(source.read(HEADER_BYTES), path)
            runs = _read_sample_runs(source, layout)
        except (EOFError, zlib.error):
            # The file is damaged. Whichever reader its name selects will say so.
            return not _is_named_stack(path)
    # MRC2014 gives stacks of images the space group 0.
    is_marked_volume = bool(header["ispg"] != 0)
    is_continuous = _is_continuous(runs)
    # In very coarse voxels, a molecule's grain can change from each section to the next.
    is_declared_cube = is_marked_volume and layout.sections == layout.rows == layout.columns
    if is_declared_cube and _ends_in_solvent(runs) and not _is_named_stack(path):
        return True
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
    is_deep = layout.sections >= max(layout.rows / 2, _MIN_CROPPED_SECTIONS)
    return has_shape_of_map or (is_marked_volume and is_deep)


def _is_named_stack(path: Path) -> bool:
    return ".mrcs" in path.name.lower()


def _read_sample_runs(source: BufferedIOBase, layout: Layout) -> np.ndarray:
    """Read runs of sections that are spread from end to end of the file, as (m, 4, rows, columns) float64.

    A run is left out if it is cut short, is blank, or holds NaN or infinity.
    """
    runs = []
    shortest, longest = sorted((layout.rows, layout.columns))
    if layout.sections >= _MIN_SECTIONS and shortest >= 3 and longest <= MAX_MAP_SIDE:
        # The runs do not overlap, since a compressed file is read forwards.
        count = min(_MAX_RUNS, layout.sections // _RUN_SECTIONS)
        first_sections = np.linspace(0, layout.sections - _RUN_SECTIONS, count).astype(int)
        run_bytes = _RUN_SECTIONS * layout.section_bytes
        for first in first_sections.tolist():
            source.seek(layout.offset_bytes + first * layout.section_bytes)
            data = source.read(run_bytes)
            if len(data) == run_bytes:
                runs.append(layout.decode(np.frombuffer(data, np.uint8)))
    usable = [run for run in runs if np.isfinite(run).all() and not _is_blank(run)]
    return np.array(usable, np.float64)


def _is_blank(run: np.ndarray) -> bool:
    """Tell whether each section of a run has one constant value."""
    return bool((run == run[:, :1, :1]).all())


def _is_continuous(runs: np.ndarray) -> bool | None:
    """Tell whether the density carries on from section to section as it does within a section.

    Return None if that cannot be told, because there are too few runs or they look like white noise.
    """
    if len(runs) < 2:
        return None
    # The half of the runs with the most variance is the half that is likeliest to cut through a molecule.
    variances = _measure_section_variances(runs).mean(axis=1)
    runs = runs[variances >= np.median(variances)]
    runs -= runs.mean(axis=(2, 3), keepdims=True)
    by_axis = []
    for axis in range(3):
        by_axis.append(np.median([_measure_continuity(run, axis) for run in runs]))
    across_sections = by_axis[0]
    within_sections = np.mean(by_axis[1:])
    if within_sections < _MIN_CONTINUITY:
        return None
    return bool(across_sections > _MAX_STACK_CONTINUITY_RATIO * within_sections) or _has_repeating_sections(
        runs
    )


def _measure_continuity(run: np.ndarray, axis: int) -> float:
    """Measure how much less the values differ over one step along `axis` than over two steps.

    The result is 0 if neighbouring values are unrelated, and 3/4 if they are very smooth.
    """
    values = np.moveaxis(run, axis, 0)
    steps = np.mean((values[1:] - values[:-1]) ** 2, axis=(1, 2))
    # Across sections the larger of two successive steps counts. Otherwise two similar images beside a third
    # would pass for a trend.
    one_step = np.maximum(steps[:-1], steps[1:]).mean() if axis == 0 else steps.mean()
    two_steps = np.mean((values[2:] - values[:-2]) ** 2)
    return float(1 - one_step / two_steps) if two_steps > 0 else 0.0


def _has_repeating_sections(runs: np.ndarray) -> bool:
    """Tell whether every second or third section is alike, as in an amyloid's coarsely sampled rungs."""
    if len(runs) < _MIN_REPEATING_RUNS:
        return False

    def mean_squared_difference(lag: int) -> np.ndarray:
        return np.mean((runs[:, lag:] - runs[:, :-lag]) ** 2, axis=(1, 2, 3))

    between_adjacent = mean_squared_difference(1) + 1e-30
    return any(np.mean(mean_squared_difference(lag) / between_adjacent) < 1 / 2 for lag in (2, 3))


def _ends_in_solvent(runs: np.ndarray) -> bool:
    """Tell whether the density fades towards both ends. Every image of a stack shows something."""
    if len(runs) < 2:
        return False
    variances = _measure_section_variances(runs)
    at_the_ends = max(variances[0, 0], variances[-1, -1])
    through_molecule = np.quantile(variances, 0.9)
    return bool(at_the_ends < _SOLVENT_VARIANCE_RATIO * through_molecule)


def _measure_section_variances(runs: np.ndarray) -> np.ndarray:
    return runs.var(axis=(2, 3))
