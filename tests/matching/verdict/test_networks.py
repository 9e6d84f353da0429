"""The networks' arithmetic and their file, and their fitting against planted probabilities."""

from importlib import resources

import numpy as np
import pytest
from scipy import special

from mfvdm_cli.matching.verdict.networks import (
    WEIGHTS_FILE,
    Ensemble,
    Layer,
    decode_networks,
    encode_networks,
    load_networks,
)


def test_an_ensemble_is_the_mean_of_plain_perceptrons_on_clipped_scores():
    rng = np.random.default_rng(0)
    layers = tuple(
        Layer(rng.normal(size=(3, *shape)), rng.normal(size=(3, shape[1]))) for shape in [(2, 5), (5, 4)]
    )
    ensemble = Ensemble(("a", "b"), np.array([1.0, 0]), np.array([2.0, 1]), layers)
    found = ensemble.predict({"b": 100.0, "unread": 5.0, "a": np.array([3.0, -1])})
    for row, scores in enumerate([[1, 4], [-1, 4]]):
        first, last = layers
        hidden = [np.maximum(scores @ first.weights[e] + first.biases[e], 0) for e in range(3)]
        outputs = np.mean([hidden[e] @ last.weights[e] + last.biases[e] for e in range(3)], axis=0)
        np.testing.assert_allclose(np.exp(found[row]), np.exp(outputs) / np.exp(outputs).sum(), rtol=1e-5)


def test_the_weights_are_a_small_file_of_plain_arrays_that_is_read_whole():
    path = resources.files("mfvdm_cli.matching.verdict") / WEIGHTS_FILE
    assert len(path.read_bytes()) < 1_000_000
    stored = dict(np.load(path, allow_pickle=False))
    again = encode_networks(decode_networks(encode_networks(load_networks())))
    assert again.keys() == stored.keys()
    for key, values in stored.items():
        np.testing.assert_array_equal(again[key], values)


@pytest.mark.parametrize("category_count", [2, 3])
def test_fitting_finds_planted_probabilities(repository, monkeypatch, category_count):
    monkeypatch.syspath_prepend(repository / "scripts")
    from verdict_training.learning import Examples, Settings, fit_ensemble

    def planted(x):
        return special.softmax(np.column_stack([x, -x, 0 * x])[:, :category_count], axis=1)

    rng = np.random.default_rng(0)
    examples = [Examples({"x": x, "constant": 1.0}, planted(x)) for x in rng.normal(size=(8, 200))]
    settings = Settings((8,), epochs=14, input_noise=0, weight_decay=0, batch_size=32)
    x = np.linspace(-1.5, 1.5, 7)
    found = np.exp(fit_ensemble(examples, settings, rng).predict({"x": x, "constant": 1.0}))
    np.testing.assert_allclose(found, planted(x), atol=0.05)
