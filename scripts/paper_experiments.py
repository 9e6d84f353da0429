#!/usr/bin/env python3
"""Repeat the experiments of Fan and Zhao, "Multi-Frequency Vector Diffusion Maps" (ICML 2019).

    python scripts/paper_experiments.py -o experiments --map ribosome.mrc
    python scripts/paper_experiments.py -o experiments --quick

There are four parts: sphere, torus, defaults and cryo_em. Each writes its numbers into PART.json, and all but
defaults also draw figures. docs/paper.md discusses the results.
"""

import json
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import click
import numpy as np
from PIL import Image

from mfvdm_cli.diffusion.algorithm import compute_eigensystem
from mfvdm_cli.diffusion.embedding import Embedding, embed
from mfvdm_cli.diffusion.neighbor_lists import NeighborLists
from mfvdm_cli.diffusion.settings import DiffusionSettings
from mfvdm_cli.files.graphs.graph_file import GraphFile
from mfvdm_cli.files.graphs.truth_file import read_stored_truth
from mfvdm_cli.files.particles.source import open_particles
from mfvdm_cli.pipeline.diffuse import make_diffusion_settings, refine_graph
from mfvdm_cli.pipeline.evaluate import evaluate_graphs
from mfvdm_cli.pipeline.neighbors import find_neighbors
from mfvdm_cli.pipeline.prepare import prepare
from mfvdm_cli.pipeline.refine import refine_particles
from mfvdm_cli.pipeline.simulate import SimulationSettings, simulate
from mfvdm_cli.pipeline.synthetic import synthetic_graph
from mfvdm_cli.preparation.options import PrepareOptions
from mfvdm_cli.preparation.prepared import Prepared
from mfvdm_cli.report import plots
from mfvdm_cli.runtime.context import Runtime
from mfvdm_cli.simulation.accuracy import Accuracy
from mfvdm_cli.simulation.truth import wrap_deg

SAMPLE_MAP = Path(__file__).resolve().parent.parent / "sample_data" / "molecule.mrc"
# Multi-frequency vector diffusion maps, vector diffusion maps, and plain diffusion maps.
METHODS = ("mfvdm", "vdm", "dm")

# The figures of spectra show so many eigenvalues at each of these frequencies.
SHOWN_EIGENVALUES = 30
SHOWN_FREQUENCIES = (1, 2, 5)
# The paper stops at this frequency when it varies the eigenvectors, tries single frequencies, or uses images.
LOW_K_MAX = 10
SINGLE_FREQUENCIES = (1, 2, 5, 10)

# The diffusion times of the maps of distances on the sphere, and that of the scatter plots.
MAP_TIMES = (1, 10, 100)
SCATTER_TIME = 10
# The vector distances level off beyond a few steps, so only points this near can be ranked by them.
RANKED_WITHIN_DEG = 30

# The first ratio stands for the paper's clean images, and the second is that of its noisy ones. The third is
# lower than any in the paper, and the methods differ more there.
CLEAN_SNR = 100
PAPER_SNR = 0.05
FAINT_SNR = 0.02

# With a palette of so many colours, the figures are small enough to keep with the docs.
PALETTE_COLORS = 64

# The accuracies of several graphs, by the name of the method or by the value of the parameter that varies.
Accuracies = dict[Any, Accuracy]


@dataclass(frozen=True)
class Scale:
    """The sizes of the experiments. Where the paper states a size, it is the default.

    A *keep* is the paper's p, the probability that an edge of a synthetic graph is not rewired.
    """

    nodes: int = 10_000
    input_neighbors: int = 150  # Each node is linked to so many of its nearest, before the rewiring.
    neighbors: int = 50  # Each node gets so many neighbours from the diffusion.
    eigenvectors: int = 50  # The paper's m.
    swept_k_maxes: tuple[int, ...] = (1, 2, 5, 10, 20, 50)  # The largest also serves outside the sweeps.
    swept_eigenvectors: tuple[int, ...] = (5, 10, 20, 50, 100)
    noisy_keeps: tuple[float, ...] = (0.2, 0.1, 0.08)  # The least noisy comes first.
    reweighted_keeps: tuple[float, ...] = (0.08, 0.07)
    scored_nodes: int = 1000  # The parts "sphere" and "torus" find and score the neighbours of so many nodes.
    seeds: int = 3  # The part "defaults" is repeated with so many seeds.
    images: int = 10_000
    box: int | None = None  # The width of the images in pixels. None stands for that of the map.


