"""The verdict on each template: a molecule is a bounded, rigid object that held-out picks confirm.

Junk earns templates as any molecule does. So a template is judged by what it shows and by how its members
depart from it, and never by how sure they are of it.
"""

from dataclasses import replace

import numpy as np

from mfvdm_cli.imaging.fourier import unit_rows
from mfvdm_cli.matching.context import Context, Images
from mfvdm_cli.matching.families import FEWEST_MEMBERS, NEIGHBORS, group_by_diffusion, measure_shape_distances
from mfvdm_cli.matching.fit import Fit
from mfvdm_cli.matching.frost import find_frost
from mfvdm_cli.matching.junk import (
    FEATURELESS,
    FROST,
    NOISE,
    OUTLINE_RINGS,
    ROD_OR_EDGE,
    SPECK,
    VARIABLE,
    VERDICTS,
    far_ends,
    shows_filament,
)
from mfvdm_cli.matching.learning import Learner
from mfvdm_cli.matching.mixture import Mixture, template_images
from mfvdm_cli.matching.model import Model
from mfvdm_cli.matching.poses import PARTICLE
from mfvdm_cli.matching.rigidity import has_resized_twin, measure_rigidity
from mfvdm_cli.steerable.clustering import squared_distances

_NOISE_LOG_RATIO = 0.4  # mean over a template's held-out members; templates that noise built stay below it
_ROD_ENDS = 0.55  # of its cross-section in the middle, which a rod keeps at both far ends of the box
# Variation may exceed detail by twice the standard error of their difference. The more picks share one view,
# the more room it gets, since the other views must then share templates, and vary too.
_VARIATION_MARGIN = 0.15
_RARE_VIEW_MARGIN = 0.35
_SAME_VIEW = 0.4  # The squared distance between unit templates, without their rotational averages.
_SAME_MASS = 0.8  # Views of one molecule differ by less, in the rings that the CTF passes.
_LITTLE_DETAIL = 0.15  # Corners and noise give a bare outline up to this much.
# A quantile, and how far a plain template lies below it.
_BEST_TEMPLATES = 0.9
_DETAIL_GAP = 0.1
# A template at twice the least distance counts a twentieth as much.
_LOCALITY = 3
_SPREADING_STEPS = 3
_SPECK_RADIUS = 1 / 3  # of the particle's


def judged(images: Images, fit: Fit, context: Context, source: tuple[Learner, Model] | None = None) -> Fit:
    """`source` is what the fit's mixture was made from, and saves summing the images again."""
    learner, folds = (source[0], source[1].folds) if source else (fit.make_learner(images, context), None)
    matches = fit.training_matches
    to_signal = images.conditioning.to_signal
    members = matches.members(fit.count)
    mixture = fit.mixture
    held = members >= FEWEST_MEMBERS
    log_ratios = (matches.votes * matches.log_ratios[:, None]).ravel()
    with context.timed("judging"):
        ends = far_ends(learner.average_members(matches, images.basis(images.box, OUTLINE_RINGS)))
        filament = images.helical or shows_filament(ends, members)
        distances = measure_shape_distances(mixture) + 4 * ~held
        neighbors = np.argsort(distances, axis=1, kind="stable")[:, :NEIGHBORS]
        detail, variation = measure_rigidity(learner, mixture, matches, neighbors, folds)
        surplus = detail - np.maximum(variation, 0)
        trust = members * np.maximum(surplus, 0.01) ** 2 + 1e-12
        masses = _masses(mixture, trust)
        is_foreign = (masses < _SAME_MASS) | (masses > 1 / _SAME_MASS)
        # Where no template shows detail, its lack cannot tell a blob from a smooth molecule.
        best = np.quantile(detail, _BEST_TEMPLATES, weights=members + 1e-6, method="inverted_cdf")
        little = min(_LITTLE_DETAIL, best - _DETAIL_GAP)
        # Frost comes in every size, and so would be the twin of any round molecule.
        is_frost = find_frost(learner, mixture, matches, to_signal)
        twinned = has_resized_twin(mixture, to_signal, fit.radius_px, members * (held & ~is_frost))
        margins = _VARIATION_MARGIN + _RARE_VIEW_MARGIN * _commonest_share(mixture, trust) * ~is_foreign
        # What has under half of the molecule's mass may be a part of it, and must show more than it varies.
        margins = np.maximum(margins * np.clip(2 * masses / _SAME_MASS - 1, -1, 1), -little)
        tests = {
            NOISE: np.bincount(matches.templates.ravel(), log_ratios, fit.count)
            < _NOISE_LOG_RATIO * (members + 1e-6),
            ROD_OR_EDGE: (ends > _ROD_ENDS) & (detail < best - _DETAIL_GAP) & (not filament),
            FROST: is_frost,
            VARIABLE: variation > detail + margins,
            FEATURELESS: (detail < little) & twinned,
            SPECK: _find_specks(template_images(mixture, to_signal), masses, fit.radius_px) & (not filament),
        }
    verdicts = np.select(list(tests.values()), list(tests), PARTICLE).astype(np.int8)
    if not filament:
        passed = held & np.isin(verdicts, [PARTICLE, ROD_OR_EDGE])
        verdicts[_find_rod_groups(ends, members, distances, passed)] = ROD_OR_EDGE
    verdicts = _spread(verdicts, distances, is_foreign & (surplus < little))
    return replace(fit, verdicts=verdicts, filament=filament)


