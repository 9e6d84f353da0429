"""Bringing the members of a filament's classes into register along its axis.

A fibril is nearly the same all along its length, so the templates leave a segment's place on the axis
uncertain by more than a fine repeat, such as an amyloid's 4.75 Å. The repeat then shows in each member's
power spectrum, as a *layer line*, but cancels in the average. On that line, the members of a class differ
only by a phase. Finding those phases is a synchronisation, which the leading singular vector solves.

Each half set is synchronised on its own, so noise cannot make a repeat that both halves share. Filaments lie
along x here, and frequencies are in cycles per box.
"""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import fft, ndimage

from mfvdm_cli.classes.alignment import Members
from mfvdm_cli.classes.assignment import Assignment
from mfvdm_cli.classes.framing import measure_half_width_px
from mfvdm_cli.imaging.fourier import compute_power, get_half_disc
from mfvdm_cli.imaging.noise import SIGMA_PER_MEDIAN_DEVIATION
from mfvdm_cli.imaging.rotated_sums import shift_spectra, sum_rotated
from mfvdm_cli.imaging.spectra import Spectra, spread_rows
from mfvdm_cli.parallel import OnDemand, cut_into_blocks

# A repeat is searched for in so many members of each of the largest classes.
_SEARCHED_CLASSES = 8
_SEARCHED_MEMBERS = 48
_BATCH_IMAGES = 48
# Layer lines are tried at this many positions per cycle, from the second number of cycles on. The templates
# can follow any coarser repeat.
_STEPS_PER_CYCLE = 4
_FEWEST_CYCLES = 8
# A layer line is compared with the median power over this many cycles around it.
_BASELINE_CYCLES = 9
# It must exceed that by this many standard deviations.
_LEAST_SIGMAS = 8
# It is out of register if less than this share of its power survives in the class averages.
_COHERENT_SHARE = 0.75
# The line is used out to this share of its own frequency, on either side of the meridian.
_LINE_REACH = 0.75
# A twist changes the line along the box, which spreads it to these neighbouring frequencies.
_LINE_OFFSETS_CYCLES = np.array([-1, 0, 1])
# The line's power is smoothed over this many cycles across the filament, to weight its frequencies.
_SMOOTHING_CYCLES = 1.5
_REFINING_STEPS = 3


class Repeat(NamedTuple):
    """A layer line that the members of the classes show, but their averages do not."""

    cycles: float  # Its frequency along the axis.
    tube: np.ndarray  # (box,) 1 for the rows of pixels that the filament covers, and 0 for the others.
    weights: np.ndarray  # (offsets, box) How much each of its frequencies is worth, from 0 to 1.


class _Segments(NamedTuple):
    """Some members with their poses, as a worker needs them."""

    spectra: Spectra
    angles_rad: np.ndarray
    origins: np.ndarray  # (n, 2) in widths of the box