QUICK = Scale(
    nodes=500,
    input_neighbors=40,
    neighbors=10,
    eigenvectors=12,
    swept_k_maxes=(1, 3, 10),
    swept_eigenvectors=(5, 12),
    noisy_keeps=(0.3, 0.2),
    reweighted_keeps=(0.2,),
    scored_nodes=100,
    seeds=1,
    images=300,
    box=32,
)


class Distances(NamedTuple):
    """The (n,) distances from node 0 to all nodes, on the manifold and in an embedding."""

    geodesic_deg: np.ndarray
    diffusion: np.ndarray

    def correlate_near_points(self) -> float:
        """Compute the correlation of the two distances, over the nodes that are near to node 0."""
        is_near = self.geodesic_deg < RANKED_WITHIN_DEG
        return np.corrcoef(self.geodesic_deg[is_near], self.diffusion[is_near])[0, 1]


class SolvedGraph:
    """A synthetic graph with the eigenvectors of all its frequencies.

    Finding the eigenvectors is most of the work, so it is done once. They then serve every method, every
    diffusion time, and every smaller number of frequencies or eigenvectors.
    """

    def __init__(
        self, manifold: str, keep: float, scale: Scale, runtime: Runtime, *, will_be_swept: bool = False
    ) -> None:
        """Make the graph and solve it. If it `will_be_swept`, the low frequencies get more eigenvectors."""
        graph_file = synthetic_graph(
            manifold, scale.nodes, keep, neighbors=scale.input_neighbors, seed=runtime.seed
        )
        self.truth = read_stored_truth(graph_file, manifold).truth
        self.scale = scale
        self.k_max = max(scale.swept_k_maxes)

        frequencies = tuple(range(self.k_max + 1))  # Plain diffusion maps need frequency 0.
        low_cutoff = max(scale.swept_eigenvectors) if will_be_swept else scale.eigenvectors
        cutoffs = tuple(low_cutoff if k <= LOW_K_MAX else scale.eigenvectors for k in frequencies)
        settings = DiffusionSettings(frequencies=frequencies, eigenvectors=cutoffs, tolerance=0.1)
        self.eigensystem = compute_eigensystem(graph_file.graph, settings, runtime.seed, runtime.map)

    def get_laplacian_spectra(self) -> dict[int, np.ndarray]:
        """Return the smallest eigenvalues of I - S_k, for each frequency k that the figures show."""
        return {k: 1 - self.eigensystem.pairs[k].largest()[:SHOWN_EIGENVALUES] for k in SHOWN_FREQUENCIES}

    def embed(self, method: str, **options: Any) -> Embedding:
        """Embed the nodes by one method. `options` replace the paper's settings, as in `refine_graph`."""
        settings = make_diffusion_settings(
            {"method": method, **options}, k_max=self.k_max, eigenvectors=self.scale.eigenvectors
        )
        return embed(self.eigensystem, settings)

    def measure_accuracy(self, method: str, **options: Any) -> Accuracy:
        """Find the neighbours of the scored nodes among all nodes, and measure their errors."""
        embedding = self.embed(method, **options)
        scored_nodes = np.arange(self.scale.scored_nodes)
        all_nodes = np.arange(embedding.count)
        matches = NeighborLists.empty(scored_nodes, self.scale.neighbors).compare_with(all_nodes, embedding)

        nodes = scored_nodes[:, None]
        distances_deg, true_angles_deg = self.truth.relations(nodes, matches.neighbors)
        if method == "dm":  # Plain diffusion maps give no angles.
            align_errors_deg = None
        else:
            angles_deg = embedding.angles_deg(nodes, matches.neighbors)
            align_errors_deg = np.abs(wrap_deg(angles_deg - true_angles_deg)).ravel()
        return Accuracy(distances_deg.ravel(), align_errors_deg, nodes=len(scored_nodes), missing=0.0)

    def measure_distances(self, method: str, time: float) -> Distances:
        """Measure the true distances and the diffusion distances from node 0 to all nodes."""
        geodesic_deg, _ = self.truth.relations(0, np.arange(self.scale.nodes))
        diffusion = self.embed(method, time=time).distances_from(0)
        return Distances(geodesic_deg, diffusion)


