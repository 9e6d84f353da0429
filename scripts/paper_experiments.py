#!/usr/bin/env python3
"""Repeat the experiments of Fan and Zhao, "Multi-Frequency Vector Diffusion Maps" (ICML 2019).

    python scripts/paper_experiments.py -o experiments --map ribosome.mrc
    python scripts/paper_experiments.py -o experiments --quick

Each part writes its figures, and its numbers as PART.json. docs/paper.md discusses them.
"""

import json
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

import click
import numpy as np
from PIL import Image

from mfvdm_cli.diffusion.algorithm import eigensystem_of
from mfvdm_cli.diffusion.embedding import embed
from mfvdm_cli.diffusion.neighbor_lists import NeighborLists
from mfvdm_cli.diffusion.settings import DiffusionSettings
from mfvdm_cli.files.graphs.truth_file import stored_truth
from mfvdm_cli.files.particles.source import open_particles
from mfvdm_cli.pipeline.diffuse import diffusion_settings, refine_graph
from mfvdm_cli.pipeline.evaluate import evaluate_graphs
from mfvdm_cli.pipeline.neighbors import find_neighbors
from mfvdm_cli.pipeline.prepare import PrepareOptions, prepare
from mfvdm_cli.pipeline.refine import refine_particles
from mfvdm_cli.pipeline.simulate import SimulationSettings, simulate
from mfvdm_cli.pipeline.synthetic import synthetic_graph
from mfvdm_cli.report import plots
from mfvdm_cli.runtime.context import Runtime
from mfvdm_cli.simulation.accuracy import Accuracy
from mfvdm_cli.simulation.truth import wrapped_deg

SAMPLE_MAP = Path(__file__).resolve().parent.parent / "sample_data" / "molecule.mrc"
METHODS = ("mfvdm", "vdm", "dm")
SHOWN_FREQUENCIES = (1, 2, 5)


@dataclass(frozen=True)
class Scale:
    """The paper's sizes. Sweeps score `scored` nodes, each searched exactly among all."""

    count: int = 10_000
    links: int = 150
    neighbors: int = 50
    eigenvectors: int = 50
    k_maxes: tuple[int, ...] = (1, 2, 5, 10, 20, 50)
    cutoffs: tuple[int, ...] = (5, 10, 20, 50, 100)
    noisy_keeps: tuple[float, ...] = (0.2, 0.1, 0.08)
    reweighted_keeps: tuple[float, ...] = (0.08, 0.07)
    scored: int = 1000
    seeds: int = 3
    images: int = 10_000
    box: int | None = None


QUICK = Scale(500, 40, 10, 12, (1, 3, 10), (5, 12), (0.3, 0.2), (0.2,), 100, 1, 300, 32)


class Solved:
    """One random graph with its eigenvectors, which serve every method, time and smaller cutoff."""

    def __init__(self, manifold, keep, scale, runtime, sweep=False):
        made = synthetic_graph(manifold, scale.count, keep, neighbors=scale.links, seed=runtime.seed)
        self.truth = stored_truth(made, manifold).truth
        self.scale = scale
        frequencies = tuple(range(max(scale.k_maxes) + 1))
        cutoffs = [max(scale.cutoffs) if sweep and k <= 10 else scale.eigenvectors for k in frequencies]
        settings = DiffusionSettings(frequencies=frequencies, eigenvectors=tuple(cutoffs), tolerance=0.1)
        self.spectra = eigensystem_of(made.graph, settings, runtime.seed, runtime.map)

    def embedding(self, method="mfvdm", **options):
        defaults = {"k_max": max(self.scale.k_maxes), "eigenvectors": self.scale.eigenvectors}
        return embed(self.spectra, diffusion_settings({"method": method, **options}, **defaults))

    def accuracy(self, method="mfvdm", **options):
        embedding = self.embedding(method, **options)
        nodes = np.arange(self.scale.scored)
        matches = NeighborLists.empty(nodes, self.scale.neighbors).compared_with(
            np.arange(embedding.count), embedding
        )
        pairs = nodes[:, None], matches.codes >> 1
        distances, angles = self.truth.relations(*pairs)
        errors = (
            None if method == "dm" else np.abs(wrapped_deg(embedding.angles_deg(*pairs) - angles)).ravel()
        )
        return Accuracy(distances.ravel(), errors, len(nodes), 0.0)

    def distances(self, method, time):
        """The true and the diffusion distances from node 0 to all."""
        true_deg = self.truth.relations(0, np.arange(self.scale.count))[0]
        return true_deg, self.embedding(method, time=time).distances_from(0)


def scores_of(accuracies):
    """The scores of nested dicts of accuracies."""
    if isinstance(accuracies, Accuracy):
        return accuracies.scores()
    return {name: scores_of(value) for name, value in accuracies.items()}