def _masses(mixture: Mixture, trust: np.ndarray) -> np.ndarray:
    """(M,) what each rotational average holds, against those of the most (M,) `trust`."""
    profiles = mixture.templates[:, mixture.basis.frequencies == 0].real
    usual = np.average(profiles, 0, trust)
    return profiles @ usual / (usual @ usual + 1e-12)


def _commonest_share(mixture: Mixture, trust: np.ndarray) -> float:
    """Of the (M,) `trust`, the most that lies in one view."""
    frequencies = mixture.basis.frequencies
    distances = squared_distances(unit_rows(mixture.templates * (frequencies > 0)), frequencies, mirrors=True)
    return float(((distances < _SAME_VIEW) @ trust).max() / trust.sum())


def _find_rod_groups(
    ends: np.ndarray, members: np.ndarray, distances: np.ndarray, passed: np.ndarray
) -> np.ndarray:
    """Those of the (M,) `passed` templates in whose group most members cross the box.

    Alone, a rod's tip would pass for bounded, and a molecule's longest form for a rod with detail.
    """
    rows = np.flatnonzero(passed)
    groups = group_by_diffusion(distances[np.ix_(rows, rows)])
    majorities = np.bincount(groups, members[rows] * np.sign(ends[rows] - _ROD_ENDS))
    return rows[majorities[groups] > 0]


def _spread(verdicts: np.ndarray, distances: np.ndarray, unproven: np.ndarray) -> np.ndarray:
    """Noise lets a few templates of junk pass every test. So the (M,) `unproven` follow their like."""
    if len(verdicts) > 2:
        weights = np.exp(-_LOCALITY * distances / (distances.min(axis=1, keepdims=True) + 0.02))
        for _ in range(_SPREADING_STEPS):
            votes = (
                weights
                @ np.eye(len(VERDICTS))[verdicts]
                * np.isin(np.arange(len(VERDICTS)), [PARTICLE, VARIABLE, FEATURELESS])
            )
            verdicts = np.where(unproven & (verdicts == PARTICLE), votes.argmax(axis=1), verdicts).astype(
                np.int8
            )
    return verdicts


def _find_specks(templates: np.ndarray, masses: np.ndarray, radius_px: float) -> np.ndarray:
    """(M,) which of (M, box, box) projections are too dense for protein of so small a size.

    The molecule seen end-on can have twice its usual peak, but what has little of its mass cannot.
    """
    peaks = np.abs(templates).max(axis=(1, 2))
    areas_px = np.count_nonzero(np.abs(templates) > peaks[:, None, None] / 2, axis=(1, 2))
    is_dense = peaks > (1 + masses.clip(0, 1)) * np.median(peaks)
    return is_dense & (areas_px < np.pi * (_SPECK_RADIUS * radius_px) ** 2)