def summarize(accuracies: Accuracy | dict) -> dict:
    """Replace each `Accuracy` by its scores, in dicts that may be nested to any depth."""
    if isinstance(accuracies, Accuracy):
        return accuracies.scores()
    return {name: summarize(value) for name, value in accuracies.items()}


def run_sphere(scale: Scale, folder: Path, runtime: Runtime) -> dict:
    """Repeat the experiments on the sphere (section 5.1 of the paper), and return their numbers.

    The graphs with less noise give the spectra and the distances. Those with more noise compare the methods.
    """
    spectra = {}
    distances = {}
    methods = {}
    single_frequencies = {}
    sweeps = {}
    for keep in (1, 0.4, *scale.noisy_keeps):
        runtime.log(f"Sphere, p = {keep}")
        is_noisy = keep in scale.noisy_keeps
        graph = SolvedGraph("sphere", keep, scale, runtime, will_be_swept=is_noisy)
        if keep == 1:
            draw_distance_maps(graph, folder / "distance_maps.png")
        if keep >= scale.noisy_keeps[0]:
            spectra[f"p = {keep}"] = graph.get_laplacian_spectra()
            distances[keep] = {method: graph.measure_distances(method, SCATTER_TIME) for method in METHODS}
        if is_noisy:
            methods[keep] = compare_methods(graph)
            single_frequencies[keep] = compare_single_frequencies(graph)
            sweeps[keep] = sweep_parameters(graph)

    plots.write_spectra(folder / "spectra.png", spectra)
    draw_distance_scatter(distances, folder / "distance_scatter.png")
    draw_errors(methods, folder / "sphere_errors.png")
    draw_errors(single_frequencies, folder / "single_frequencies.png", with_angles=False)
    draw_sweeps(sweeps, folder / "sweeps.png")

    correlations = {}
    for keep, by_method in distances.items():
        correlations[keep] = {method: both.correlate_near_points() for method, both in by_method.items()}
    return {
        "methods": summarize(methods),
        "single_frequencies": summarize(single_frequencies),
        "sweeps": summarize(sweeps),
        "spectra": spectra,
        f"distance_correlation_within_{RANKED_WITHIN_DEG}_deg": correlations,
    }


def compare_methods(graph: SolvedGraph) -> Accuracies:
    """Measure the accuracy of each method, with the paper's settings."""
    return {method: graph.measure_accuracy(method) for method in METHODS}


def compare_single_frequencies(graph: SolvedGraph) -> Accuracies:
    """Measure the accuracy of some frequencies on their own, and of all the low frequencies together."""
    accuracies = {f"k = {k}": graph.measure_accuracy("mfvdm", frequencies=(k,)) for k in SINGLE_FREQUENCIES}
    accuracies[f"all to {LOW_K_MAX}"] = graph.measure_accuracy("mfvdm", k_max=LOW_K_MAX)
    return accuracies


def sweep_parameters(graph: SolvedGraph) -> dict[str, Accuracies]:
    """Measure the accuracy while the highest frequency k_max, or the number m of eigenvectors, varies."""
    measure = graph.measure_accuracy
    k_maxes = graph.scale.swept_k_maxes
    cutoffs = graph.scale.swept_eigenvectors
    return {
        "MFVDM by k_max": {k_max: measure("mfvdm", k_max=k_max) for k_max in k_maxes},
        f"MFVDM by m, k_max = {LOW_K_MAX}": {
            m: measure("mfvdm", k_max=LOW_K_MAX, eigenvectors=m) for m in cutoffs
        },
        "VDM by m": {m: measure("vdm", eigenvectors=m) for m in cutoffs},
        "DM by m": {m: measure("dm", eigenvectors=m) for m in cutoffs},
    }


