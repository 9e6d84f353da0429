"""What the page says of the yield by micrograph and against defocus, and what its script draws that from."""

import base64
import zlib
from dataclasses import dataclass
from typing import Any

import numpy as np

from mfvdm_cli.classes.result import Classification
from mfvdm_cli.classes.shares import compared_shares
from mfvdm_cli.classes.yields import BAD_YIELD, Yields, even_bins
from mfvdm_cli.files.formats.table import Table
from mfvdm_cli.files.particles.joining import INPUT_LABEL
from mfvdm_cli.report import charts
from mfvdm_cli.report.pictures import round_step
from mfvdm_cli.report.wording import counted, percent

_ASPECT = 2  # of a chart's width to its height
_LINE_POINTS = 8
_ANGSTROM_PER_MICRON = 1e4


@dataclass(frozen=True)
class YieldChart:
    """A dot for each micrograph, with its yield upwards from 0 to 1."""

    axis: str
    ticks: dict[str, float]  # places along x by label, in sides of the square
    dot_places: list[int]  # along x, of each micrograph, in the chart's units
    bin_places: list[int]  # likewise of the bins that a line joins, if there is one


@dataclass(frozen=True)
class YieldSection:
    sentences: list[str]  # on the yield of the reliable classes
    charts: list[YieldChart]
    micrograph_count: int
    bad_count: int
    data: dict[str, Any]  # from which the script finds the yield of any classes


def yield_section(micrographs: Table, yields: Yields, result: Classification) -> YieldSection:
    """Describe the yield of the named `micrographs`. Nothing is said of one micrograph, or of one defocus."""
    count = len(micrographs)
    sentences = []
    drawn = []
    bin_counts = []
    # Images that were set aside score 0, and count as a class 0 that is never kept.
    class_numbers = np.where(result.particle_scores > 0, result.labels + 1, 0)
    if count > 1:
        sentences.append(_micrograph_sentence(yields))
        drawn.append(_chart("micrograph, in the table's order", np.arange(1, count + 1), np.zeros(0, int)))
    if yields.defoci_angstrom is not None:
        defoci_um = yields.defoci_angstrom / _ANGSTROM_PER_MICRON
        if (thirds := even_bins(defoci_um, 3)).any():
            bins = even_bins(defoci_um, _LINE_POINTS)
            bin_defoci_um = np.bincount(bins, defoci_um) / np.bincount(bins)
            bin_counts = [
                np.bincount(class_numbers[bins == place]).tolist() for place in range(bins.max() + 1)
            ]
            sentences.append(_defocus_sentence(yields, defoci_um, thirds))
            drawn.append(_chart("defocus, µm", yields.means(defoci_um), bin_defoci_um))
    data = {
        "names": _names(micrographs),
        "picks": yields.picks.tolist(),
        "bad": np.flatnonzero(yields.bad).tolist(),
        "classNumbers": _pack_by_micrograph(class_numbers, yields.micrographs),
        "binCounts": bin_counts,
        "charts": [{"dots": chart.dot_places, "bins": chart.bin_places} for chart in drawn],
        "side": charts.SIDE,
    }
    return YieldSection(sentences, drawn, count, int(yields.bad.sum()), data)


def _names(micrographs: Table) -> list[str]:
    names = micrographs.texts("rlnMicrographName")
    if INPUT_LABEL not in micrographs:
        return names
    inputs = micrographs.texts(INPUT_LABEL)
    return [f"{name} (input {number})" for name, number in zip(names, inputs, strict=True)]


def _pack_by_micrograph(class_numbers: np.ndarray, micrographs: np.ndarray) -> str:
    """Encode the picks' (n,) class numbers, micrograph by micrograph, as deflated 16-bit numbers in base64.

    They are sorted within each micrograph, so that a million picks take a few hundred kilobytes.
    """
    keys = np.sort(micrographs.astype(np.int64) << 16 | class_numbers)
    return base64.b64encode(zlib.compress(keys.astype("<u2").tobytes(), level=3)).decode()


def _micrograph_sentence(yields: Yields) -> str:
    least, median, most = map(percent, np.quantile(yields.shares, [0, 0.5, 1]))
    spread = f"{least} each" if least == most else f"{least} to {most}, with a median of {median}"
    bad = counted(int(yields.bad.sum()), "is", "are") if yields.bad.any() else "None is"
    return (
        f"The {len(yields.picks):,} micrographs yield {spread}. {bad} bad. A bad one has under "
        f"{BAD_YIELD:.0%} of the others' yield, and picks enough to rule out chance."
    )


def _defocus_sentence(yields: Yields, defoci_um: np.ndarray, bins: np.ndarray) -> str:
    shares = compared_shares(yields.is_kept, 2, bins, yields.micrographs)
    parts = []
    for number, share in enumerate(shares.counts[:, 1] / shares.counts.sum(axis=1)):
        ends = dict.fromkeys(f"{end:.2f}" for end in np.quantile(defoci_um[bins == number], [0, 1]))
        parts.append(f"{percent(share)} at {' to '.join(ends)} µm")
    finding = "depends on defocus" if shares.differences.any() else "shows no marked dependence on defocus"
    return f"The yield {finding}: {', '.join(parts)}."


def _chart(axis: str, values: np.ndarray, bin_values: np.ndarray) -> YieldChart:
    """Lay out the x axis for the (M,) `values` of the micrographs, and those of the bins."""
    spanned = np.append(values, bin_values)
    low = spanned.min() - 0.03 * np.ptp(spanned)
    span = 1.06 * np.ptp(spanned)
    step = round_step(span / 3)
    if values.dtype.kind == "i":
        step = max(step, 1)

    def places(some: np.ndarray) -> list[int]:
        return np.rint(charts.SIDE * _ASPECT * (some - low) / span).astype(int).tolist()

    ticks = step * np.arange(np.ceil(low / step), (low + span) / step) + 0.0  # not -0
    return YieldChart(
        axis=axis,
        ticks={f"{tick:g}": _ASPECT * (tick - low) / span for tick in ticks},
        dot_places=places(values),
        bin_places=places(bin_values),
    )
