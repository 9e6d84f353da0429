"""The small neural networks of the verdict, and the file that holds their weights.

The file is made by scripts/train_verdict.py, and holds nothing but arrays of numbers and of names.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cache
from importlib import resources
from typing import NamedTuple

import numpy as np
from scipy import special

WEIGHTS_FILE = "weights.npz"
# An input counts as at most so many standard deviations from its mean in training. A network says nothing
# sensible about what lies far beyond all that it has seen.
LARGEST_STANDARD_SCORE = 4.0

# The inputs of a network, by name. Each is (n,), or one number for all n rows.
Inputs = Mapping[str, np.ndarray | float]


class Layer(NamedTuple):
    """One layer of each of E networks."""

    weights: np.ndarray  # (E, inputs, outputs)
    biases: np.ndarray  # (E, outputs)


@dataclass(frozen=True)
class Ensemble:
    """E multilayer perceptrons of one shape, each of which sorts a row of F inputs into K categories."""

    input_names: tuple[str, ...]
    means: np.ndarray  # (F,) of the inputs in training.
    sigmas: np.ndarray  # (F,) likewise.
    layers: tuple[Layer, ...]

    def standardise(self, inputs: Inputs) -> np.ndarray:
        """Return the (n, F) standard scores of the inputs that the networks read."""
        values = np.column_stack(
            np.broadcast_arrays(*(np.atleast_1d(inputs[name]) for name in self.input_names))
        )
        scores = (values.astype(np.float32) - self.means) / self.sigmas
        return scores.clip(-LARGEST_STANDARD_SCORE, LARGEST_STANDARD_SCORE)

    def predict(self, inputs: Inputs) -> np.ndarray:
        """Return the (n, K) log probabilities of the categories, from the mean output of the networks."""
        values = self.standardise(inputs)
        for layer in self.layers[:-1]:
            values = np.maximum(values @ layer.weights + layer.biases[:, None], 0)
        outputs = values @ self.layers[-1].weights + self.layers[-1].biases[:, None]
        return special.log_softmax(outputs.mean(axis=0), axis=1)

    def predict_log_odds(self, inputs: Inputs) -> np.ndarray:
        """Return the (n,) log odds of the first category against all the others."""
        return convert_to_log_odds(self.predict(inputs))


def convert_to_log_odds(log_probabilities: np.ndarray) -> np.ndarray:
    """Turn (n, K) log probabilities into the (n,) log odds of the first category against all the others."""
    return log_probabilities[:, 0] - np.logaddexp.reduce(log_probabilities[:, 1:], axis=1)


class Networks(NamedTuple):
    """All that the verdict has learnt."""

    rounds: Sequence[Ensemble]  # These judge the templates, each in the light of the one before.
    presence: Ensemble  # This tells whether the set holds any molecule.
    picks: Ensemble  # This judges each pick.


def encode_networks(networks: Networks) -> dict[str, np.ndarray]:
    """Turn the networks into the arrays of their file. Half precision is ample for the weights."""
    ensembles = {f"round_{number}": ensemble for number, ensemble in enumerate(networks.rounds)}
    ensembles |= {"presence": networks.presence, "picks": networks.picks}
    arrays = {}
    for name, ensemble in ensembles.items():
        arrays[f"{name}/input_names"] = np.array(ensemble.input_names)
        arrays[f"{name}/means"] = ensemble.means
        arrays[f"{name}/sigmas"] = ensemble.sigmas
        for number, layer in enumerate(ensemble.layers):
            arrays[f"{name}/weights_{number}"] = layer.weights.astype(np.float16)
            arrays[f"{name}/biases_{number}"] = layer.biases.astype(np.float16)
    return arrays


def decode_networks(arrays: Mapping[str, np.ndarray]) -> Networks:
    """Make the networks from the arrays of their file. This is the inverse of `encode_networks`."""

    def count_keys(start: str, end: str = "") -> int:
        return sum(key.startswith(start) and key.endswith(end) for key in arrays)

    def decode(name: str) -> Ensemble:
        layers = []
        for number in range(count_keys(f"{name}/weights_")):
            weights = arrays[f"{name}/weights_{number}"].astype(np.float32)
            biases = arrays[f"{name}/biases_{number}"].astype(np.float32)
            layers.append(Layer(weights, biases))
        input_names = tuple(arrays[f"{name}/input_names"].tolist())
        return Ensemble(input_names, arrays[f"{name}/means"], arrays[f"{name}/sigmas"], tuple(layers))

    rounds = [decode(f"round_{number}") for number in range(count_keys("round_", "/means"))]
    return Networks(rounds, decode("presence"), decode("picks"))


@cache
def load_networks() -> Networks:
    """Load the networks that come with the package."""
    with resources.files(__package__).joinpath(WEIGHTS_FILE).open("rb") as file, np.load(file) as arrays:
        return decode_networks(arrays)