def run_torus(scale: Scale, folder: Path, runtime: Runtime) -> dict:
    """Compare the methods on the torus (section 5.1 of the paper), and return their scores."""
    methods = {}
    for keep in scale.noisy_keeps:
        runtime.log(f"Torus, p = {keep}")
        graph = SolvedGraph("torus", keep, scale, runtime)
        methods[keep] = compare_methods(graph)
    draw_errors(methods, folder / "torus_errors.png")
    return summarize(methods)


def run_defaults(scale: Scale, runtime: Runtime) -> dict:
    """Score `mfvdm refine` on the sphere, with its default options and with `--reweight`.

    This part is not in the paper. It scores all nodes, and is repeated with several random graphs.
    """
    easy_keep, hard_keep = scale.noisy_keeps[:2]
    # Each case is a keep and the options of the diffusion.
    cases = [(easy_keep, {"method": method}) for method in METHODS]
    cases.append((hard_keep, {}))
    cases += [(keep, {"reweight_rounds": 8}) for keep in scale.reweighted_keeps]

    scores = {}
    for seed in range(runtime.seed, runtime.seed + scale.seeds):
        for keep, options in cases:
            noisy = synthetic_graph("sphere", scale.nodes, keep, neighbors=scale.input_neighbors, seed=seed)
            refined = refine_graph(noisy, options, runtime)
            accuracies = evaluate_graphs({"refined": refined}, truth=None, runtime=runtime)
            scores_by_seed = scores.setdefault(f"p = {keep}, {options}", {})
            scores_by_seed[f"seed {seed}"] = accuracies["refined"].scores()
    return scores


def run_cryo_em(scale: Scale, folder: Path, runtime: Runtime, map_path: Path) -> dict:
    """Repeat the experiments on projections of a map (section 5.2 of the paper), and return their numbers."""
    spectra = {}
    accuracies = {}
    for snr in (CLEAN_SNR, PAPER_SNR, FAINT_SNR):
        runtime.log(f"Cryo-EM, SNR {snr}")
        image_folder = runtime.scratch_folder() / f"snr_{snr}"
        settings = SimulationSettings(count=scale.images, snr=snr, box=scale.box)
        picks_path = simulate(map_path, image_folder, settings, runtime)
        prepared = prepare(open_particles(picks_path), PrepareOptions(), runtime)
        initial = find_neighbors(prepared, runtime, features="bispectrum")
        if snr != FAINT_SNR:
            for method in ("mfvdm", "sgl"):
                title = f"{method.upper()}, SNR {snr}"
                spectra[title] = compute_image_spectra(prepared, initial, runtime, method)
        if snr != CLEAN_SNR:
            graphs = diffuse_by_each_method(prepared, initial, runtime)
            accuracies[snr] = evaluate_graphs(graphs, image_folder / "particles.star", runtime)

    plots.write_spectra(folder / "cryo_em_spectra.png", spectra)
    draw_errors(accuracies, folder / "cryo_em_errors.png", level_name="SNR")
    return summarize(accuracies) | {"spectra": spectra}


def diffuse_as_in_paper(
    prepared: Prepared, initial: GraphFile, runtime: Runtime, method: str, **options: Any
) -> GraphFile:
    """Diffuse a graph of images once, with the paper's settings for images, unless `options` replace them."""
    paper = {"method": method, "time": 10, "eigenvectors": 10, "input_neighbors": 50, "reweight_rounds": 0}
    if method in ("mfvdm", "sgl"):
        paper["frequencies"] = range(1, LOW_K_MAX + 1)
    if method == "sgl":
        # Its Gaussian weights are larger where the images lie more densely, and this corrects for that.
        paper["density"] = 1
    return refine_particles(prepared, initial, runtime, diffusion=paper | options, rounds=0)


