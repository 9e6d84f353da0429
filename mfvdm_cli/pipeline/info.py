"""The command `info`, which checks an input quickly and says how the other commands will read it."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from mfvdm_cli.files.formats.mrc import looks_like_map, read_map
from mfvdm_cli.files.formats.mrc_header import FOUR_BIT_MODE
from mfvdm_cli.files.graphs.graph_file import is_graph_file, read_graph
from mfvdm_cli.files.particles.screening import set_aside_warning
from mfvdm_cli.files.particles.source import (
    BARE_STACK,
    CORRECTED,
    PHASE_FLIPPED,
    PREMULTIPLIED,
    RAW,
    Particles,
    ReadOptions,
    detect_file_kind,
    open_particles,
)
from mfvdm_cli.imaging.overlaps import COARSE_BOX, compute_landmark_keys
from mfvdm_cli.parallel import cut_into_blocks, serial_map
from mfvdm_cli.preparation.copy_search import (
    WIDEST_REACH,
    describe_copies,
    find_copies,
    measure_layout,
    read_table_layout,
)
from mfvdm_cli.preparation.survey import describe_hot_pixels, survey

# The check reads at most so many pixels and so many images, to stay quick on a set of any size.
_MAX_CHECKED_PIXELS = 2**26
_MAX_CHECKED_IMAGES = 10_000
# The sample consists of so many stretches of consecutive rows. Single rows would miss the duplicates, since
# picks of one molecule tend to be near each other in a table.
_SAMPLE_STRETCHES = 5
_BATCH_IMAGES = 128
_CTF_STATE_WORDS = {
    RAW: "not corrected",
    PHASE_FLIPPED: "phase-flipped",
    PREMULTIPLIED: "premultiplied",
    CORRECTED: "already corrected",
}


@dataclass(frozen=True)
class Description:
    """What a file holds, in words."""

    facts: dict[str, str]  # By topic, in the order in which they are printed.
    warnings: tuple[str, ...] = ()


def describe(path: Path, options: ReadOptions | None = None) -> Description:
    """Describe a file of particles, a graph or a map.

    A faulty file raises the same error as it would in any other command.
    """
    path = Path(path)
    if is_graph_file(path):
        return _describe_graph(path)
    if detect_file_kind(path) == BARE_STACK and looks_like_map(path):
        return _describe_map(path)
    return _describe_particles(open_particles(path, options or ReadOptions()))


def _describe_particles(particles: Particles) -> Description:
    images = _describe_sample_of_images(particles)
    if particles.pixel_size_known:
        pixel_size = f"{particles.pixel_size_angstrom:.5g} Å"
    else:
        pixel_size = "unknown; lengths in Å will be in pixels (--pixel-size gives it)"
    shifts_angstrom = np.hypot(*particles.origins_angstrom.T)
    facts = {
        "format": particles.kind,
        "particles": f"{particles.count:,}",
        "box": f"{particles.box} px",
        "pixel size": pixel_size,
        "optics groups": str(len(particles.tables.optics)),
        **_describe_stacks(particles),
        **_describe_ctf(particles),
        "origins": f"up to {shifts_angstrom.max():.3g} Å off centre" if shifts_angstrom.any() else "none",
        **images.facts,
    }
    return Description(facts, (*particles.warnings, *images.warnings))


def _describe_sample_of_images(particles: Particles) -> Description:
    """Read some images, and report unusable ones, hot pixels, earlier processing and duplicates."""
    rows = _choose_sample_rows(particles)
    images, is_usable, hot_pixel_counts = particles.images.read_and_count(rows, COARSE_BOX)
    scope = f"{len(rows):,}" if len(rows) == particles.count else f"a sample of {len(rows):,}"
    warnings = []
    if not is_usable.all():
        warnings.append(set_aside_warning(particles.tables.rows, rows[~is_usable]))
    surveyed = survey(particles)
    facts = {
        "usable images": f"{is_usable.sum():,} of {scope}",
        **describe_hot_pixels(hot_pixel_counts, scope),
        **surveyed.findings,
    }

    # The table's coordinates show the duplicates among all rows. Without them, the sample's pixels must.
    layout = read_table_layout(particles)
    if layout is not None:
        rows = np.arange(particles.count)
        scope = f"{particles.count:,}"
    elif is_usable.any():
        keys = None
        if surveyed.is_noisy:  # In images with little noise, similar views would pass for duplicates.
            batches = [
                compute_landmark_keys(images[block]) for block in cut_into_blocks(len(images), _BATCH_IMAGES)
            ]
            keys = np.concatenate(batches)[is_usable]
        rows = rows[is_usable]
        layout = measure_layout(particles, rows, keys, serial_map)
    if layout is not None:
        width_angstrom = particles.box * particles.pixel_size_angstrom
        origins = particles.origins_angstrom[rows] / width_angstrom
        copies = find_copies(particles, rows, layout, origins, WIDEST_REACH)
        facts |= describe_copies(copies, scope)
    return Description(facts, (*warnings, *surveyed.warnings))


def _choose_sample_rows(particles: Particles) -> np.ndarray:
    """Choose the rows to check, in evenly spaced stretches from the table's first row to its last."""
    widest_box = max(stack.layout.rows for stack in particles.images.stacks)
    count = min(particles.count, _MAX_CHECKED_IMAGES, _MAX_CHECKED_PIXELS // widest_box**2)
    stretch_numbers = np.arange(count) * _SAMPLE_STRETCHES // count
    unchecked_count = particles.count - count
    skipped_rows = stretch_numbers * unchecked_count // (_SAMPLE_STRETCHES - 1)
    return np.arange(count) + skipped_rows


def _describe_stacks(particles: Particles) -> dict[str, str]:
    layouts = [stack.layout for stack in particles.images.stacks]
    types = {"4-bit" if layout.mode == FOUR_BIT_MODE else layout.dtype.name for layout in layouts}
    boxes = _format_range(np.array([layout.rows for layout in layouts]), "px")
    megabytes = sum(layout.sections * layout.section_bytes for layout in layouts) / 1e6
    return {
        "stacks": f"{len(layouts):,} ({', '.join(sorted(types))}; {boxes}; {megabytes:,.1f} MB)",
        "first stack": str(particles.images.stacks[0].path),
    }


def _describe_ctf(particles: Particles) -> dict[str, str]:
    ctf = particles.ctf
    if ctf is None:
        return {"CTF": "ignored (--no-ctf)" if particles.options.no_ctf else "none"}
    states, counts = np.unique(particles.ctf_state, return_counts=True)
    treatments = [f"{count:,} {_CTF_STATE_WORDS[state]}" for state, count in zip(states, counts, strict=True)]
    mean_defoci_um = (ctf.defocus_u_angstrom + ctf.defocus_v_angstrom) / 2e4
    facts = {
        "CTF": f"per particle; images: {', '.join(treatments)}",
        "defocus": _format_range(mean_defoci_um.round(2), "µm"),
        "voltage": _format_range(ctf.voltage_kv, "kV"),
        "spherical aberration": _format_range(ctf.spherical_aberration_mm, "mm"),
        "amplitude contrast": _format_range(ctf.amplitude_contrast),
    }
    if ctf.phase_shift_deg.any():
        facts["phase shift"] = _format_range(ctf.phase_shift_deg, "degrees")
    return facts


def _describe_map(path: Path) -> Description:
    volume, voxel_size_angstrom = read_map(path)
    facts = {
        "format": "3D map",
        "box": f"{len(volume)} px, as a cube",
        "voxel size": "unknown" if voxel_size_angstrom is None else f"{voxel_size_angstrom:.5g} Å",
        "values": _format_range(volume),
    }
    return Description(facts)


def _describe_graph(path: Path) -> Description:
    graph_file = read_graph(path)
    graph = graph_file.graph
    source = graph_file.source
    is_edge = graph.neighbors >= 0
    facts = {
        "format": "neighbour graph",
        "nodes": f"{len(is_edge):,}",
        "neighbours": _format_range(is_edge.sum(axis=1), "a node"),
        "edges": f"{is_edge.sum():,}, of which {(graph.mirrored & is_edge).sum():,} mirrored",
        "angles": "one for each edge" if graph_file.has_angles else "none",
        "particles": "none" if source is None else str(source),
        "origins": "none" if graph.origins_angstrom is None else "one for each node",
        "further arrays": ", ".join(graph_file.extras) or "none",
        **_flatten_settings(graph_file.settings, prefix="setting "),
    }
    if source is not None and not source.exists():
        return Description(facts, (f"The particles, {source}, are not there. Move them with the graph.",))
    return Description(facts)


def _format_range(values: np.ndarray, unit: str = "") -> str:
    """Format the smallest and the largest value as "1 to 2 mm", or as "2 mm" if they print the same."""
    smallest = f"{values.min():.4g}"
    largest = f"{values.max():.4g}"
    text = smallest if smallest == largest else f"{smallest} to {largest}"
    return f"{text} {unit}".strip()


def _flatten_settings(settings: dict, prefix: str) -> dict[str, str]:
    """List the nested settings that have a value, under names such as "diffusion.time" after `prefix`."""
    facts: dict[str, str] = {}
    for name, value in settings.items():
        if isinstance(value, dict):
            facts |= _flatten_settings(value, f"{prefix}{name}.")
        elif value is not None:
            facts[f"{prefix}{name}"] = str(value)
    return facts