def sphere(scale, folder, runtime, _):
    spectra = {}
    scatter = {}
    methods = {}
    singles = {}
    sweeps = {}
    for keep in (1, 0.4, *scale.noisy_keeps):
        runtime.log(f"Sphere, p = {keep}")
        solved = Solved("sphere", keep, scale, runtime, sweep=keep in scale.noisy_keeps)
        if keep == 1:
            draw_distance_maps(solved, folder / "distance_maps.png")
        if keep >= scale.noisy_keeps[0]:
            spectra[f"p = {keep}"] = {
                k: 1 - solved.spectra.pairs[k].largest()[:30] for k in SHOWN_FREQUENCIES
            }
            scatter[keep] = {method: solved.distances(method, time=10) for method in METHODS}
        if keep in scale.noisy_keeps:
            methods[keep] = {method: solved.accuracy(method) for method in METHODS}
            singles[keep] = {f"k = {k}": solved.accuracy(frequencies=(k,)) for k in (1, 2, 5, 10)}
            singles[keep]["all to 10"] = solved.accuracy(k_max=10)
            sweeps[keep] = sweep(solved)
    plots.write_spectra(folder / "spectra.png", spectra)
    draw_scatter(scatter, folder / "distance_scatter.png")
    draw_errors(methods, folder / "sphere_errors.png")
    draw_errors(singles, folder / "single_frequencies.png", angles=False)
    draw_sweeps(sweeps, folder / "sweeps.png")
    # Beyond a few steps the vector distances level off, so only near points can be ranked.
    correlations = {
        keep: {
            name: np.corrcoef(true[true < 30], found[true < 30])[0, 1]
            for name, (true, found) in pairs.items()
        }
        for keep, pairs in scatter.items()
    }
    accuracies = scores_of({"methods": methods, "single_frequencies": singles, "sweeps": sweeps})
    return accuracies | {"spectra": spectra, "distance_correlation_within_30_deg": correlations}


def sweep(solved):
    scale = solved.scale
    return {
        "MFVDM by k_max": {k: solved.accuracy(k_max=k) for k in scale.k_maxes},
        "MFVDM by m, k_max = 10": {m: solved.accuracy(k_max=10, eigenvectors=m) for m in scale.cutoffs},
        "VDM by m": {m: solved.accuracy("vdm", eigenvectors=m) for m in scale.cutoffs},
        "DM by m": {m: solved.accuracy("dm", eigenvectors=m) for m in scale.cutoffs},
    }


def torus(scale, folder, runtime, _):
    methods = {}
    for keep in scale.noisy_keeps:
        runtime.log(f"Torus, p = {keep}")
        solved = Solved("torus", keep, scale, runtime)
        methods[keep] = {method: solved.accuracy(method) for method in METHODS}
    draw_errors(methods, folder / "torus_errors.png")
    return scores_of(methods)


def defaults(scale, _folder, runtime, _map):
    """What `mfvdm refine` gives on the sphere with its default options, over all nodes and several seeds."""
    easy, hard = scale.noisy_keeps[:2]
    runs = [(easy, {"method": method}) for method in METHODS] + [(hard, {})]
    runs += [(keep, {"reweight_rounds": 8}) for keep in scale.reweighted_keeps]
    results = {}
    for seed in range(runtime.seed, runtime.seed + scale.seeds):
        for keep, options in runs:
            noisy = synthetic_graph("sphere", scale.count, keep, neighbors=scale.links, seed=seed)
            accuracy = evaluate_graphs({"": refine_graph(noisy, options, runtime)}, None, runtime)[""]
            results.setdefault(f"p = {keep}, {options}", {})[f"seed {seed}"] = accuracy.scores()
    return results


def cryo_em(scale, folder, runtime, map_path):
    """SNR 100 stands for the paper's clean images. At 0.02, beyond it, the methods differ more."""
    spectra = {}
    accuracies = {}
    for snr in (100, 0.05, 0.02):
        runtime.log(f"Cryo-EM, SNR {snr}")
        images = runtime.scratch_folder() / f"snr_{snr}"
        picks = simulate(
            map_path, images, SimulationSettings(count=scale.images, snr=snr, box=scale.box), runtime
        )
        prepared = prepare(open_particles(picks), PrepareOptions(), runtime)
        initial = find_neighbors(prepared, runtime, features="bispectrum")
        refined = partial(diffused_once, prepared, initial, runtime)
        for method in ("mfvdm", "sgl") if snr >= 0.05 else ():
            solved = refined(method, frequencies=SHOWN_FREQUENCIES, eigenvectors=30, tolerance=0.02)
            values = 1 - solved.extras["spectrum_eigenvalues"]
            spectra[f"{method.upper()}, SNR {snr}"] = dict(zip(SHOWN_FREQUENCIES, values, strict=True))
        if snr <= 0.05:
            graphs = {method.upper(): refined(method) for method in (*METHODS, "sgl")} | {"initial": initial}
            graphs["MFVDM, m = 50, t = 2"] = refined("mfvdm", eigenvectors=50, time=2)
            accuracies[snr] = evaluate_graphs(graphs, images / "particles.star", runtime)
    plots.write_spectra(folder / "cryo_em_spectra.png", spectra)
    draw_errors(accuracies, folder / "cryo_em_errors.png", "SNR")
    return scores_of(accuracies) | {"spectra": spectra}


