"""Checking an input, and saying how it will be read."""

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
    file_kind,
    open_particles,
)
from mfvdm_cli.imaging.overlaps import COARSE_BOX, landmark_keys
from mfvdm_cli.parallel import blocks, serial_map
from mfvdm_cli.preparation.copy_search import (
    WIDEST_REACH,
    copies_finding,
    find_copies,
    measured_layout,
    stated_layout,
)
from mfvdm_cli.preparation.survey import hot_pixel_finding, survey

_CHECKED_PIXELS = 2**26
_CHECKED_IMAGES = 10_000
_RUNS = 5
_BATCH = 128
_STATES = {
    RAW: "not corrected",
    PHASE_FLIPPED: "phase-flipped",
    PREMULTIPLIED: "premultiplied",
    CORRECTED: "already corrected",
}


@dataclass(frozen=True)
class Description:
    """What a file holds, in words."""

    facts: dict[str, str]
    warnings: tuple[str, ...] = ()


def describe(path: Path, options: ReadOptions | None = None) -> Description:
    """Describe particles, a graph or a map. Raises what any other command would raise on opening it."""
    path = Path(path)
    if is_graph_file(path):
        return _describe_graph(path)
    if file_kind(path) == BARE_STACK and looks_like_map(path):
        return _describe_map(path)
    return _describe_particles(open_particles(path, options or ReadOptions()))


def _describe_particles(particles: Particles) -> Description:
    checked = _check_some_images(particles)
    unknown = "unknown; lengths in Å will be in pixels (--pixel-size gives it)"
    shifts_angstrom = np.hypot(*particles.origins_angstrom.T)
    facts = {
        "format": particles.kind,
        "particles": f"{particles.count:,}",
        "box": f"{particles.box} px",
        "pixel size": f"{particles.pixel_size_angstrom:.5g} Å" if particles.pixel_size_known else unknown,
        "optics groups": str(len(particles.tables.optics)),
        **_stack_facts(particles),
        **_ctf_facts(particles),
        "origins": f"up to {shifts_angstrom.max():.3g} Å off centre" if shifts_angstrom.any() else "none",
        **checked.facts,
    }
    return Description(facts, (*particles.warnings, *checked.warnings))


def _check_some_images(particles: Particles) -> Description:
    widest = max(stack.layout.rows for stack in particles.images.stacks)
    count = min(particles.count, _CHECKED_IMAGES, _CHECKED_PIXELS // widest**2)
    # In runs, since picks of one molecule tend to be near each other in a table.
    skipped = np.arange(count) * _RUNS // count * (particles.count - count) // (_RUNS - 1)
    rows = np.arange(count) + skipped
    images, usable, mended = particles.images.read_and_count(rows, COARSE_BOX)
    scope = f"{count:,}" if count == particles.count else f"a sample of {count:,}"
    warnings = () if usable.all() else (set_aside_warning(particles.tables.rows, rows[~usable]),)
    found = survey(particles)
    facts = {
        "usable images": f"{usable.sum():,} of {scope}",
        **hot_pixel_finding(mended, scope),
        **found.findings,
    }
    if (layout := stated_layout(particles)) is not None:
        rows = np.arange(particles.count)
        scope = f"{particles.count:,}"
    elif usable.any():
        keys = np.concatenate([landmark_keys(images[block]) for block in blocks(count, _BATCH)])[usable]
        rows = rows[usable]
        layout = measured_layout(particles, rows, keys if found.is_noisy else None, serial_map)
    if layout is not None:
        origins = particles.origins_angstrom[rows] / (particles.box * particles.pixel_size_angstrom)
        facts |= copies_finding(find_copies(particles, rows, layout, origins, WIDEST_REACH), scope)
    return Description(facts, (*warnings, *found.warnings))


def _stack_facts(particles: Particles) -> dict[str, str]:
    layouts = [stack.layout for stack in particles.images.stacks]
    types = {"4-bit" if layout.mode == FOUR_BIT_MODE else layout.dtype.name for layout in layouts}
    boxes = _span(np.array([layout.rows for layout in layouts]), "px")
    megabytes = sum(layout.sections * layout.section_bytes for layout in layouts) / 1e6
    return {
        "stacks": f"{len(layouts):,} ({', '.join(sorted(types))}; {boxes}; {megabytes:,.1f} MB)",
        "first stack": str(particles.images.stacks[0].path),
    }


def _ctf_facts(particles: Particles) -> dict[str, str]:
    if (ctf := particles.ctf) is None:
        return {"CTF": "ignored (--no-ctf)" if particles.options.no_ctf else "none"}
    states, counts = np.unique(particles.ctf_state, return_counts=True)
    shares = [f"{count:,} {_STATES[state]}" for state, count in zip(states, counts, strict=True)]
    facts = {
        "CTF": f"per particle; images: {', '.join(shares)}",
        "defocus": _span(((ctf.defocus_u_angstrom + ctf.defocus_v_angstrom) / 2e4).round(2), "µm"),
        "voltage": _span(ctf.voltage_kv, "kV"),
        "spherical aberration": _span(ctf.spherical_aberration_mm, "mm"),
        "amplitude contrast": _span(ctf.amplitude_contrast, ""),
    }
    return facts | (
        {"phase shift": _span(ctf.phase_shift_deg, "degrees")} if ctf.phase_shift_deg.any() else {}
    )


def _span(values: np.ndarray, unit: str) -> str:
    ends = dict.fromkeys(f"{end:.4g}" for end in (values.min(), values.max()))
    return f"{' to '.join(ends)} {unit}".strip()


def _describe_map(path: Path) -> Description:
    volume, voxel_size = read_map(path)
    facts = {
        "format": "3D map",
        "box": f"{len(volume)} px, as a cube",
        "voxel size": "unknown" if voxel_size is None else f"{voxel_size:.5g} Å",
        "values": _span(volume, ""),
    }
    return Description(facts)


def _describe_graph(path: Path) -> Description:
    stored = read_graph(path)
    graph = stored.graph
    present = graph.neighbors >= 0
    facts = {
        "format": "neighbour graph",
        "nodes": f"{len(present):,}",
        "neighbours": _span(present.sum(axis=1), "a node"),
        "edges": f"{present.sum():,}, of which {(graph.mirrored & present).sum():,} mirrored",
        "angles": "one for each edge" if stored.has_angles else "none",
        "particles": "none" if stored.source is None else str(stored.source),
        "origins": "none" if graph.origins_angstrom is None else "one for each node",
        "further arrays": ", ".join(stored.extras) or "none",
    }
    missing = stored.source is not None and not stored.source.exists()
    warnings = (
        (f"The particles, {stored.source}, are not there. Move them with the graph.",) if missing else ()
    )
    return Description(facts | _flattened(stored.settings, "setting "), warnings)


def _flattened(settings: dict, prefix: str) -> dict[str, str]:
    facts: dict[str, str] = {}
    for name, value in settings.items():
        if isinstance(value, dict):
            facts |= _flattened(value, f"{prefix}{name}.")
        elif value is not None:
            facts[f"{prefix}{name}"] = str(value)
    return facts