def find_lost_repeat(members: Members, poses: Assignment) -> Repeat | None:
    """Find the clearest layer line that is out of register in the classes of molecules, if there is one."""
    counts = np.where(poses.is_view, poses.counts, 0)
    largest = np.argsort(-counts, kind="stable")[:_SEARCHED_CLASSES]
    samples = []
    for label in largest[counts[largest] > 1]:
        rows = np.flatnonzero(poses.labels == label)
        samples.append(_gather(members, poses, rows[spread_rows(len(rows), _SEARCHED_MEMBERS)]))
    if not samples:
        return None
    images_by_class = list(members.mapper(_lay_on_class, samples))
    images = np.concatenate(images_by_class)
    box = images.shape[-1]
    tube = np.abs(np.arange(box) - box // 2) <= measure_half_width_px(images.mean(axis=0))
    tube = tube.astype(np.float32)

    cycles = _choose_layer_line(*_measure_layer_lines(images_by_class, tube))
    if cycles is None:
        return None
    unweighted = Repeat(cycles, tube, _mark_line(np.array([cycles]), box))
    powers = compute_power(_sample_line(unweighted, images)).mean(axis=0)
    powers = ndimage.gaussian_filter1d(powers, _SMOOTHING_CYCLES, axis=1, mode="wrap")
    # The frequencies that hold least of the line show the level of the noise.
    noise_power = np.quantile(powers[:, unweighted.weights[0] > 0], 0.2)
    signal_shares = np.clip(1 - noise_power / np.maximum(powers, 1e-30), 0, 1)
    return unweighted._replace(weights=np.sqrt(signal_shares) * unweighted.weights)


def put_in_register(members: Members, poses: Assignment, repeat: Repeat) -> Assignment:
    """Move each member of the classes of molecules along the axis, by at most half of the repeat."""
    origins = poses.origins.copy()
    for label in np.flatnonzero(poses.is_view & (poses.counts > 1)):
        rows = np.flatnonzero(poses.labels == label)
        batches = [rows[block] for block in cut_into_blocks(len(rows), _BATCH_IMAGES)]
        tasks = OnDemand(partial(_gather, members, poses), batches)
        lines = np.concatenate(list(members.mapper(partial(_read_lines, repeat), tasks)))
        phases_rad = _synchronise_halves(lines, members.split_into_halves(rows))
        # Moving an image by s along x multiplies its line by exp(-2 pi i cycles s). An origin applies before
        # the rotation, so the move is rotated back into each member's image.
        moves = phases_rad / (2 * np.pi * repeat.cycles) * np.exp(-1j * poses.angles_rad[rows])
        origins[rows] += np.column_stack([moves.real, moves.imag])
    return replace(poses, origins=origins)


def _gather(members: Members, poses: Assignment, rows: np.ndarray) -> _Segments:
    return _Segments(members.spectra[rows], poses.angles_rad[rows], poses.origins[rows])


def _lay_on_class(segments: _Segments) -> np.ndarray:
    """Shift and rotate each of n members as it lies in its class, and return the (n, box, box) images."""
    disc = get_half_disc(segments.spectra.box)
    centred = shift_spectra(disc, segments.spectra.read()[0], segments.origins * disc.box)
    rows = cut_into_blocks(len(centred), 1)
    return np.array([sum_rotated(disc, centred[row], segments.angles_rad[row]) for row in rows], np.float32)


def _mark_line(cycles: np.ndarray, box: int) -> np.ndarray:
    """Mark with 1 the (L, box) frequencies across the filament that count, for lines at (L,) `cycles`."""
    cycles_across = np.abs(fft.fftfreq(box, 1 / box))
    return (cycles_across <= _LINE_REACH * cycles[:, None]).astype(np.float32)


def _measure_layer_lines(
    images_by_class: list[np.ndarray], tube: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the members' mean power on every tried line, and the part of it that class mates share.

    Both are (lines,), in steps of 1 / `_STEPS_PER_CYCLE`.
    """
    box = len(tube)
    line_count = _STEPS_PER_CYCLE * box // 2 + 1
    total_powers = np.zeros((box, line_count))
    shared_powers = np.zeros((box, line_count))
    for images in images_by_class:
        count = len(images)
        spectra = fft.fft(fft.rfft(images * tube[:, None], _STEPS_PER_CYCLE * box), axis=1)
        summed_powers = compute_power(spectra).sum(axis=0)
        total_powers += summed_powers
        # Only the products of two different members are counted, which leaves the noise out.
        shared_powers += (compute_power(spectra.sum(axis=0)) - summed_powers) / (count - 1)
    on_lines = _mark_line(np.arange(line_count) / _STEPS_PER_CYCLE, box).T
    on_lines /= on_lines.sum(axis=0) * sum(map(len, images_by_class))
    return np.sum(total_powers * on_lines, axis=0), np.sum(shared_powers * on_lines, axis=0)


def _choose_layer_line(total_powers: np.ndarray, shared_powers: np.ndarray) -> float | None:
    """Return the frequency of the clearest peak in the (lines,) power that class mates do not share."""
    baselines = ndimage.median_filter(total_powers, _BASELINE_CYCLES * _STEPS_PER_CYCLE + 1, mode="nearest")
    excess_powers = total_powers - baselines
    tried = slice(_FEWEST_CYCLES * _STEPS_PER_CYCLE, None)
    relative_excess = (excess_powers / np.maximum(baselines, 1e-30))[tried]
    if not len(relative_excess):
        return None
    # Where the power falls steadily, a running median leaves no scatter. So the scatter is that of the steps.
    steps = np.diff(np.log(np.maximum(total_powers[tried][::_STEPS_PER_CYCLE], 1e-30)), 2)
    sigma = SIGMA_PER_MEDIAN_DEVIATION * np.median(np.abs(steps)) / np.sqrt(6) if len(steps) else np.inf
    is_peak = (total_powers == ndimage.maximum_filter1d(total_powers, 2 * _STEPS_PER_CYCLE + 1))[tried]
    is_lost = (shared_powers < _COHERENT_SHARE * excess_powers)[tried]
    candidates = np.where(is_peak & is_lost & (relative_excess > _LEAST_SIGMAS * sigma), relative_excess, 0)
    if not candidates.any():
        return None
    return float(tried.start + candidates.argmax()) / _STEPS_PER_CYCLE


def _sample_line(repeat: Repeat, images: np.ndarray) -> np.ndarray:
    """Return the (n, offsets, box) Fourier values of (n, box, box) images on the line, unweighted."""
    box = len(repeat.tube)
    positions = np.arange(box) / box - 1 / 2
    waves = np.exp(-2j * np.pi * np.outer(positions, repeat.cycles + _LINE_OFFSETS_CYCLES))
    profiles = (images @ waves.astype(np.complex64)) * repeat.tube[:, None]
    return fft.fft(profiles.swapaxes(1, 2))


def _read_lines(repeat: Repeat, segments: _Segments) -> np.ndarray:
    """Return the weighted values of n members on the line, as (n, values)."""
    values = _sample_line(repeat, _lay_on_class(segments)) * repeat.weights
    return values[:, repeat.weights > 0].astype(np.complex64)


def _synchronise_halves(lines: np.ndarray, halves: np.ndarray) -> np.ndarray:
    """Find the (m,) phase of each member's line against the class's, from (m, values) lines and their halves.

    Each half finds its own common line. Only one number, the phase between those two, is taken from both.
    """
    phases_rad = np.zeros(len(lines))
    first_line = None
    for half in np.unique(halves):
        half_lines = lines[halves == half]
        half_phases_rad = _synchronise(half_lines) if len(half_lines) > 2 else np.zeros(len(half_lines))
        common_line = np.exp(-1j * half_phases_rad) @ half_lines
        if first_line is None:
            first_line = common_line
        phases_rad[halves == half] = half_phases_rad + np.angle(np.vdot(first_line, common_line))
    # Any phase may be added to all. With this one, members that were in register stay where they are.
    usual_phase_rad = np.angle(np.exp(1j * phases_rad).sum())
    return np.angle(np.exp(1j * (phases_rad - usual_phase_rad)))


def _synchronise(lines: np.ndarray) -> np.ndarray:
    """Find the (m,) phases by which (m, values) lines differ from a line that they have in common."""
    leading_singular_vector = np.linalg.eigh(lines.T @ lines.conj())[1][:, -1]
    phases_rad = np.angle(lines @ leading_singular_vector.conj())
    # That vector favours the strongest members, and holds each member's own noise. So each member is then
    # turned onto the plain sum of the others.
    for _ in range(_REFINING_STEPS):
        turned = lines * np.exp(-1j * phases_rad)[:, None]
        others = turned.sum(axis=0) - turned
        phases_rad += np.angle(np.sum(turned * others.conj(), axis=1))
    return phases_rad