def diffused_once(prepared, initial, runtime, method, **options):
    """The paper's settings for images, with no further matching."""
    paper = {"method": method, "time": 10, "eigenvectors": 10, "input_neighbors": 50, "reweight_rounds": 0}
    if method in ("mfvdm", "sgl"):
        paper["frequencies"] = range(1, 11)
    if method == "sgl":  # Gaussian weights are larger where images lie denser
        paper["density"] = 1
    return refine_particles(prepared, initial, runtime, diffusion=paper | options, rounds=0)


def draw_distance_maps(solved, path):
    figure, axes = plots.panels(3, 3, 2.0)
    x, y, z = (solved.truth.points() @ solved.truth.frames[0].T).T  # node 0 faces the reader
    for row, method in zip(axes, METHODS, strict=True):
        for panel, time in zip(row, (1, 10, 100), strict=True):
            squared = solved.distances(method, time)[1] ** 2
            dots = panel.scatter(x[z > 0], y[z > 0], 9, squared[z > 0], vmin=0, vmax=2.5, linewidths=0)
            panel.plot(0, 0, "r.")
            panel.set_title(f"{method.upper()}, t = {time}", fontsize=9)
            panel.set(aspect=1)
            panel.set_axis_off()
    figure.colorbar(dots, ax=axes, shrink=0.6, label="squared diffusion distance")
    plots.save(figure, path)


def draw_scatter(scatter, path):
    figure, axes = plots.panels(len(scatter), len(METHODS), sharex=True, sharey=True)
    for row, (keep, by_method) in zip(axes, scatter.items(), strict=True):
        for panel, (method, (true_deg, found)) in zip(row, by_method.items(), strict=True):
            panel.plot(true_deg, found, ",")
            panel.set_title(f"{method.upper()}, p = {keep}", fontsize=9)
    figure.supxlabel("geodesic distance (degrees)", fontsize=10)
    figure.supylabel("diffusion distance, t = 10", fontsize=10)
    plots.save(figure, path)


def draw_errors(by_level, path, level_name="p", angles=True):
    figure, axes = plots.panels(1 + angles, len(by_level), 3.0, sharey=True)
    for column, (level, accuracies) in zip(axes.T, by_level.items(), strict=True):
        named = {name.upper() if name in METHODS else name: value for name, value in accuracies.items()}
        first = level == next(iter(by_level))
        plots.draw_histograms(
            column[0], {name: value.view_errors_deg for name, value in named.items()}, first
        )
        column[0].set(title=f"{level_name} = {level}", xlabel="distance to neighbour (degrees)")
        if angles:
            plots.draw_histograms(
                column[1], {name: value.align_errors_deg for name, value in named.items()}, False
            )
            column[1].set(xlabel=plots.ALIGN_LABEL)
    figure.supylabel(plots.SHARE_LABEL, fontsize=10)
    plots.save(figure, path)


def draw_sweeps(sweeps, path):
    figure, (axes,) = plots.panels(1, 4, sharey=True)
    for keep, by_title in sweeps.items():
        for panel, (title, accuracies) in zip(axes, by_title.items(), strict=True):
            means = [accuracy.scores()["mean_view_deg"] for accuracy in accuracies.values()]
            panel.plot(list(map(str, accuracies)), means, ".-", label=f"p = {keep}")
            panel.set_title(title, fontsize=9)
    axes[0].set(ylabel="mean distance (degrees)", ylim=(0, 90))
    axes[-1].legend(fontsize=8, frameon=False)
    plots.save(figure, path)


PARTS = {"sphere": sphere, "torus": torus, "defaults": defaults, "cryo_em": cryo_em}


@click.command(help=__doc__.replace("\n\n    ", "\n\n\b\n    "))
@click.option("-o", "--output", required=True, type=click.Path(file_okay=False, path_type=Path))
@click.option("--map", "map_path", type=click.Path(exists=True, path_type=Path), default=SAMPLE_MAP)
@click.option("--only", multiple=True, type=click.Choice(list(PARTS)), help="Run just this part.")
@click.option("--quick", is_flag=True, help="Tiny sizes, to check that everything runs.")
@click.option("--seeds", type=click.IntRange(1), help="For the part 'defaults'.  [default: 3]")
@click.option("--threads", type=click.IntRange(1))
def main(output, map_path, only, quick, seeds, threads):
    scale = QUICK if quick else Scale()
    scale = replace(scale, seeds=seeds or scale.seeds)
    output.mkdir(parents=True, exist_ok=True)
    with Runtime(threads=threads) as runtime:
        for name in only or PARTS:
            with runtime.timed(name):
                results = PARTS[name](scale, output, runtime, map_path)
            (output / f"{name}.json").write_text(json.dumps(results, indent=1, default=np.ndarray.tolist))
            click.echo(f"{output / name}.json ({runtime.timings[-1].cpu_seconds:.0f} CPU seconds)")
    for path in output.glob("*.png"):  # a palette makes them small enough to keep with the docs
        with Image.open(path) as image:
            if image.mode != "P":
                image.convert("RGB").quantize(64, Image.Quantize.FASTOCTREE).save(path, optimize=True)


if __name__ == "__main__":
    main()
