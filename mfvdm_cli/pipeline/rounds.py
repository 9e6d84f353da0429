"""The rounds of `refine`: a graph is diffused, it seeds templates, and the images are matched to them."""

from collections.abc import Callable
from dataclasses import dataclass, fields, replace
from functools import partial

import numpy as np

from mfvdm_cli.diffusion.algorithm import Diffused, diffuse, diffuse_operators
from mfvdm_cli.diffusion.settings import DiffusionSettings
from mfvdm_cli.imaging.spectra import Spectra
from mfvdm_cli.matching.learning import Learner, Learnt
from mfvdm_cli.matching.poses import Matches
from mfvdm_cli.matching.seeding import Seeds, covering_seeds, seed_candidates, without, worths
from mfvdm_cli.pipeline.diffuse import diffusion_extras
from mfvdm_cli.pipeline.image_graph import (
    as_graph,
    as_neighbors,
)
from mfvdm_cli.pipeline.learners import (
    FIRST_SCATTER,
    log_passes,
)
from mfvdm_cli.pipeline.neighbors import first_neighbors
from mfvdm_cli.runtime.context import Runtime
from mfvdm_cli.steerable.graph_laplacian import kernel_frequencies
from mfvdm_cli.steerable.pca import Pca, expand_all, principal_components
from mfvdm_cli.steerable.search import Neighbors

MAX_ROUNDS = 20
_PASSES_PER_ROUND = 6
_MEMORY_SHARE = 0.65  # of the folds: the oldest poses would only hold the templates back
_RESEEDED = 0.15  # share of the given templates, at the least; more would lose what they have gained
_LEAST_SCATTER_PX = 0.3  # lets centres move again that coarse templates left as they were picked
_SEED_NEIGHBORS = 50

Arrays = dict[str, np.ndarray]


def diffuse_images(
    graph: Neighbors,
    spectra: Spectra,
    origins_px: np.ndarray,
    pca: Pca,
    settings: DiffusionSettings,
    runtime: Runtime,
    only: np.ndarray | None = None,
) -> Diffused:
    with runtime.timed("diffusion"):
        if settings.method != "sgl":
            return diffuse(as_graph(graph), settings, runtime.seed, runtime.map, only)
        coefficients = expand_all(pca.basis, spectra, origins_px, runtime.map) - pca.mean
        coefficients *= pca.variances / (1 + pca.variances)
        values = kernel_frequencies(
            coefficients, pca.basis.frequencies, graph, max(settings.frequencies), settings.sigma
        )
        return diffuse_operators(
            graph.rows, graph.mirrored, values, settings, runtime.seed, runtime.map, only
        )


@dataclass(frozen=True)
class Rounds:
    """Rounds on the images that templates are learnt from. Each ends in arrays that a checkpoint holds."""

    learner: Learner
    settings: DiffusionSettings | None  # None: no diffusion
    runtime: Runtime

    def first(self, graph: Neighbors, origins_px: np.ndarray, pca: Pca, given: Matches) -> Arrays:
        """The graph seeds the templates that `given` has no votes for."""
        scatter_px = float(np.std(origins_px - self.learner.picks_px))
        if not given.kinds.any() and scatter_px == 0:  # nobody has looked for the centres yet
            scatter_px = FIRST_SCATTER * pca.basis.box
        band = max(pca.basis.band, self.learner.reach.coarse_band(pca.basis.box))
        learner, extras = self.learner, {}
        rng, worth = np.random.default_rng([self.runtime.seed, 1]), worths(given, learner.count)
        free = worth <= np.quantile(worth, _RESEEDED)  # all that are unused, and the least useful
        numbers, matches = np.flatnonzero(free), without(given, free)
        nodes = seed_candidates(len(given), len(numbers), rng)
        if self.settings is not None:
            settings = replace(self.settings, neighbors=_SEED_NEIGHBORS)
            diffused = diffuse_images(graph, learner.spectra, origins_px, pca, settings, self.runtime, nodes)
            graph, extras = as_neighbors(diffused.graph), diffusion_extras(diffused)
        with self.runtime.timed("matching"):
            seeds = covering_seeds(
                graph, learner.spectra, origins_px, pca, numbers, rng, learner.mapper, nodes
            )
        return extras | self._learn(rng, matches, band, seeds, max(scatter_px, _LEAST_SCATTER_PX))

    def for_misfits(self, matches: Matches, first: int, band: int) -> Arrays:
        """The images from `first` on are compared among themselves, and seed the unused templates."""
        learner, rng = self.learner, np.random.default_rng(self.runtime.seed)
        misfits, origins_px = learner.of(np.arange(first, len(matches))), matches.origins_px[first:]
        with self.runtime.timed("first graph"):
            pca = principal_components(
                learner.full_basis.within(band)[0], misfits.spectra, origins_px, learner.mapper
            )
            graph = first_neighbors(pca, misfits.spectra, origins_px, misfits.copies, self.runtime)
            free = np.flatnonzero(matches.members(learner.count) < 1)[: len(origins_px)]
            seeds = covering_seeds(graph, misfits.spectra, origins_px, pca, free, rng, learner.mapper)
        return self._learn(rng, matches, band, Seeds(seeds.rows + first, seeds.matches), 0)

    def resumed(self, number: int, matches: Matches, band: int) -> Arrays:
        """More passes and no new seeds: those of a new graph lose more than they find."""
        return self._learn(np.random.default_rng([self.runtime.seed, number]), matches, band, None, 0)

    def polished(self, matches: Matches, band: int) -> Arrays:
        with self.runtime.timed("matching"):
            model, rng = self.learner.model(matches, band), np.random.default_rng(self.runtime.seed)
            return _arrays(self.learner.polish(model, matches, rng, _PASSES_PER_ROUND))

    def _learn(
        self, rng: np.random.Generator, matches: Matches, band: int, seeds: Seeds | None, scatter_px: float
    ) -> Arrays:
        with self.runtime.timed("matching"):
            model = self.learner.model(matches, band, seeds)
            return _arrays(
                self.learner.learn(model, matches, rng, _PASSES_PER_ROUND, _MEMORY_SHARE, scatter_px)
            )


def _arrays(learnt: Learnt) -> Arrays:
    arrays = {f"matches_{field.name}": getattr(learnt.matches, field.name) for field in fields(Matches)}
    return arrays | {name: np.array(getattr(learnt, name)) for name in ("band", "evidence", "settled")}


def matches_in(result: Arrays) -> Matches:
    return Matches(*(result[f"matches_{field.name}"] for field in fields(Matches)))


def run_rounds(work: Rounds, first: Callable[[], Arrays], rounds: int | None) -> list[Arrays]:
    """The rounds up to the one to keep. Left to themselves, they stop when held-out evidence stops rising."""
    results: list[Arrays] = []
    for number in range(1, (rounds or MAX_ROUNDS) + 1):
        compute = first
        if results:
            compute = partial(work.resumed, number, matches_in(results[-1]), int(results[-1]["band"]))
        result = work.runtime.checkpoint(f"round{number}", compute)
        log_passes(f"Round {number}", work.learner, result["evidence"], work.runtime)
        if rounds is None and results and result["evidence"][-1] < results[-1]["evidence"][-1]:
            break
        results.append(result)
        if rounds is None and result["settled"]:
            break
    return results
