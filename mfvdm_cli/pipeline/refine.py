"""Refining a graph with its images: diffusion, templates from its neighbourhoods, matching, and again."""

from collections.abc import Mapping
from dataclasses import asdict, dataclass, fields, replace
from functools import partial
from typing import Any

import numpy as np

from mfvdm_cli.diffusion.algorithm import Diffused, diffuse, diffuse_operators
from mfvdm_cli.diffusion.settings import DiffusionSettings
from mfvdm_cli.errors import OptionError
from mfvdm_cli.files.graphs.graph_file import GraphFile
from mfvdm_cli.imaging.spectra import Spectra, spread_rows
from mfvdm_cli.matching.junk import particle_scores
from mfvdm_cli.matching.learning import Learner, Model, match_new, template_count
from mfvdm_cli.matching.mixture import Matches
from mfvdm_cli.matching.posterior import estimate_distance, view_map
from mfvdm_cli.pipeline.diffuse import check_usable, diffusion_extras, diffusion_settings
from mfvdm_cli.pipeline.image_graph import (
    as_graph,
    as_neighbors,
    for_every_particle,
    graph_file_of,
    usable_part,
)
from mfvdm_cli.pipeline.neighbors import first_neighbors, principal_components
from mfvdm_cli.pipeline.prepare import Prepared
from mfvdm_cli.runtime.context import Runtime
from mfvdm_cli.steerable.graph_laplacian import kernel_frequencies
from mfvdm_cli.steerable.pca import Pca, expand_all
from mfvdm_cli.steerable.search import Neighbors, nearest
from mfvdm_cli.steerable.shortlist import shortlists

MAX_ROUNDS = 20
LEARNING_IMAGES = 16_000  # more would hardly sharpen the templates; the rest are matched to them
_AUTOMATIC_ROUNDS = 3
_UNSETTLED_GAIN = 0.2  # of evidence in a round, over a typical fit: better seeds may do better still
_SHORTLIST = 1000

Arrays = dict[str, np.ndarray]


def image_diffusion(options: Mapping[str, Any] | None, count: int) -> DiffusionSettings:
    """The user's settings, over defaults for `count` images: small sets get a sparser graph."""
    return diffusion_settings(
        options,
        k_max=8,
        eigenvectors=int(np.clip(count / 10, 4, 40)),
        time=2.0,
        input_neighbors=int(np.clip(count / 60, 10, 50)),
        tolerance=0.2,
    )


def _diffuse(
    graph: Neighbors,
    spectra: Spectra,
    origins_px: np.ndarray,
    pca: Pca,
    settings: DiffusionSettings,
    runtime: Runtime,
) -> Diffused:
    with runtime.timed("diffusion"):
        if settings.method != "sgl":
            return diffuse(as_graph(graph), settings, runtime.seed, runtime.map)
        coefficients = expand_all(pca.basis, spectra, origins_px, runtime.map) - pca.mean
        coefficients *= pca.variances / (1 + pca.variances)
        values = kernel_frequencies(
            coefficients, pca.basis.frequencies, graph, max(settings.frequencies), settings.sigma
        )
        return diffuse_operators(graph.rows, graph.mirrored, values, settings, runtime.seed, runtime.map)


def _matched_graph(
    model: Model, spectra: Spectra, matches: Matches, count: int, runtime: Runtime
) -> Neighbors:
    with runtime.timed("new graph"):
        score = estimate_distance(model.mixture(), spectra, matches, runtime.map)
        return nearest(score, count, runtime.map, shortlists(score, max(_SHORTLIST, 10 * count), runtime.map))


@dataclass(frozen=True)
class _Rounds:
    """Rounds on the images that templates are learnt from. Each ends in arrays that a checkpoint holds."""

    learner: Learner
    pca: Pca
    settings: DiffusionSettings | None  # None: no diffusion
    runtime: Runtime

    def first(self, graph: Neighbors | None, origins_px: np.ndarray) -> Arrays:
        if graph is None:
            with self.runtime.timed("first graph"):
                graph = first_neighbors(self.pca, self.learner.spectra, origins_px, self.runtime)
        return self._run(0, graph, origins_px)

    def next(self, number: int, last: Arrays) -> Arrays:
        matches = _matches_in(last)
        graph = _matched_graph(self.model(last), self.learner.spectra, matches, 50, self.runtime)
        return self._run(number, graph, matches.origins_px)

    def model(self, result: Arrays) -> Model:
        with self.runtime.timed("matching"):
            return self.learner.model(_matches_in(result), int(result["band"]))

    def _run(self, number: int, graph: Neighbors, origins_px: np.ndarray) -> Arrays:
        extras: Arrays = {}
        if self.settings is not None:
            settings = replace(self.settings, neighbors=50)
            diffused = _diffuse(graph, self.learner.spectra, origins_px, self.pca, settings, self.runtime)
            graph, extras = as_neighbors(diffused.graph), diffusion_extras(diffused)
        with self.runtime.timed("matching"):
            rng = np.random.default_rng([self.runtime.seed, number])
            learnt = self.learner.learn(self.learner.seeded(graph, origins_px, self.pca, rng), origins_px)
        matches = {f"matches_{field.name}": getattr(learnt.matches, field.name) for field in fields(Matches)}
        return extras | matches | {"band": np.array(learnt.band), "evidence": learnt.evidence}


