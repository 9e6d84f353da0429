#!/usr/bin/env python3
"""Train the verdict's networks again, from simulated specimens. See "Training" in docs/verdict.md.

    train_verdict.py measure DIR FIRST LAST [MODEL ...]
        simulates, fits and measures the specimens of these seeds.
    train_verdict.py fit DIR WEIGHTS.npz
        fits the networks to all specimens in DIR, and scores them.

Several `measure` calls may share one DIR, each with seeds of its own. `fit` needs scikit-learn.
"""

import argparse
import shutil
import sys
from dataclasses import fields
from pathlib import Path

import numpy as np
from scipy import special
from verdict_training.learning import Specimen, fit_networks
from verdict_training.specimens import read_species, read_truth, simulate_specimen

from mfvdm_cli.errors import MfvdmError
from mfvdm_cli.files.particles.source import open_particles
from mfvdm_cli.matching.junk import KEPT_PROBABILITY
from mfvdm_cli.matching.poses import Matches
from mfvdm_cli.matching.verdict.deciding import CATEGORIES
from mfvdm_cli.matching.verdict.networks import encode_networks
from mfvdm_cli.matching.verdict.table import decode_measures, encode_measures
from mfvdm_cli.pipeline.neighbors import find_neighbors
from mfvdm_cli.pipeline.prepare import PrepareOptions, prepare
from mfvdm_cli.pipeline.refine import refine_particles
from mfvdm_cli.pipeline.simulate_random import read_building_blocks
from mfvdm_cli.runtime.context import Runtime
from mfvdm_cli.store.fits import load_saved_fit


def measure_specimens(folder: Path, seeds: range, model_paths: list[Path]) -> None:
    """Save the table of measures, the poses and the truth of each seed's specimen as `folder`/SEED.npz."""
    with Runtime(threads=1, quiet=True) as runtime:
        models = read_building_blocks(model_paths, runtime)
    for seed in seeds:
        path = folder / f"{seed}.npz"
        if path.exists():
            continue
        images_folder = folder / str(seed)
        try:
            with Runtime(threads=1, quiet=True, seed=seed) as runtime:
                picks = simulate_specimen(models, images_folder, runtime)
                np.savez(path, **measure_specimen(picks, runtime))
        except MfvdmError as error:
            print(f"Specimen {seed} is left out: {error}", file=sys.stderr)
        shutil.rmtree(images_folder, ignore_errors=True)


def measure_specimen(picks: Path, runtime: Runtime) -> dict[str, np.ndarray]:
    """Fit templates to a simulated specimen as a run does, and return all that training needs of it."""
    prepared = prepare(open_particles(picks), PrepareOptions(), runtime)
    graph = refine_particles(prepared, find_neighbors(prepared, runtime), runtime)
    fit = load_saved_fit(prepared, graph)
    assert fit is not None and fit.assessment is not None
    truth = read_truth(picks.parent, runtime.seed)
    return {
        **encode_measures(fit.assessment.measures),
        **{field.name: getattr(fit.matches, field.name) for field in fields(Matches)},
        "pick_measures": graph.extras["pick_measures"][prepared.rows],
        "categories": np.array([CATEGORIES.index(name) for name in truth[prepared.rows]]),
        "species": read_species(picks.parent)[prepared.rows],
    }


def load_specimens(folder: Path) -> list[Specimen]:
    """Load the specimens that `measure_specimens` has saved, in the order of their seeds."""
    specimens = []
    for path in sorted(folder.glob("*.npz"), key=lambda path: int(path.stem)):
        with np.load(path) as arrays:
            matches = Matches(*(arrays[field.name] for field in fields(Matches)))
            specimens.append(
                Specimen(
                    decode_measures(arrays),
                    matches,
                    arrays["pick_measures"],
                    arrays["categories"],
                    arrays["species"],
                )
            )
    return specimens


def score_specimens(specimens: list[Specimen], log_odds: list[np.ndarray]) -> dict[str, float]:
    """Score the picks' log odds against the truth. Each specimen counts once, at the usual border."""
    kept_shares = []
    dropped_shares = []
    kept_of_pure_junk = []
    probabilities = [special.expit(own) for own in log_odds]
    for specimen, own in zip(specimens, probabilities, strict=True):
        is_molecule = specimen.categories == 0
        is_kept = own >= KEPT_PROBABILITY
        if is_molecule.mean() >= 0.05:
            kept_shares.append(is_kept[is_molecule].mean())
        if 0 < is_molecule.mean() <= 0.95:
            dropped_shares.append(1 - is_kept[~is_molecule].mean())
        if not is_molecule.any():
            kept_of_pure_junk.append(is_kept.any())
    stated = np.concatenate(probabilities)
    errors = stated - np.concatenate([specimen.categories == 0 for specimen in specimens])
    return {
        "specimens": len(specimens),
        "molecules kept": np.mean(kept_shares),
        "junk dropped": np.mean(dropped_shares),
        "specimens without a molecule": len(kept_of_pure_junk),
        "those of them that keep any pick": sum(kept_of_pure_junk),
        "miscalibration": np.abs(np.bincount((9.999 * stated).astype(int), errors)).sum() / len(stated),
    }


def main() -> None:
    """Run one of the two steps."""
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    steps = parser.add_subparsers(dest="step", required=True)
    measuring = steps.add_parser("measure")
    measuring.add_argument("folder", type=Path)
    measuring.add_argument("first", type=int)
    measuring.add_argument("last", type=int)
    measuring.add_argument("models", type=Path, nargs="*")
    fitting = steps.add_parser("fit")
    fitting.add_argument("folder", type=Path)
    fitting.add_argument("weights", type=Path)
    arguments = parser.parse_args()

    if arguments.step == "measure":
        measure_specimens(
            arguments.folder, range(arguments.first, arguments.last + 1), sorted(arguments.models)
        )
        return
    specimens = load_specimens(arguments.folder)
    networks, held_out_log_odds = fit_networks(specimens)
    np.savez_compressed(arguments.weights, **encode_networks(networks))
    print("Each specimen is scored by the networks that left it out.")
    for name, value in score_specimens(specimens, held_out_log_odds).items():
        print(f"{name}: {value:.3g}")


if __name__ == "__main__":
    main()