def compute_image_spectra(
    prepared: Prepared, initial: GraphFile, runtime: Runtime, method: str
) -> dict[int, np.ndarray]:
    """Compute the smallest eigenvalues of I - S_k for a graph of images, at each frequency that is shown."""
    options = {"frequencies": SHOWN_FREQUENCIES, "eigenvectors": SHOWN_EIGENVALUES, "tolerance": 0.02}
    diffused = diffuse_as_in_paper(prepared, initial, runtime, method, **options)
    laplacian_eigenvalues = 1 - diffused.extras["spectrum_eigenvalues"]
    return dict(zip(SHOWN_FREQUENCIES, laplacian_eigenvalues, strict=True))


def diffuse_by_each_method(prepared: Prepared, initial: GraphFile, runtime: Runtime) -> dict[str, GraphFile]:
    """Make the graphs of images that are compared, and return them under their names in the figure."""
    diffuse = partial(diffuse_as_in_paper, prepared, initial, runtime)
    graphs = {method.upper(): diffuse(method) for method in (*METHODS, "sgl")}
    graphs["initial"] = initial
    graphs["MFVDM, m = 50, t = 2"] = diffuse("mfvdm", eigenvectors=50, time=2)
    return graphs


def draw_distance_maps(graph: SolvedGraph, path: Path) -> None:
    """Colour the sphere by the squared diffusion distance from node 0, for each method and time."""
    figure, axes = plots.make_panels(len(METHODS), len(MAP_TIMES), width_inches=2.0)
    # The sphere is turned so that node 0 faces the reader, and only its front half is drawn.
    turned_points = graph.truth.points() @ graph.truth.frames[0].T
    x, y, z = turned_points.T
    is_front = z > 0
    for row, method in zip(axes, METHODS, strict=True):
        for panel, time in zip(row, MAP_TIMES, strict=True):
            squared_distances = graph.measure_distances(method, time).diffusion ** 2
            colors = squared_distances[is_front]
            dots = panel.scatter(x[is_front], y[is_front], s=9, c=colors, vmin=0, vmax=2.5, linewidths=0)
            panel.plot(0, 0, "r.")
            panel.set_title(f"{method.upper()}, t = {time}", fontsize=9)
            panel.set(aspect=1)
            panel.set_axis_off()
    figure.colorbar(dots, ax=axes, shrink=0.6, label="squared diffusion distance")
    plots.save(figure, path)


def draw_distance_scatter(distances_by_keep: dict[float, dict[str, Distances]], path: Path) -> None:
    """Plot the diffusion distances against the true ones, with a row for each keep."""
    figure, axes = plots.make_panels(len(distances_by_keep), len(METHODS), sharex=True, sharey=True)
    for row, (keep, by_method) in zip(axes, distances_by_keep.items(), strict=True):
        for panel, (method, distances) in zip(row, by_method.items(), strict=True):
            panel.plot(distances.geodesic_deg, distances.diffusion, ",")
            panel.set_title(f"{method.upper()}, p = {keep}", fontsize=9)
    figure.supxlabel("geodesic distance (degrees)", fontsize=10)
    figure.supylabel(f"diffusion distance, t = {SCATTER_TIME}", fontsize=10)
    plots.save(figure, path)


def draw_errors(
    accuracies_by_level: dict[float, Accuracies],
    path: Path,
    *,
    level_name: str = "p",
    with_angles: bool = True,
) -> None:
    """Draw histograms of the errors, with a column for each level of noise.

    The top row shows the true distances to the neighbours. `with_angles` adds a row for the angles' errors.
    """
    row_count = 2 if with_angles else 1
    figure, axes = plots.make_panels(row_count, len(accuracies_by_level), width_inches=3.0, sharey=True)
    for column, (level, accuracies) in enumerate(accuracies_by_level.items()):
        view_errors_deg = {}
        align_errors_deg = {}
        for name, accuracy in accuracies.items():
            label = name.upper() if name in METHODS else name
            view_errors_deg[label] = accuracy.view_errors_deg
            align_errors_deg[label] = accuracy.align_errors_deg
        plots.draw_histograms(axes[0, column], view_errors_deg, legend=column == 0)
        axes[0, column].set(title=f"{level_name} = {level}", xlabel="distance to neighbour (degrees)")
        if with_angles:
            plots.draw_histograms(axes[1, column], align_errors_deg, legend=False)
            axes[1, column].set(xlabel=plots.ALIGN_LABEL)
    figure.supylabel(plots.SHARE_LABEL, fontsize=10)
    plots.save(figure, path)


