"""Fitting the verdict's networks to measured specimens, with scikit-learn.

The specimens are divided into folds, and each network of an ensemble leaves one fold out. Its predictions for
that fold are what the next round and the later networks learn from. So these see inputs as uncertain as those
of a specimen that is new, and the same predictions give an honest score.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from sklearn.neural_network import MLPClassifier

from mfvdm_cli.matching.families import find_groups
from mfvdm_cli.matching.poses import Matches
from mfvdm_cli.matching.verdict.deciding import CATEGORIES, describe_set, describe_templates, make_assessment
from mfvdm_cli.matching.verdict.molecules import describe_difference, gather_groups
from mfvdm_cli.matching.verdict.networks import Ensemble, Inputs, Layer, Networks
from mfvdm_cli.matching.verdict.picks import describe_picks
from mfvdm_cli.matching.verdict.table import Assessment, Measures

FOLDS = 8
_ROUNDS = 2
# So many picks of each specimen are learnt from, at the most.
_PICKS_PER_SPECIMEN = 600
# A set is taken to hold a molecule if so many of its picks, or else half of them, are molecules in templates
# that have more molecules than junk. Molecules that are lost among junk cannot be offered to the user.
_FEWEST_MOLECULES = 20


class Specimen(NamedTuple):
    """A specimen that has been fitted and measured, with the truth about its n picks."""

    measures: Measures
    matches: Matches
    shifts_in_radii: np.ndarray  # (n,)
    categories: np.ndarray  # (n,) indices into `CATEGORIES`, where 0 is a molecule.
    species: np.ndarray  # (n,) the number of each pick's molecule, from 1. It means nothing for junk.


class Settings(NamedTuple):
    """How one ensemble is fitted."""

    hidden_sizes: tuple[int, ...]
    epochs: int
    # Noise of this many standard deviations is added to the inputs. Without it, the networks would recognise
    # each training specimen, and would lean on differences too fine to hold for experimental images.
    input_noise: float
    weight_decay: float
    batch_size: int


class Examples(NamedTuple):
    """The rows that one specimen gives to an ensemble."""

    inputs: Inputs
    weights: np.ndarray  # (rows, K) how much each row counts as an example of each category.


TEMPLATE_SETTINGS = Settings((48,), epochs=14, input_noise=0.35, weight_decay=1.2, batch_size=256)
PRESENCE_SETTINGS = Settings((12,), epochs=120, input_noise=0.15, weight_decay=0.03, batch_size=32)
MOLECULE_SETTINGS = Settings((16,), epochs=60, input_noise=0.35, weight_decay=0.1, batch_size=64)
PICK_SETTINGS = Settings((32, 16), epochs=6, input_noise=0.08, weight_decay=0.01, batch_size=512)


def fit_networks(specimens: Sequence[Specimen]) -> tuple[Networks, list[np.ndarray]]:
    """Fit all networks. Also returns the log odds of each specimen's picks, as held out."""
    rng = np.random.default_rng(0)
    template_weights = [_weigh_template_examples(specimen) for specimen in specimens]
    rounds = []
    log_odds: list = [None] * len(specimens)
    for _ in range(_ROUNDS):
        examples = [
            Examples(describe_templates(specimen.measures, earlier), weights)
            for specimen, earlier, weights in zip(specimens, log_odds, template_weights, strict=True)
        ]
        rounds.append(fit_ensemble(examples, TEMPLATE_SETTINGS, rng))
        log_odds = _predict_held_out(rounds[-1], [one.inputs for one in examples])

    examples = [
        Examples(describe_set(specimen.measures, own), _convert_to_weights([_holds_molecule(specimen)]))
        for specimen, own in zip(specimens, log_odds, strict=True)
    ]
    presence = fit_ensemble(examples, PRESENCE_SETTINGS, rng)
    presence_log_odds = _predict_held_out(presence, [one.inputs for one in examples])

    pick_inputs = []
    family_examples = []
    examples = []
    for specimen, own, cap in zip(specimens, log_odds, presence_log_odds, strict=True):
        assessment = make_assessment(specimen.measures, own, float(cap[0]))
        family_examples += _list_family_examples(specimen, assessment)
        pick_inputs.append(describe_picks(specimen.matches, specimen.shifts_in_radii, assessment))
        rows = rng.permutation(len(specimen.matches))[:_PICKS_PER_SPECIMEN]
        inputs = describe_picks(specimen.matches[rows], specimen.shifts_in_radii[rows], assessment)
        examples.append(Examples(inputs, _convert_to_weights(specimen.categories[rows] == 0)))
    picks = fit_ensemble(examples, PICK_SETTINGS, rng)
    pick_log_odds = list(map(np.minimum, _predict_held_out(picks, pick_inputs), presence_log_odds))
    molecules = fit_ensemble(family_examples, MOLECULE_SETTINGS, rng)
    return Networks(rounds, presence, picks, molecules), pick_log_odds


def fit_ensemble(examples: Sequence[Examples], settings: Settings, rng: np.random.Generator) -> Ensemble:
    """Fit a network for each fold, to the other folds' specimens. Specimen i is in fold i mod FOLDS."""
    names = tuple(examples[0].inputs)
    values = np.column_stack(
        [
            np.concatenate([np.broadcast_to(one.inputs[name], len(one.weights)) for one in examples])
            for name in names
        ]
    ).astype(np.float32)
    weights = np.concatenate([one.weights for one in examples])
    folds = np.repeat(np.arange(len(examples)) % FOLDS, [len(one.weights) for one in examples])
    ensemble = Ensemble(names, values.mean(axis=0), values.std(axis=0) + np.float32(1e-3), layers=())
    scores = ensemble.standardise(dict(zip(names, values.T, strict=True)))

    networks = [
        _fit_network(scores[folds != fold], weights[folds != fold], settings, rng) for fold in range(FOLDS)
    ]
    layers = []
    for same_layers in zip(*networks, strict=True):
        layers.append(
            Layer(
                np.stack([one.weights for one in same_layers]), np.stack([one.biases for one in same_layers])
            )
        )
    return replace(ensemble, layers=tuple(layers))