def _matches_in(result: Arrays) -> Matches:
    return Matches(*(result[f"matches_{field.name}"] for field in fields(Matches)))


def _run_rounds(
    work: _Rounds, graph: Neighbors | None, origins_px: np.ndarray, rounds: int | None
) -> list[Arrays]:
    """The rounds up to the one to keep. Left to themselves, they stop when held-out evidence stops rising."""
    results: list[Arrays] = []
    worthwhile = _UNSETTLED_GAIN * min(len(origins_px) / 3000, 1)  # rounds on a small set cost little
    for number in range(rounds or _AUTOMATIC_ROUNDS):
        compute = (
            partial(work.next, number, results[-1]) if results else partial(work.first, graph, origins_px)
        )
        result = work.runtime.checkpoint(f"round{number + 1}", compute)
        evidence = result["evidence"]
        passes = ", ".join(f"{value:.1f}" for value in evidence)
        work.runtime.log(f"Round {number + 1}: {work.learner.count} templates, evidence by pass {passes}")
        if rounds is None and results and evidence[-1] < results[-1]["evidence"][-1]:
            break
        results.append(result)
        if rounds is None and evidence[-1] - evidence[0] < worthwhile * _matches_in(result).typical_fit:
            break
        worthwhile /= 2  # a set that needs another round is a hard one, whose rare views settle last
    return results


def refine_particles(
    prepared: Prepared,
    initial: GraphFile,
    runtime: Runtime,
    *,
    diffusion: Mapping[str, Any] | None = None,
    rounds: int | None = None,
    skip_diffusion: bool = False,
) -> GraphFile:
    """Better neighbours, angles and origins, and a score for each particle.

    `diffusion` holds options as for `diffusion_settings`. With `rounds` 0 the graph is diffused once and the
    images are not matched again, which is the paper's method; so it is by default if there are no angles.
    """
    check_refine_options(diffusion, rounds, skip_diffusion)
    graph, origins_px, radius_px = usable_part(prepared, initial)
    spectra, n = prepared.spectra, len(prepared.rows)
    core = spread_rows(n, LEARNING_IMAGES)
    settings = image_diffusion(diffusion, len(core))
    check_usable(initial, settings, runtime)
    record = initial.settings | {
        "diffusion": None if skip_diffusion else asdict(settings),
        "seed": runtime.seed,
    }
    with runtime.timed("matching"):
        basis = prepared.basis(radius_px)
        pca = principal_components(basis.within(prepared.box // 4)[0], spectra, origins_px, runtime)
    if rounds == 0 or (rounds is None and not settings.gives_angles):
        diffused = _diffuse(graph, spectra, origins_px, pca, settings, runtime)
        extras = diffusion_extras(diffused) | {
            "consistency": for_every_particle(prepared, diffused.consistency)
        }
        return graph_file_of(
            prepared, as_neighbors(diffused.graph), origins_px, record | {"rounds": 0}, None, extras
        )

    picks_px = prepared.picks_px
    learner = Learner(
        spectra[core],
        picks_px[core],
        basis,
        template_count(len(core), pca),
        prepared.max_shift_px,
        runtime.map,
    )
    work = _Rounds(learner, pca, None if skip_diffusion else settings, runtime)
    results = _run_rounds(work, graph if len(core) == n else None, origins_px[core], rounds)
    model, matches = work.model(results[-1]), _matches_in(results[-1])
    if len(core) < n:
        with runtime.timed("matching"):
            everyone = match_new(
                model.mixture(), spectra, origins_px, picks_px, prepared.max_shift_px, runtime.map
            )
            everyone.assign(core, matches)
            matches = everyone

    extras = {key: value for key, value in results[0].items() if key.startswith("spectrum_")}
    consistency = np.full(n, np.nan, np.float32)
    consistency[core] = results[0].get("consistency", np.nan)
    extras["view_map"] = for_every_particle(prepared, view_map(model.mixture(), matches))
    extras["fits"] = for_every_particle(prepared, matches.fits)
    extras["consistency"] = for_every_particle(prepared, consistency)
    graph = _matched_graph(model, spectra, matches, settings.neighbors, runtime)
    scores = particle_scores(spectra, matches, radius_px, consistency)
    return graph_file_of(
        prepared, graph, matches.origins_px, record | {"rounds": len(results)}, scores, extras
    )


def check_refine_options(
    diffusion: Mapping[str, Any] | None, rounds: int | None, skip_diffusion: bool
) -> None:
    if not image_diffusion(diffusion, LEARNING_IMAGES).gives_angles and rounds:
        raise OptionError("Plain diffusion maps give no angles to match with; leave out --rounds.")
    if rounds is not None and not 0 <= rounds <= MAX_ROUNDS:
        raise OptionError(f"--rounds is {rounds}; give a value from 0 to {MAX_ROUNDS}.")
    if rounds == 0 and skip_diffusion:
        raise OptionError("--rounds 0 with --skip-diffusion leaves nothing to do; leave one out.")
