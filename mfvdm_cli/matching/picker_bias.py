"""Telling faint molecules from noise that a template picker chose.

Such picks share the picker's templates, so cross-validation takes them for particles. But a molecule lies in
noise that nobody chose. If its log likelihood ratio against pure noise has a mean of m, that ratio has a
variance of 2 m, and more if views, contrasts or poses vary. The best matches in noise all lie just above the
picker's threshold, and vary less. See "Noise that a picker chose" in docs/method.md.
"""

import numpy as np

from mfvdm_cli.matching.fit import Fit

# The range of the median evidence that chosen noise can have. Below it, the picks share nothing. Above it, a
# picker would have had to keep only one position in 20,000.
_LEAST_PICKED_NATS = 0.5
_MOST_PICKED_NATS = 10
# The distance between the quartiles of a normal variable with a variance of 1.
_QUARTILE_SPAN = 1.349
# A variance that is estimated from the quartiles of n values has a relative error of this over √n.
_VARIANCE_ERROR = 2.3


def check_picker_bias(fit: Fit) -> str | None:
    """Return a warning if the picks fit their templates more evenly than molecules in noise can."""
    evidence = fit.matches.evidence
    # Frost would sway a plain mean and variance, so quartiles are used.
    lower_quartile, median, upper_quartile = np.quantile(evidence, [0.25, 0.5, 0.75])
    variance = ((upper_quartile - lower_quartile) / _QUARTILE_SPAN) ** 2
    # The variance gets the benefit of two standard errors.
    largest_variance = variance * np.exp(2 * _VARIANCE_ERROR / np.sqrt(len(evidence)))
    is_faint = _LEAST_PICKED_NATS < median < _MOST_PICKED_NATS
    if not is_faint or largest_variance >= 2 * median:
        return None
    return (
        "The picks may be noise that a template picker chose: they are faint, and match the classes more "
        "evenly than molecules in noise can. The classes would then show the picker's templates, even those "
        "marked reliable. Pick again without templates (blobs or Laplacian of Gaussian), and compare."
    )