def _fit_network(
    scores: np.ndarray, weights: np.ndarray, settings: Settings, rng: np.random.Generator
) -> list[Layer]:
    """Fit one perceptron to (n, F) standard scores, whose rows have (n, K) weights for the categories."""
    category_count = weights.shape[1]
    classifier = MLPClassifier(
        settings.hidden_sizes,
        alpha=settings.weight_decay,
        batch_size=min(settings.batch_size, len(scores)),
        learning_rate_init=0.002,
        random_state=int(rng.integers(2**31)),
    )
    # Each epoch draws its pairs of a row and a category afresh, by their weights.
    chances = weights.ravel() / weights.sum()
    late_parameters = []
    for epoch in range(settings.epochs):
        rows, categories = np.divmod(rng.choice(len(chances), len(scores), p=chances), category_count)
        noise = settings.input_noise * rng.standard_normal(scores.shape, np.float32)
        classifier.partial_fit(scores[rows] + noise, categories, classes=np.arange(category_count))
        if epoch >= settings.epochs // 2:
            late_parameters.append([array.copy() for array in classifier.coefs_ + classifier.intercepts_])

    # The mean over the later epochs is free of the jitter of single steps.
    parameters = [np.mean(arrays, axis=0) for arrays in zip(*late_parameters, strict=True)]
    layer_count = len(classifier.coefs_)
    layers = list(map(Layer, parameters[:layer_count], parameters[layer_count:]))
    if category_count == 2:
        # For two categories, scikit-learn has only the output of the second. That of the first is then 0.
        last = layers[-1]
        layers[-1] = Layer(np.pad(last.weights, ((0, 0), (1, 0))), np.pad(last.biases, (1, 0)))
    return layers


def _predict_held_out(ensemble: Ensemble, inputs: Sequence[Inputs]) -> list[np.ndarray]:
    """Return the log odds for each specimen's inputs, from the one network that left its fold out."""
    log_odds = []
    for number, own_inputs in enumerate(inputs):
        fold = slice(number % FOLDS, number % FOLDS + 1)
        layers = tuple(Layer(layer.weights[fold], layer.biases[fold]) for layer in ensemble.layers)
        log_odds.append(replace(ensemble, layers=layers).predict_log_odds(own_inputs))
    return log_odds


def _weigh_template_examples(specimen: Specimen) -> np.ndarray:
    """Return the (M, K) weights of a specimen's templates as examples of the categories of their members.

    A large specimen counts for more than a small one, but not in proportion, since it is still one specimen.
    """
    members = _count_members(specimen)
    return members / members.sum() * min(len(specimen.matches), 2000) ** 0.5


def _count_members(specimen: Specimen) -> np.ndarray:
    """Count the members of each template in each category, as (M, K)."""
    matches = specimen.matches
    count = len(specimen.measures.members)
    cells = matches.templates.astype(int) * len(CATEGORIES) + specimen.categories[:, None]
    # The floor gives examples to the templates of pure noise, which have no members to speak of.
    votes = matches.votes + 0.02 * matches.weights
    return np.bincount(cells.ravel(), votes.ravel(), count * len(CATEGORIES)).reshape(count, -1)


def _list_family_examples(specimen: Specimen, assessment: Assessment) -> list[Examples]:
    """Gather a specimen's groups into families by the truth, and return each decision as an example.

    The list has one entry for the specimen, or none if there was nothing to decide.
    """
    members = specimen.measures.members
    is_kept = assessment.log_odds >= assessment.border_log_odds
    groups = find_groups(specimen.measures.pairs["shape_distance"], members * is_kept)
    species = np.where(specimen.categories == 0, specimen.species, 0)
    decisions = []

    def count_species(is_inside: np.ndarray) -> np.ndarray:
        votes = np.sum(specimen.matches.votes * is_inside[specimen.matches.templates], axis=1)
        return np.bincount(species, votes, minlength=2)

    def judge(is_in_group: np.ndarray, is_in_family: np.ndarray) -> float:
        counts = count_species(is_in_group)
        family_species = 1 + count_species(is_in_family)[1:].argmax()
        # A group that is mostly junk is no molecule of its own.
        is_other = counts.argmax() not in (0, family_species)
        weights = _convert_to_weights([is_other])[0] * np.sqrt(min(counts.sum(), 200))
        decisions.append((describe_difference(is_in_group, is_in_family, assessment), weights))
        # Of the families that are no other molecule, the group joins the one whose molecule it has most of.
        return np.inf if is_other else -10 - counts[family_species]

    gather_groups(groups, assessment, judge)
    if not decisions:
        return []
    inputs = {name: np.array([one[name] for one, _ in decisions]) for name in decisions[0][0]}
    return [Examples(inputs, np.array([weights for _, weights in decisions]))]


def _holds_molecule(specimen: Specimen) -> bool:
    members = _count_members(specimen)
    molecules = members[:, 0]
    found_count = molecules @ (molecules > members.sum(axis=1) / 2)
    return bool(found_count >= min(_FEWEST_MOLECULES, len(specimen.matches) / 2))


def _convert_to_weights(is_molecule: Sequence[bool] | np.ndarray) -> np.ndarray:
    return np.column_stack([is_molecule, np.logical_not(is_molecule)]).astype(float)
