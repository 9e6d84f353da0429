"""The report's section on the yield, which is the share of picks that are kept, by micrograph and defocus.

The sentences are about the reliable classes. The charts follow the user's ticks, so only their axes are laid
out here. The page's script, yield.js, draws the dots from the data that are packed here.
"""

import base64
import zlib
from dataclasses import dataclass
from typing import Any

import numpy as np

from mfvdm_cli.classes.result import Classification
from mfvdm_cli.classes.shares import compare_group_shares
from mfvdm_cli.classes.yields import BAD_YIELD, Yields, sort_into_even_bins
from mfvdm_cli.files.formats.table import Table
from mfvdm_cli.files.relion.micrographs import list_micrograph_names
from mfvdm_cli.report import charts
from mfvdm_cli.report.fault_wording import describe_faults
from mfvdm_cli.report.pictures import round_down_to_step
from mfvdm_cli.report.wording import format_count, format_percent

# A chart is this many times as wide as it is high.
_ASPECT_RATIO = 2
# The line through the chart against defocus joins up to this many bins.
_TREND_BINS = 8
# The sentence on defocus compares up to this many bins.
_COMPARED_BINS = 3
_ANGSTROM_PER_MICRON = 1e4


@dataclass(frozen=True)
class YieldChart:
    """The x axis of a chart that has a dot for each micrograph, with the yield from 0 to 1 upwards."""

    axis: str  # This is the axis's label.
    ticks: dict[str, float]  # This is each tick's x under its label, in units of the chart's height.
    dot_places: list[int]  # This is each micrograph's x, in the units of `charts.SIDE`.
    bin_places: list[int]  # This is the x of each bin that the line joins. It is empty if there is no line.


@dataclass(frozen=True)
class YieldSection:
    """All that the page needs to show the yield."""

    sentences: list[str]  # These describe the yield of the reliable classes.
    charts: list[YieldChart]
    micrograph_count: int
    bad_count: int
    data: dict[str, Any]  # From these, the page's script finds the yield of any choice of classes.


def make_yield_section(micrographs: Table, yields: Yields, result: Classification) -> YieldSection:
    """Describe the yield by micrograph and against defocus. `micrographs` has a row with each one's name.

    There is no chart by micrograph if there is only one, and none against defocus if all picks share one.
    """
    micrograph_count = len(micrographs)
    names = list_micrograph_names(micrographs)
    is_bad = yields.faults != "none"
    sentences = []
    yield_charts = []
    class_counts_by_bin = []
    # Images that were set aside score 0. They count as a class 0, which is never kept.
    class_numbers = np.where(result.particle_scores > 0, result.labels + 1, 0)
    if micrograph_count > 1:
        sentences.append(_describe_micrographs(yields))
        micrograph_numbers = np.arange(1, micrograph_count + 1)
        no_bins = np.zeros(0, int)
        yield_charts.append(_lay_out_chart("micrograph, in the table's order", micrograph_numbers, no_bins))
    if yields.defoci_angstrom is not None:
        defoci_um = yields.defoci_angstrom / _ANGSTROM_PER_MICRON
        compared_bins = sort_into_even_bins(defoci_um, _COMPARED_BINS)
        has_several_bins = compared_bins.any()
        if has_several_bins:
            sentences.append(_describe_defocus(yields, defoci_um, compared_bins))
            trend_bins = sort_into_even_bins(defoci_um, _TREND_BINS)
            bin_defoci_um = np.bincount(trend_bins, defoci_um) / np.bincount(trend_bins)
            for index in range(len(bin_defoci_um)):
                class_counts_by_bin.append(np.bincount(class_numbers[trend_bins == index]).tolist())
            yield_charts.append(_lay_out_chart("defocus, µm", yields.means(defoci_um), bin_defoci_um))
    sentences += describe_faults(names, yields.faults.tolist())
    data = {
        "names": names,
        "picks": yields.picks.tolist(),
        "bad": np.flatnonzero(is_bad).tolist(),
        "faults": yields.faults[is_bad].tolist(),
        "classNumbers": _pack_by_micrograph(class_numbers, yields.micrographs),
        "binCounts": class_counts_by_bin,
        "charts": [{"dots": chart.dot_places, "bins": chart.bin_places} for chart in yield_charts],
        "side": charts.SIDE,
    }
    return YieldSection(sentences, yield_charts, micrograph_count, int(is_bad.sum()), data)


