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

from mfvdm_cli.matching.poses import Matches
from mfvdm_cli.matching.verdict.deciding import CATEGORIES, describe_set, describe_templates, make_assessment
from mfvdm_cli.matching.verdict.networks import Ensemble, Inputs, Layer, Networks
from mfvdm_cli.matching.verdict.picks import compare_picks, describe_picks
from mfvdm_cli.matching.verdict.table import Assessment, Measures

FOLDS = 8
_ROUNDS = 2
# A second molecule is often lighter than the first, and so looks like its fragments. Its picks count this
# many times for the templates, because a lost species is worse than some junk.
_LESSER_MOLECULE_WEIGHT = 5
# So many picks of each specimen are learnt from, at the most.
_PICKS_PER_SPECIMEN = 600
# A set is taken to hold a molecule if so many of its picks, or else half of them, are molecules in templates
# that have more molecules than junk. Molecules that are lost among junk cannot be offered to the user.
_FEWEST_MOLECULES = 20


class Specimen(NamedTuple):
    """A specimen that has been fitted and measured, with the truth about its n picks."""

    measures: Measures
    matches: Matches
    pick_measures: np.ndarray  # (n, 8)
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


TEMPLATE_SETTINGS = Settings((48,), epochs=14, input_noise=0.35, weight_decay=0.8, batch_size=256)
PRESENCE_SETTINGS = Settings((12,), epochs=120, input_noise=0.15, weight_decay=0.03, batch_size=32)
PICK_SETTINGS = Settings((32, 16), epochs=4, input_noise=0.2, weight_decay=0.25, batch_size=512)


def fit_networks(specimens: Sequence[Specimen]) -> tuple[Networks, list[np.ndarray]]:
    """Fit all networks. Also returns the log odds of each specimen's picks, as held out."""
    rng = np.random.default_rng(0)
    rounds, presence, assessments = fit_template_networks(specimens, rng)
    picks, pick_log_odds = fit_pick_networks(specimens, assessments, rng)
    return Networks(rounds, presence, picks), pick_log_odds


def fit_template_networks(
    specimens: Sequence[Specimen], rng: np.random.Generator
) -> tuple[list[Ensemble], Ensemble, list[Assessment]]:
    """Fit the networks that judge the templates and the set. Also returns their held-out assessments."""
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
    assessments = [
        make_assessment(specimen.measures, own, float(of_set[0]))
        for specimen, own, of_set in zip(specimens, log_odds, presence_log_odds, strict=True)
    ]
    return rounds, presence, assessments


def fit_pick_networks(
    specimens: Sequence[Specimen], assessments: Sequence[Assessment], rng: np.random.Generator
) -> tuple[Ensemble, list[np.ndarray]]:
    """Fit the networks that judge the picks. Also returns the held-out log odds of each specimen's picks."""
    pick_inputs = []
    examples = []
    for specimen, assessment in zip(specimens, assessments, strict=True):
        populations = compare_picks(specimen.matches, specimen.pick_measures, assessment)
        inputs = describe_picks(specimen.matches, specimen.pick_measures, assessment, populations)
        pick_inputs.append(inputs)
        rows = rng.permutation(len(specimen.matches))[:_PICKS_PER_SPECIMEN]
        sampled_inputs = {name: np.take(values, rows) for name, values in inputs.items()}
        examples.append(Examples(sampled_inputs, _convert_to_weights(specimen.categories[rows] == 0)))
    picks = fit_ensemble(examples, PICK_SETTINGS, rng)
    limits = [assessment.presence_log_odds for assessment in assessments]
    return picks, list(map(np.minimum, _predict_held_out(picks, pick_inputs), limits))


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
    members = _count_members(specimen, _weigh_picks(specimen))
    return members / members.sum() * min(len(specimen.matches), 2000) ** 0.5


def _weigh_picks(specimen: Specimen) -> np.ndarray:
    """Return each pick's (n,) weight as an example. It is higher for a mixture's lesser molecules."""
    is_lesser = (specimen.categories == 0) & (specimen.species > 1)
    return np.where(is_lesser, _LESSER_MOLECULE_WEIGHT, 1.0)


def _count_members(specimen: Specimen, pick_weights: np.ndarray) -> np.ndarray:
    """Count the members of each template in each category, as (M, K), with (n,) weights for the picks."""
    matches = specimen.matches
    count = len(specimen.measures.members)
    cells = matches.templates.astype(int) * len(CATEGORIES) + specimen.categories[:, None]
    # The floor gives examples to the templates of pure noise, which have no members to speak of.
    votes = (matches.votes + 0.02 * matches.weights) * pick_weights[:, None]
    return np.bincount(cells.ravel(), votes.ravel(), count * len(CATEGORIES)).reshape(count, -1)


def _holds_molecule(specimen: Specimen) -> bool:
    members = _count_members(specimen, np.ones(len(specimen.matches)))
    molecules = members[:, 0]
    found_count = molecules @ (molecules > members.sum(axis=1) / 2)
    return bool(found_count >= min(_FEWEST_MOLECULES, len(specimen.matches) / 2))


def _convert_to_weights(is_molecule: Sequence[bool] | np.ndarray) -> np.ndarray:
    return np.column_stack([is_molecule, np.logical_not(is_molecule)]).astype(float)
