"""What the log says when a result is written: what was kept, what limits it, and what to do next."""

from collections import Counter
from pathlib import Path

import numpy as np

from mfvdm_cli.classes.result import Classification
from mfvdm_cli.files.formats.star import read_star
from mfvdm_cli.files.particles.source import Particles
from mfvdm_cli.files.relion.micrographs import FAULT_LABEL, MICROGRAPHS_NAME, list_micrograph_names
from mfvdm_cli.files.relion.model import RELIABLE_LABEL, VERDICT_LABEL
from mfvdm_cli.report.fault_wording import describe_faults
from mfvdm_cli.report.wording import format_count, quote_for_shell
from mfvdm_cli.runtime.context import Runtime
from mfvdm_cli.store.record import REPORT
from mfvdm_cli.store.result_files import KEPT_PICKS_LABEL, ResultFiles

# A class that is resolved to within so many Fourier rings of Nyquist is limited by its pixels, not by noise.
_NYQUIST_MARGIN_RINGS = 1.5

# Why the picks of a class were dropped, by the class's verdict. Each phrase follows a number of picks.
_REASONS_BY_VERDICT = {
    "empty": "as empty ice",
    "clutter": "as clutter",
    "variable": "as objects of variable shape",
    "featureless": "as featureless objects",
    "frost": "as frost",
    "rod_or_edge": "as rods or edges",
    "speck": "as specks",
    "too_few": "in classes with too few molecules",
    "mostly_junk": "in classes that are mostly junk",
    "blurred": "in blurred classes",
}


def note_binning(result: Classification, particles: Particles, runtime: Runtime) -> None:
    """Tell the user if some reliable classes are as sharp as their pixels allow, and how to get more."""
    box = result.averages.shape[-1]
    pixel_size_angstrom = result.pixel_size_angstrom
    near_nyquist_angstrom = box * pixel_size_angstrom / (box // 2 - _NYQUIST_MARGIN_RINGS)
    reaches_nyquist = result.resolutions_angstrom <= near_nyquist_angstrom
    count = int(np.sum(reaches_nyquist & result.reliable))
    if not count:
        return
    unit = "Å" if particles.pixel_size_known else "px"
    remedy = f"raise --box, up to {particles.box}" if box < particles.box else "extract with less binning"
    runtime.log(
        f"Binning limits the resolution: {format_count(count, 'class reaches', 'classes reach')} the Nyquist "
        f"limit of {2 * pixel_size_angstrom:.3g} {unit}. For finer detail, {remedy}."
    )


def sum_up(folder: Path, runtime: Runtime) -> None:
    """Log how many picks the classes or maps in `folder` kept, why the rest were dropped, and what is next.

    All of it is read from the model file, so a call that found its work already done ends in the same way.
    """
    if runtime.quiet:
        return
    files = ResultFiles(folder)
    model = files.classes
    is_reliable = model.flags(RELIABLE_LABEL)
    total = files.particle_count
    member_counts = np.rint(model.numbers("rlnClassDistribution") * total).astype(int)
    # A reliable class keeps all of its members, but a map keeps only those that fit it.
    fitting_counts = model.integers(KEPT_PICKS_LABEL) if files.has_mfvdm_maps else member_counts
    kept_counts = np.where(is_reliable, fitting_counts, 0)
    kept = kept_counts.sum()

    where = f", in {is_reliable.sum():,} of {len(model):,} {files.noun}" if len(model) > 1 else ""
    runtime.log(f"Kept {kept:,} of {total:,} picks ({kept / total:.0%}){where}.")
    _log_dropped_picks(member_counts - kept_counts, _list_reasons_for_dropping(files, is_reliable), runtime)
    _log_faulty_micrographs(folder / MICROGRAPHS_NAME, runtime)
    if (folder / REPORT).exists():
        runtime.log(f"Report: {folder / REPORT}")
    if kept_counts.any():
        output = _find_unused_star_path(folder, "clean" if files.has_mfvdm_maps else "good")
        runtime.log(f"Next: mfvdm select {_quote_path(folder)} -o {_quote_path(output)}")


def _log_faulty_micrographs(path: Path, runtime: Runtime) -> None:
    """Name the faulty micrographs that a table lists."""
    # A map's folder has no such table, and that of an earlier release lists no faults.
    table = read_star(path).get("micrographs") if path.is_file() else None
    if table is not None and FAULT_LABEL in table:
        for sentence in describe_faults(list_micrograph_names(table), table.texts(FAULT_LABEL)):
            runtime.log(sentence)


def _list_reasons_for_dropping(files: ResultFiles, is_reliable: np.ndarray) -> list[str]:
    """Give, for each class or map, the phrase that says why any picks of it were dropped."""
    model = files.classes
    if files.has_mfvdm_maps:
        return ["that do not fit their map" if trusted else "in an untrusted map" for trusted in is_reliable]
    if VERDICT_LABEL not in model:
        return ["in unreliable classes"] * len(model)
    reasons = []
    for verdict in model.texts(VERDICT_LABEL):
        fallback = f"in classes that are {verdict.replace('_', ' ')}"
        reasons.append(_REASONS_BY_VERDICT.get(verdict, fallback))
    return reasons


def _log_dropped_picks(dropped_counts: np.ndarray, reasons: list[str], runtime: Runtime) -> None:
    """Log the (K,) counts of dropped picks, added up by their reasons and with the commonest first."""
    by_reason = Counter[str]()
    for reason, count in zip(reasons, dropped_counts, strict=True):
        by_reason[reason] += count
    phrases = [f"{count:,} {reason}" for reason, count in by_reason.most_common() if count > 0]
    if phrases:
        runtime.log(f"Dropped {by_reason.total():,}: {', '.join(phrases)}.")


def _find_unused_star_path(folder: Path, stem: str) -> Path:
    """Find the first name in the series good.star, good2.star, ... that the folder does not have.

    An earlier selection may be in use, so the suggested command must neither replace it nor fail on it.
    """
    path = folder / f"{stem}.star"
    number = 1
    while path.exists():
        number += 1
        path = folder / f"{stem}{number}.star"
    return path


def _quote_path(path: Path) -> str:
    """Write a path so that it can be pasted into a shell, and is not taken for an option."""
    text = str(path)
    if text.startswith("-"):
        text = f"./{text}"
    return quote_for_shell(text)