def _pack_by_micrograph(class_numbers: np.ndarray, micrographs: np.ndarray) -> str:
    """Encode the picks' (n,) class numbers, micrograph by micrograph, as deflated 16-bit numbers in base64.

    They are sorted within each micrograph, so that a million picks take a few hundred kilobytes.
    """
    # A key has the micrograph in its high bits and the class in its low 16, which are all that is kept.
    keys = np.sort((micrographs.astype(np.int64) << 16) | class_numbers)
    sorted_class_numbers = keys.astype("<u2")
    return base64.b64encode(zlib.compress(sorted_class_numbers.tobytes(), level=3)).decode()


def _describe_micrographs(yields: Yields) -> str:
    lowest, median, highest = map(format_percent, np.quantile(yields.shares, [0, 0.5, 1]))
    spread = f"{lowest} each" if lowest == highest else f"{lowest} to {highest}, with a median of {median}"
    bad_count = int(np.sum(yields.faults != "none"))
    how_many_are = format_count(bad_count, "is", "are") if bad_count else "None is"
    return (
        f"The {len(yields.picks):,} micrographs yield {spread}. {how_many_are} bad. A micrograph counts as "
        f"bad if its yield is under {BAD_YIELD:.0%} of the others', and it has enough picks to rule out "
        "chance. So does one whose picks show a blur, or another defocus than the table's."
    )


def _describe_defocus(yields: Yields, defoci_um: np.ndarray, bins: np.ndarray) -> str:
    """Say whether the yield differs between the bins of defocus. `defoci_um` and `bins` are (n,)."""
    # The two categories are the dropped picks and the kept ones.
    shares = compare_group_shares(yields.is_kept, 2, bins, yields.micrographs)
    bin_yields = shares.counts[:, 1] / shares.counts.sum(axis=1)
    phrases = []
    for index, bin_yield in enumerate(bin_yields):
        in_bin_um = defoci_um[bins == index]
        lowest = f"{in_bin_um.min():.2f}"
        highest = f"{in_bin_um.max():.2f}"
        defocus_range = lowest if lowest == highest else f"{lowest} to {highest}"
        phrases.append(f"{format_percent(bin_yield)} at {defocus_range} µm")
    finding = "depends on defocus" if shares.differences.any() else "shows no marked dependence on defocus"
    return f"The yield {finding}: {', '.join(phrases)}."


def _lay_out_chart(axis: str, values: np.ndarray, bin_values: np.ndarray) -> YieldChart:
    """Lay out an x axis that spans the micrographs' (M,) `values` and those of the bins, with a margin."""
    all_values = np.append(values, bin_values)
    start = all_values.min() - 0.03 * np.ptp(all_values)
    span = 1.06 * np.ptp(all_values)
    tick_step = round_down_to_step(span / 3)
    if values.dtype.kind == "i":
        tick_step = max(tick_step, 1)

    def locate(some_values: np.ndarray) -> list[int]:
        return np.rint(charts.SIDE * _ASPECT_RATIO * (some_values - start) / span).astype(int).tolist()

    # Adding 0 turns a tick at -0 into one at 0.
    ticks = tick_step * np.arange(np.ceil(start / tick_step), (start + span) / tick_step) + 0.0
    return YieldChart(
        axis=axis,
        ticks={f"{tick:g}": _ASPECT_RATIO * (tick - start) / span for tick in ticks},
        dot_places=locate(values),
        bin_places=locate(bin_values),
    )