def draw_sweeps(sweeps_by_keep: dict[float, dict[str, Accuracies]], path: Path) -> None:
    """Plot the mean distance to the neighbours, with a panel for each sweep and a line for each keep."""
    figure, axes = plots.make_panels(rows=1, columns=4, sharey=True)
    panels = axes[0]
    for keep, sweeps in sweeps_by_keep.items():
        for panel, (title, accuracies) in zip(panels, sweeps.items(), strict=True):
            # As text, the parameter's values are spaced evenly along the axis.
            values = [str(value) for value in accuracies]
            means_deg = [accuracy.scores()["mean_view_deg"] for accuracy in accuracies.values()]
            panel.plot(values, means_deg, ".-", label=f"p = {keep}")
            panel.set_title(title, fontsize=9)
    panels[0].set(ylabel="mean distance (degrees)", ylim=(0, 90))
    panels[-1].legend(fontsize=8, frameon=False)
    plots.save(figure, path)


def shrink_figures(folder: Path) -> None:
    """Rewrite each PNG file in the folder with a small palette, unless it has a palette already."""
    for path in folder.glob("*.png"):
        with Image.open(path) as image:
            if image.mode != "P":
                with_palette = image.convert("RGB").quantize(PALETTE_COLORS, Image.Quantize.FASTOCTREE)
                with_palette.save(path, optimize=True)


PART_NAMES = ("sphere", "torus", "defaults", "cryo_em")
# The mark \b keeps click from joining the example commands into one paragraph.
HELP = __doc__.replace("\n\n    ", "\n\n\b\n    ")


@click.command(help=HELP)
@click.option(
    "-o",
    "--output",
    required=True,
    type=click.Path(file_okay=False, path_type=Path),
    help="Write the figures and the numbers into this folder.",
)
@click.option(
    "--map",
    "map_path",
    type=click.Path(exists=True, path_type=Path),
    default=SAMPLE_MAP,
    help="Project this map in the part cryo_em.  [default: the sample map]",
)
@click.option("--only", multiple=True, type=click.Choice(PART_NAMES), help="Run only this part.")
@click.option("--quick", is_flag=True, help="Use tiny sizes, to check that everything runs.")
@click.option(
    "--seeds",
    type=click.IntRange(1),
    help="Repeat the part defaults with this many seeds.  [default: 3, or 1 with --quick]",
)
@click.option("--threads", type=click.IntRange(1), help="Compute on this many threads.")
def main(
    output: Path, map_path: Path, only: tuple[str, ...], quick: bool, seeds: int | None, threads: int | None
) -> None:
    """Run the chosen parts, and write their numbers and figures."""
    scale = QUICK if quick else Scale()
    if seeds is not None:
        scale = replace(scale, seeds=seeds)
    output.mkdir(parents=True, exist_ok=True)
    with Runtime(threads=threads) as runtime:
        parts = {
            "sphere": partial(run_sphere, scale, output, runtime),
            "torus": partial(run_torus, scale, output, runtime),
            "defaults": partial(run_defaults, scale, runtime),
            "cryo_em": partial(run_cryo_em, scale, output, runtime, map_path),
        }
        for name in only or PART_NAMES:
            with runtime.timed(name):
                numbers = parts[name]()
            path = output / f"{name}.json"
            path.write_text(json.dumps(numbers, indent=1, default=np.ndarray.tolist))
            click.echo(f"{path} ({runtime.timings[-1].cpu_seconds:.0f} CPU seconds)")
    shrink_figures(output)


if __name__ == "__main__":
    main()
