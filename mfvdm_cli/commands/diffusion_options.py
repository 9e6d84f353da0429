"""The options that say how a graph is diffused. The section "Diffusion" of docs/graphs.md defines them."""

import functools
import re
from typing import Any, NamedTuple

import click

from mfvdm_cli.commands.common import Command, add_options
from mfvdm_cli.commands.sections import DIFFUSION, EVERYDAY, option_in
from mfvdm_cli.diffusion.settings import AFFINITIES, MAX_EIGENVECTORS, METHODS, WEIGHTS

_NUMBER_OR_RANGE = re.compile(r"\s*(?P<first>\d{1,9})(?:-(?P<last>\d{1,9}))?\s*")


class NumberList(click.ParamType):
    """The type of an option that takes whole numbers and ranges, such as 1,3,5-8."""

    name = "list"

    def convert(
        self, value: Any, param: click.Parameter | None, ctx: click.Context | None
    ) -> tuple[int, ...]:
        """Return all the numbers in the list. A range must rise, and be short enough to be of use."""
        if isinstance(value, tuple):
            return value
        complaint = f"{value!r} is not a short list of whole numbers like 1,3,5-8."
        numbers: list[int] = []
        for part in str(value).split(","):
            match = _NUMBER_OR_RANGE.fullmatch(part)
            if match is None:
                self.fail(complaint, param, ctx)
            first = int(match["first"])
            last = int(match["last"] or match["first"])
            if not 0 <= last - first <= MAX_EIGENVECTORS:
                self.fail(complaint, param, ctx)
            numbers.extend(range(first, last + 1))
        return tuple(numbers)


class _Option(NamedTuple):
    flag: str
    type: Any
    metavar: str | None
    help: str


# The keys are those that `make_diffusion_settings` in pipeline/diffuse.py takes. The defaults depend on
# whether the graph has images, so they are applied there and in pipeline/refine.py, and only described here.
_OPTIONS = {
    "method": _Option(
        "--method",
        click.Choice(METHODS),
        None,
        "Choose the kind of diffusion. mfvdm combines several angular frequencies, and vdm uses frequency 1 "
        "alone. dm is plain diffusion maps, which give no angles. sgl is the steerable graph Laplacian, "
        "which needs images.  [default: mfvdm]",
    ),
    "k_max": _Option(
        "--k-max",
        int,
        "K",
        "Diffuse at the angular frequencies 1 to K.  "
        "[default: 8 with images, or 12 with --rounds 0; 10 without images]",
    ),
    "frequencies": _Option(
        "--frequencies", NumberList(), "LIST", "Diffuse at these angular frequencies only, such as 3 or 0-6."
    ),
    "eigenvectors": _Option(
        "--eigenvectors",
        NumberList(),
        "M",
        "Keep this many eigenvectors at each frequency. A list gives one number for each frequency.  "
        "[default: up to 24 with images, or up to 120 with --rounds 0; 50 without images]",
    ),
    "time": _Option(
        "--time",
        float,
        "T",
        "Diffuse for this time. A longer time takes longer paths through the graph into account.  "
        "[default: 2 with images, or 1 with --rounds 0; 1 without images]",
    ),
    "neighbors": _Option(
        "--neighbors", int, "N", "List this many neighbours for each node of the new graph.  [default: 50]"
    ),
    "reweight_rounds": _Option(
        "--reweight",
        int,
        "ROUNDS",
        "Weigh the input edges by how well they agree with the result, and diffuse again. Do so this many "
        "times.  [default: 0]",
    ),
    "affinity": _Option(
        "--affinity",
        click.Choice(AFFINITIES),
        None,
        "The diffusion describes each node by a vector, and compares nodes by the inner products of these. "
        "Choose whether each vector is first scaled to length 1 (normalized) or not (plain).  "
        "[default: normalized]",
    ),
    "search": _Option(
        "--search",
        click.Choice(["exact", "shortlist"]),
        None,
        "Compare all pairs of nodes (exact), or only likely pairs (shortlist).  "
        "[default: exact for up to 3,000 nodes with images, or 20,000 without]",
    ),
    "weights": _Option(
        "--weights",
        click.Choice(WEIGHTS),
        None,
        "Give all input edges the same weight (unit), or give less weight to those of lower affinity "
        "(gaussian).  [default: unit]",
    ),
    "sigma": _Option(
        "--sigma",
        float,
        "X",
        "Give each input edge the Gaussian weight exp(-length²/X).  [default: X is the median length²]",
    ),
    "input_neighbors": _Option(
        "--input-neighbors", int, "N", "Use only the first N input edges of each node."
    ),
    "epsilon": _Option(
        "--epsilon",
        float,
        "X",
        "Use only the input edges that are shorter than X. An edge's squared length is the graph's largest "
        "affinity, or 0 if that is negative, minus the edge's own affinity.",
    ),
    "density": _Option(
        "--density",
        float,
        "ALPHA",
        "Correct for uneven sampling by this much, from 0 (not at all) to 1 (fully).  [default: 0]",
    ),
    "tolerance": _Option(
        "--tolerance",
        float,
        "X",
        "Compute the eigenvectors to this tolerance. A smaller value is more accurate and slower.  "
        "[default: 0.2 with images; 0.03 without]",
    ),
}
# These options alone determine the operator S_k, and so its eigenvalues.
OPERATOR_OPTIONS = ("weights", "sigma", "input_neighbors", "epsilon", "density")


def diffusion_options(
    command: Command, names: tuple[str, ...] = tuple(_OPTIONS), everyday: tuple[str, ...] = ()
) -> Command:
    """Add the options in `names`, and pass the command their values as one dict, `diffusion`.

    An option that the user left out has the value None. The options in `everyday` are listed with the
    command's main options, and the others under the heading for diffusion.
    """

    @functools.wraps(command)
    def with_diffusion(**values: Any) -> Any:
        diffusion = {name: values.pop(f"diffusion_{name}") for name in names}
        return command(diffusion=diffusion, **values)

    options = []
    for name in names:
        flag, value_type, metavar, help_text = _OPTIONS[name]
        section = EVERYDAY if name in everyday else DIFFUSION
        options.append(
            option_in(section, flag, f"diffusion_{name}", type=value_type, metavar=metavar, help=help_text)
        )
    return add_options(with_diffusion, options)
