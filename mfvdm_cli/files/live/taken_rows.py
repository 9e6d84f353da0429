"""The rows that a folder has taken in, and where a table has them now. A row is known by its image."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from mfvdm_cli.files.live.known_stacks import KnownStacks
from mfvdm_cli.files.particles.positions import coordinates
from mfvdm_cli.files.particles.source import Particles

_CTF_FIELDS = {
    "defocus U": "defocus_u_angstrom",
    "defocus V": "defocus_v_angstrom",
    "defocus angle": "defocus_angle_deg",
    "voltage": "voltage_kv",
    "spherical aberration": "spherical_aberration_mm",
    "amplitude contrast": "amplitude_contrast",
    "phase shift": "phase_shift_deg",
    "CTF B factor": "b_factor_angstrom2",
    "CTF scale": "scale",
}
ORIGINS = ("origin x", "origin y")
_TOLERANCES = {"rtol": 1e-4, "atol": 1e-3}  # a program that writes the table again may round otherwise
_MIXER = np.uint64(0x9E3779B97F4A7C15)


@dataclass(frozen=True)
class TakenRows:
    """All that a table says of n rows which decides their results. Other columns may change freely."""

    stacks: KnownStacks
    stack_numbers: np.ndarray  # (n,)
    indices: np.ndarray  # (n,)
    quantities: np.ndarray  # (Q,) str
    values: np.ndarray  # (Q, n) float32
    box: int
    pixel_size_angstrom: float

    @classmethod
    def of(
        cls,
        particles: Particles,
        stacks: KnownStacks,
        stack_numbers: np.ndarray,
        unknown: tuple[str, ...] = (),
    ) -> "TakenRows":
        reader = particles.images
        ctf = particles.ctf
        places = coordinates(particles)
        values = {"pixel size": particles.pixel_size_angstrom / reader.zooms[reader.groups]}
        for name, field in _CTF_FIELDS.items():
            values[name] = np.zeros(particles.count) if ctf is None else getattr(ctf, field)
        values["CTF treatment"] = particles.ctf_state
        values |= zip(ORIGINS, particles.origins_angstrom.T, strict=True)
        if places is not None:
            values |= zip(("coordinate x", "coordinate y"), places.T, strict=True)
        known = [name for name in values if name not in unknown]
        return cls(
            stacks,
            stack_numbers,
            reader.indices,
            np.array(known),
            np.array([values[name] for name in known], np.float32),
            particles.box,
            particles.pixel_size_angstrom,
        )

    def __len__(self) -> int:
        return len(self.indices)

    def __getitem__(self, rows: np.ndarray) -> "TakenRows":
        return replace(
            self,
            stack_numbers=self.stack_numbers[rows],
            indices=self.indices[rows],
            values=self.values[:, rows],
        )

    @property
    def has_ctf(self) -> bool:
        return bool(self.values_of("defocus U").any())

    @property
    def images(self) -> np.ndarray:
        """(n,) int64: the stack's number in the upper half, and the index in the lower."""
        return (self.stack_numbers.astype(np.int64) << 32) + self.indices

    def values_of(self, quantity: str) -> np.ndarray:
        return self.values[self.quantities.tolist().index(quantity)]

    def image_name(self, row: int) -> str:
        return f"{self.indices[row] + 1}@{self.stacks.names[self.stack_numbers[row]]}"

    def compared_with(self, particles: Particles, folder: Path) -> "Comparison":
        """`folder` is the result's."""
        stacks, stack_numbers, rewritten = self.stacks.recognised(particles.images, folder)
        now = TakenRows.of(particles, stacks, stack_numbers)
        shared = np.intersect1d(self.quantities, now.quantities).tolist()
        # Rows that name one image are told apart by their values, and failing that by their order.
        places = paired(self._hashes(shared), now._hashes(shared))
        left = np.flatnonzero(places < 0)
        free = np.delete(np.arange(len(now)), places[places >= 0])
        places[left] = np.append(free, -1)[paired(self.images[left], now.images[free])]
        return Comparison(self, now, places, rewritten)

    def _hashes(self, quantities: list[str]) -> np.ndarray:
        hashes = self.images.astype(np.uint64)
        for name in quantities:
            hashes = (hashes ^ hashes >> 29) * _MIXER + (self.values_of(name) + np.float32(0)).view(np.uint32)
        return hashes


class Comparison(NamedTuple):
    """A table against the n rows that were taken in before."""

    earlier: TakenRows
    now: TakenRows  # in the table's order
    places: np.ndarray  # (n,) each earlier row's in the table, or -1 if it has been removed
    rewritten: np.ndarray  # the numbers of the stacks that hold other images than they did

    @property
    def staying(self) -> np.ndarray:
        """Among the earlier rows."""
        return np.flatnonzero(self.places >= 0)

    @property
    def new(self) -> np.ndarray:
        """Among the table's rows."""
        return np.delete(np.arange(len(self.now)), self.places[self.staying])

    def changed_value(self) -> str:
        """How the table contradicts the earlier rows that it still has; empty if it does not."""
        staying = self.staying
        now = self.now
        for name in filter(now.quantities.tolist().__contains__, self.earlier.quantities.tolist()):
            old = self.earlier.values_of(name)[staying]
            new = now.values_of(name)[self.places[staying]]
            if len(changed := np.flatnonzero(~np.isclose(old, new, **_TOLERANCES))):  # type: ignore[call-overload]
                first = changed[0]
                row = self.places[staying[changed[0]]]
                more = f"; {len(changed):,} rows differ in it" if len(changed) > 1 else ""
                return (
                    f"the {name} of row {row + 1} ({now.image_name(row)}) was {old[first]:g} and is "
                    f"{new[first]:g} now{more}"
                )
        return ""

    def rewritten_warnings(self, particles: Particles) -> list[str]:
        """One, if stacks of the staying rows hold other images now."""
        rows = np.sort(self.places[self.staying])
        if not len(rows := rows[np.isin(self.now.stack_numbers[rows], self.rewritten)]):
            return []
        name = particles.tables.rows.take(rows[:1]).texts("rlnImageName")[0]
        others = len(np.unique(self.now.stack_numbers[rows])) - 1
        more = f", and so have {others:,} more stacks" if others else ""
        return [
            f"The stack of row {rows[0] + 1} ({name}) has been written again with another image{more}. The "
            "earlier rows' results are of the earlier images; --overwrite without --update renews them."
        ]


def paired(keys: np.ndarray, others: np.ndarray) -> np.ndarray:
    """(n,) for each key the place of its equal among `others`, or -1. Repeats are paired in their order."""
    order = np.argsort(keys, kind="stable")
    other_order = np.argsort(others, kind="stable")
    keys = keys[order]
    others = others[other_order]
    found = np.searchsorted(others, keys) + np.arange(len(keys)) - np.searchsorted(keys, keys)
    is_found = found < np.searchsorted(others, keys, "right")
    places = np.full(len(keys), -1)
    places[order[is_found]] = other_order[found[is_found]]
    return places


def some_rows(particles: Particles, rows: np.ndarray) -> Particles:
    """The set of these rows alone. Messages still give their numbers in the whole table."""
    tables = particles.tables
    return replace(
        particles,
        ctf=None if particles.ctf is None else particles.ctf[rows],
        ctf_state=particles.ctf_state[rows],
        origins_angstrom=particles.origins_angstrom[rows],
        images=particles.images[rows],
        tables=replace(tables, rows=tables.rows.numbered().take(rows), groups=tables.groups[rows]),
    )
