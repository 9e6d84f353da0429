"""The settings of a diffusion, their limits, and the checks that refuse impossible values."""

import math
from dataclasses import dataclass

from mfvdm_cli.errors import OptionError

# Multi-frequency vector diffusion maps, vector diffusion maps, diffusion maps, steerable graph Laplacian.
METHODS = ("mfvdm", "vdm", "dm", "sgl")
WEIGHTS = ("unit", "gaussian")
AFFINITIES = ("normalized", "plain")
MAX_FREQUENCY = 200
MAX_EIGENVECTORS = 1000
MAX_NEIGHBORS = 2000
MAX_TIME = 10_000
MAX_REWEIGHT_ROUNDS = 100

# These two methods are the multi-frequency method with a single frequency.
_FREQUENCIES_BY_METHOD = {"vdm": (1,), "dm": (0,)}


@dataclass(frozen=True)
class DiffusionSettings:
    """The parameters of Algorithm 1 of Fan and Zhao (2019), and of its variants.

    `sigma` and `epsilon` refer to the lengths of the input edges. An edge's squared length is how far its
    affinity lies below the graph's largest, or below 0 if no affinity is positive.

    An impossible value raises an `OptionError`, which names the option as the command line does.
    """

    method: str = "mfvdm"
    # The angular frequencies k. The method "vdm" replaces them by (1,), and "dm" by (0,).
    frequencies: tuple[int, ...] = tuple(range(1, 11))
    eigenvectors: int | tuple[int, ...] = 50  # The paper's m: one number, or one for each frequency.
    time: float = 1.0  # The paper's t. The affinities count the paths of 2t edges.
    neighbors: int = 50  # How many neighbours each node gets in the result.
    reweight_rounds: int = 0  # How often the edges are weighed again by their agreement with the result.
    weights: str = "unit"
    # Gaussian weights are exp(-length² / sigma). None stands for the median squared length.
    sigma: float | None = None
    input_neighbors: int | None = None  # If given, only so many of each node's first edges are used.
    epsilon: float | None = None  # If given, only the edges that are shorter than this are used.
    density: float = 0.0  # Coifman and Lafon's alpha. At 1 it removes the effect of uneven sampling.
    affinity: str = "normalized"  # The affinity of the paper's equation 15, or the "plain" one of 14.
    exact_up_to: int = 3000  # A connected component with more nodes is searched through shortlists.
    # The largest residual of an eigenvector, as a share of the range of the kept eigenvalues. The default is
    # accurate enough to find the neighbours.
    tolerance: float = 0.2

    def __post_init__(self) -> None:
        _check_choice("--method", self.method, METHODS)
        _check_choice("--weights", self.weights, WEIGHTS)
        _check_choice("--affinity", self.affinity, AFFINITIES)
        self._standardize_fields()
        self._check_frequencies()
        self._check_numbers()
        self._check_combinations()

    def _standardize_fields(self) -> None:
        """Finish the construction, so that settings with the same meaning are equal and can be hashed.

        Lists become tuples, and a list of one cutoff becomes that number. A frozen dataclass can set its own
        fields only through `object`.
        """
        frequencies = _FREQUENCIES_BY_METHOD.get(self.method, tuple(self.frequencies))
        object.__setattr__(self, "frequencies", frequencies)
        if isinstance(self.eigenvectors, list | tuple):
            cutoffs = tuple(self.eigenvectors)
            object.__setattr__(self, "eigenvectors", cutoffs[0] if len(cutoffs) == 1 else cutoffs)

    def _check_frequencies(self) -> None:
        """Check the frequencies, and the number of eigenvectors at each."""
        has_repeats = len(set(self.frequencies)) < len(self.frequencies)
        if not self.frequencies or has_repeats:
            raise OptionError(f"--frequencies is {list(self.frequencies)}; name one or more, each once.")
        for frequency in self.frequencies:
            _check_range("A frequency (--k-max, --frequencies)", frequency, 0, MAX_FREQUENCY)
        if len(self.cutoffs) != len(self.frequencies):
            raise OptionError(
                f"--eigenvectors has {len(self.cutoffs)} values for {len(self.frequencies)} frequencies; "
                "give one value, or one for each frequency."
            )
        # Plain diffusion maps discard their first eigenvector, so they need a second.
        fewest_eigenvectors = 2 if self.method == "dm" else 1
        for cutoff in self.cutoffs:
            _check_range("--eigenvectors", cutoff, fewest_eigenvectors, MAX_EIGENVECTORS)

    def _check_numbers(self) -> None:
        _check_range("--time", self.time, 0, MAX_TIME)
        _check_range("--neighbors", self.neighbors, 1, MAX_NEIGHBORS)
        _check_range("--reweight", self.reweight_rounds, 0, MAX_REWEIGHT_ROUNDS)
        _check_range("--density", self.density, 0, 1)
        _check_range("--tolerance", self.tolerance, 0, 1)
        _check_positive_if_given("--sigma", self.sigma)
        _check_positive_if_given("--epsilon", self.epsilon)
        _check_positive_if_given("--input-neighbors", self.input_neighbors)

    def _check_combinations(self) -> None:
        """Refuse an option that the other settings leave without a use."""
        uses_sigma = self.weights == "gaussian" or self.method == "sgl"
        if self.sigma is not None and not uses_sigma:
            raise OptionError("--sigma is the width of Gaussian weights; add --weights gaussian.")
        if self.reweight_rounds and not self.gives_angles:
            raise OptionError(
                "--reweight judges edges by their angles, but --method dm and frequency 0 use no angles. "
                "Leave out --reweight."
            )

    @property
    def cutoffs(self) -> tuple[int, ...]:
        """The number of eigenvectors at each frequency."""
        if isinstance(self.eigenvectors, tuple):
            return self.eigenvectors
        return (self.eigenvectors,) * len(self.frequencies)

    @property
    def gives_angles(self) -> bool:
        """Whether the diffusion estimates angles, which takes a frequency above 0."""
        return any(frequency != 0 for frequency in self.frequencies)


def _check_choice(option: str, value: str, choices: tuple[str, ...]) -> None:
    if value not in choices:
        raise OptionError(f"{option} is {value!r}; choose from {', '.join(choices)}.")


def _check_range(option: str, value: float, lowest: float, highest: float) -> None:
    if not lowest <= value <= highest:
        raise OptionError(f"{option} is {value}; give a value from {lowest} to {highest}.")


def _check_positive_if_given(option: str, value: float | None) -> None:
    if value is not None and not 0 < value < math.inf:
        raise OptionError(f"{option} is {value}; give a number above 0.")
