"""What the log says when a result is written: what was kept, what limits it, and what to do next."""

import itertools
from collections import Counter
from pathlib import Path

import numpy as np

from mfvdm_cli.classes.result import Classification
from mfvdm_cli.files.particles.source import Particles
from mfvdm_cli.files.relion.model import RELIABLE_LABEL, VERDICT_LABEL
from mfvdm_cli.report.wording import counted, shell_word
from mfvdm_cli.runtime.context import Runtime
from mfvdm_cli.store.record import REPORT
from mfvdm_cli.store.result_files import ResultFiles

_LAST_RINGS = 1.5  # a resolution this near to the Nyquist ring was cut short by the box, not by noise


def note_binning(result: Classification, particles: Particles, runtime: Runtime) -> None:
    """Say so if some classes are as sharp as their pixels allow."""
    box = result.averages.shape[-1]
    pixel_size = result.pixel_size_angstrom
    is_cut_short = result.resolutions_angstrom <= box * pixel_size / (box // 2 - _LAST_RINGS)
    if count := int(np.sum(is_cut_short & result.reliable)):
        limit = f"{2 * pixel_size:.3g} {'Å' if particles.pixel_size_known else 'px'}"
        remedy = f"raise --box, up to {particles.box}" if box < particles.box else "extract with less binning"
        runtime.log(
            f"Binning limits the resolution: {counted(count, 'class reaches', 'classes reach')} the Nyquist "
            f"limit of {limit}. For finer detail, {remedy}."
        )


def sum_up(folder: Path, runtime: Runtime) -> None:
    """Of classes or maps. It reads the model file, so a call that had nothing left to do ends alike."""
    if runtime.quiet:
        return
    files = ResultFiles(folder)
    model = files.classes
    reliable = files.classes.flags(RELIABLE_LABEL)
    total = files.particle_count
    members = np.rint(model.numbers("rlnClassDistribution") * total).astype(int)
    kept = reliable * (model.integers("mfvdmKeptParticles") if files.of_maps else members)
    where = f", in {reliable.sum():,} of {len(model):,} {files.noun}" if len(model) > 1 else ""
    runtime.log(f"Kept {kept.sum():,} of {total:,} picks ({kept.sum() / total:.0%}){where}.")
    dropped = Counter[str]()
    verdicts = model.texts(VERDICT_LABEL) if VERDICT_LABEL in model else ["unreliable"] * len(model)
    for verdict, is_reliable, count in zip(verdicts, reliable, members - kept, strict=True):
        of_map = "unlike the map" if is_reliable else "in an untrusted map"
        dropped[of_map if files.of_maps else verdict.replace("_", " ")] += count
    if causes := [f"{count:,} {cause}" for cause, count in (+dropped).most_common()]:
        runtime.log(f"Dropped {dropped.total():,}: {', '.join(causes)}.")
    if (folder / REPORT).exists():
        runtime.log(f"Report: {folder / REPORT}")
    if kept.any():
        stem = "clean" if files.of_maps else "good"
        # An earlier selection may be in use, so the command must neither replace it nor fail on it.
        names = (folder / f"{stem}{number if number > 1 else ''}.star" for number in itertools.count(1))
        output = next(name for name in names if not name.exists())
        runtime.log(f"Next: mfvdm select {_argument(folder)} -o {_argument(output)}")


def _argument(path: Path) -> str:
    return shell_word(f"./{path}" if str(path).startswith("-") else str(path))
