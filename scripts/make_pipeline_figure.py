#!/usr/bin/env python3
"""Draw the picture of docs/paper_pipeline.md, from the files that the page's commands have written.

FOLDER is the folder that holds those files. The script also prints how well the noisy images and their
averages correlate with the true projections, which `mfvdm evaluate` does not measure.
"""

from pathlib import Path

import click
import mrcfile
import numpy as np
from matplotlib.figure import Figure, SubFigure
from PIL import Image

from mfvdm_cli.files.formats.mrc import read_map
from mfvdm_cli.files.graphs.graph_file import read_graph
from mfvdm_cli.files.graphs.truth_file import read_truth
from mfvdm_cli.pipeline.evaluate import evaluate_graphs
from mfvdm_cli.report import plots
from mfvdm_cli.runtime.context import Runtime
from mfvdm_cli.simulation.accuracy import Accuracy
from mfvdm_cli.volume.projection import make_projector

SAMPLE_MAP = Path(__file__).resolve().parent.parent / "sample_data" / "molecule.mrc"
# These are the page's files within FOLDER. The stacks and graphs are listed by their labels in the picture.
TRUTH = "images/particles.star"
STACKS = {
    "noisy image": "images/particles.mrcs",
    "average, first graph": "first_averages/denoised.mrcs",
    "average, diffused graph": "averages/denoised.mrcs",
    "average, fitted graph": "fitted_averages/denoised.mrcs",
}
GRAPHS = {"first graph": "first.npz", "diffused graph": "diffused.npz", "fitted graph": "fitted.npz"}

# The simulated images come in random order, so the first of them are a fair sample.
MEASURED_IMAGES = 1000
SHOWN_IMAGES = 8
# The molecule lies within this radius, in widths of the box. The correlations leave out the noise beyond it.
DISC_RADIUS = 0.4
# With a palette of so many colours, the picture is small enough to keep with the docs.
PALETTE_COLORS = 128


def project_true_views(folder: Path) -> np.ndarray:
    """Compute the (n, box, box) projections of the sample map, in the true poses of the measured images."""
    frames = read_truth(folder / TRUTH).truth.frames[:MEASURED_IMAGES]
    volume, _ = read_map(SAMPLE_MAP)
    with mrcfile.mmap(folder / STACKS["noisy image"]) as stack:
        box = stack.data.shape[-1]
    return make_projector(volume, box).images(frames)


def read_measured_images(path: Path) -> np.ndarray:
    """Read the first images of a stack, as (n, box, box)."""
    with mrcfile.mmap(path) as stack:
        return np.array(stack.data[:MEASURED_IMAGES])


def correlate(images: np.ndarray, projections: np.ndarray) -> np.ndarray:
    """Compute the (n,) correlations of (n, box, box) images with their true projections, within the disc."""
    box = images.shape[-1]
    y, x = np.indices((box, box)) - box // 2
    is_in_disc = np.hypot(x, y) <= DISC_RADIUS * box
    correlations = []
    for image, projection in zip(images, projections, strict=True):
        correlations.append(np.corrcoef(image[is_in_disc], projection[is_in_disc])[0, 1])
    return np.array(correlations)


def draw_images(figure: SubFigure, stacks: dict[str, np.ndarray]) -> None:
    """Draw a row for each stack, with the same particles in every row."""
    axes = figure.subplots(len(stacks), SHOWN_IMAGES)
    for row, (label, images) in zip(axes, stacks.items(), strict=True):
        for panel, image in zip(row, images[:SHOWN_IMAGES], strict=True):
            panel.imshow(image, cmap="gray", interpolation="nearest")
            panel.set(xticks=[], yticks=[])
        row[0].set_ylabel(label.replace(", ", ",\n"), fontsize=9, rotation=0, ha="right", va="center")


def draw_errors(figure: SubFigure, accuracies: dict[str, Accuracy]) -> None:
    """Draw the histograms of the graphs' view errors, and beside them those of their alignment errors."""
    view_panel, align_panel = figure.subplots(1, 2, sharey=True)
    view_errors_deg = {label: accuracy.view_errors_deg for label, accuracy in accuracies.items()}
    align_errors_deg = {label: accuracy.align_errors_deg for label, accuracy in accuracies.items()}
    plots.draw_histograms(view_panel, view_errors_deg)
    plots.draw_histograms(align_panel, align_errors_deg, legend=False)
    view_panel.set(xlabel="view error (degrees)", ylabel=plots.SHARE_LABEL)
    align_panel.set(xlabel=plots.ALIGN_LABEL)
    for panel in (view_panel, align_panel):
        panel.spines[["top", "right"]].set_visible(False)


def write_picture(path: Path, stacks: dict[str, np.ndarray], accuracies: dict[str, Accuracy]) -> None:
    """Write a PNG file with the images at the top, and the errors of the graphs below them."""
    figure = Figure(figsize=(9.4, 7.6), dpi=100, layout="constrained")
    top, bottom = figure.subfigures(2, 1, height_ratios=(5.2, 2.4))
    draw_images(top, stacks)
    draw_errors(bottom, accuracies)
    plots.save(figure, path)
    with Image.open(path) as picture:
        with_palette = picture.convert("RGB").quantize(PALETTE_COLORS, Image.Quantize.MAXCOVERAGE)
    with_palette.save(path, optimize=True)


@click.command(help=__doc__)
@click.argument("folder", type=click.Path(exists=True, file_okay=False, path_type=Path))
@click.option(
    "-o", "--output", required=True, type=click.Path(dir_okay=False, path_type=Path), help="The PNG file."
)
def main(folder: Path, output: Path) -> None:
    """Print the correlations, and write the picture."""
    projections = project_true_views(folder)
    stacks = {label: read_measured_images(folder / name) for label, name in STACKS.items()}
    for label, images in stacks.items():
        correlations = correlate(images, projections)
        click.echo(
            f"{label}: mean correlation {correlations.mean():.3f}, median {np.median(correlations):.3f}, "
            f"1st percentile {np.percentile(correlations, 1):.3f}"
        )

    graphs = {label: read_graph(folder / name) for label, name in GRAPHS.items()}
    with Runtime(quiet=True) as runtime:
        accuracies = evaluate_graphs(graphs, folder / TRUTH, runtime)
    write_picture(output, {"true projection": projections} | stacks, accuracies)


if __name__ == "__main__":
    main()
