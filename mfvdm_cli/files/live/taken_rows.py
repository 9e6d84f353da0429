"""Remembering the rows that a folder has taken in, and finding them again in the table as it is now.

A row is identified by its image, so the table's rows may be reordered, added and removed between updates.
"""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from mfvdm_cli.files.live.known_stacks import KnownStacks
from mfvdm_cli.files.particles.positions import read_coordinates
from mfvdm_cli.files.particles.source import Particles

# The fields of `Ctf`, under the names by which they are stored and by which messages call them.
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
# An image's key holds its index in so many low bits, and the number of its stack above them.
INDEX_BITS = 32
# Values may change by this much, because a program that writes the table again may round them differently.
_RELATIVE_TOLERANCE = 1e-4
_ABSOLUTE_TOLERANCE = 1e-3
# The usual odd multiplier of a 64-bit hash, which is 2**64 divided by the golden ratio.
_HASH_MULTIPLIER = np.uint64(0x9E3779B97F4A7C15)


@dataclass(frozen=True)
class TakenRows:
    """Everything that a table says of n rows and that affects their results, as Q quantities for each row.

    An update refuses a table in which these have changed. Any other column may change freely.
    """

    stacks: KnownStacks
    stack_numbers: np.ndarray  # (n,) each row's stack among `stacks`.
    indices: np.ndarray  # (n,) each row's image within its stack, counted from 0.
    quantities: np.ndarray  # (Q,) str: the quantities' names, such as "defocus U".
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
        """Record the rows of `particles`, whose (n,) `stack_numbers` refer to `stacks`.

        The quantities that are named in `unknown` are left out, and so will never be compared.
        """
        reader = particles.images
        ctf = particles.ctf
        positions = read_coordinates(particles)
        values = {"pixel size": particles.pixel_size_angstrom / reader.zooms[reader.groups]}
        for name, field in _CTF_FIELDS.items():
            values[name] = np.zeros(particles.count) if ctf is None else getattr(ctf, field)
        values["CTF treatment"] = particles.ctf_state
        values |= zip(ORIGINS, particles.origins_angstrom.T, strict=True)
        if positions is not None:
            values |= zip(("coordinate x", "coordinate y"), positions.T, strict=True)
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
        """Whether the rows have CTF values."""
        return bool(self.values_of("defocus U").any())

    @property
    def images(self) -> np.ndarray:
        """The (n,) int64 keys that identify the rows' images by their stack and their index in it."""
        return (self.stack_numbers.astype(np.int64) << INDEX_BITS) + self.indices

    def values_of(self, quantity: str) -> np.ndarray:
        """Return the (n,) values of one of the `quantities`."""
        return self.values[self.quantities.tolist().index(quantity)]

    def image_name(self, row: int) -> str:
        """Name a row's image for a message, as `index@stack` without the stack's folders."""
        return f"{self.indices[row] + 1}@{self.stacks.names[self.stack_numbers[row]]}"

    def compared_with(self, particles: Particles, folder: Path) -> "Comparison":
        """Find these rows in the table of `particles`. `folder` is the result's."""
        stacks, stack_numbers, rewritten = self.stacks.recognised(particles.images, folder)
        now = TakenRows.of(particles, stacks, stack_numbers)
        # Several rows may name one image. So rows are first paired where their values are equal too.
        shared_quantities = np.intersect1d(self.quantities, now.quantities).tolist()
        places = pair_equal_keys(self._hash_rows(shared_quantities), now._hash_rows(shared_quantities))
        # The remaining rows are paired by their image alone, in their order.
        unpaired_earlier = np.flatnonzero(places < 0)
        unpaired_now = np.delete(np.arange(len(now)), places[places >= 0])
        partners = pair_equal_keys(self.images[unpaired_earlier], now.images[unpaired_now])
        # A row without a partner has -1, which selects the -1 that is appended here.
        places[unpaired_earlier] = np.append(unpaired_now, -1)[partners]
        return Comparison(self, now, places, rewritten)

    def _hash_rows(self, quantities: list[str]) -> np.ndarray:
        """Hash each row's image and its values of these quantities, as (n,) uint64."""
        hashes = self.images.astype(np.uint64)
        for name in quantities:
            # Adding 0 turns -0.0 into 0.0, so that equal values have equal bits.
            bits = (self.values_of(name) + np.float32(0)).view(np.uint32)
            hashes = (hashes ^ (hashes >> 29)) * _HASH_MULTIPLIER + bits
        return hashes


class Comparison(NamedTuple):
    """A table as it is now, compared with the n rows that were taken in earlier."""

    earlier: TakenRows
    now: TakenRows  # The table's rows, in its order.
    places: np.ndarray  # (n,) each earlier row's position in the table, or -1 if it has been removed.
    rewritten: np.ndarray  # The numbers of the stacks that hold other images than they did.

    @property
    def staying(self) -> np.ndarray:
        """The indices, among the earlier rows, of those that the table still has."""
        return np.flatnonzero(self.places >= 0)

    @property
    def new(self) -> np.ndarray:
        """The indices, among the table's rows, of those that are new."""
        return np.delete(np.arange(len(self.now)), self.places[self.staying])

    def changed_value(self) -> str:
        """Describe the first value of an earlier row that the table has changed, or return "" if none."""
        staying = self.staying
        table_rows = self.places[staying]
        for name in self.earlier.quantities.tolist():
            if name not in self.now.quantities.tolist():
                continue
            old = self.earlier.values_of(name)[staying]
            new = self.now.values_of(name)[table_rows]
            is_unchanged = np.isclose(old, new, rtol=_RELATIVE_TOLERANCE, atol=_ABSOLUTE_TOLERANCE)
            changed = np.flatnonzero(~is_unchanged)
            if len(changed):
                first = changed[0]
                row = table_rows[first]
                more = f"; {len(changed):,} rows differ in it" if len(changed) > 1 else ""
                return (
                    f"the {name} of row {row + 1} ({self.now.image_name(row)}) was {old[first]:g} and is "
                    f"{new[first]:g} now{more}"
                )
        return ""

    def rewritten_warnings(self, particles: Particles) -> list[str]:
        """Return a list with one warning if stacks of earlier rows hold other images now, and else none."""
        rows = np.sort(self.places[self.staying])
        rows = rows[np.isin(self.now.stack_numbers[rows], self.rewritten)]
        if not len(rows):
            return []
        name = particles.tables.rows.take(rows[:1]).texts("rlnImageName")[0]
        other_stacks = len(np.unique(self.now.stack_numbers[rows])) - 1
        more = f", and so have {other_stacks:,} more stacks" if other_stacks else ""
        return [
            f"The stack of row {rows[0] + 1} ({name}) has been written again with another image{more}. The "
            "earlier rows' results are of the earlier images; --overwrite without --update renews them."
        ]


def pair_equal_keys(keys: np.ndarray, others: np.ndarray) -> np.ndarray:
    """Find, for each of the (n,) `keys`, the position of an equal one among `others`, or -1 if there is none.

    No position is given twice. Where a key is repeated, its first occurrence is paired with the first among
    `others`, its second with the second, and so on.
    """
    order = np.argsort(keys, kind="stable")
    other_order = np.argsort(others, kind="stable")
    keys = keys[order]
    others = others[other_order]
    earlier_repeats = np.arange(len(keys)) - np.searchsorted(keys, keys)
    found = np.searchsorted(others, keys) + earlier_repeats
    is_found = found < np.searchsorted(others, keys, "right")
    places = np.full(len(keys), -1)
    places[order[is_found]] = other_order[found[is_found]]
    return places


def take_particle_rows(particles: Particles, rows: np.ndarray) -> Particles:
    """Return the particles of only these rows. Messages still give the rows' numbers in the whole table."""
    tables = particles.tables
    return replace(
        particles,
        ctf=None if particles.ctf is None else particles.ctf[rows],
        ctf_state=particles.ctf_state[rows],
        origins_angstrom=particles.origins_angstrom[rows],
        images=particles.images[rows],
        tables=replace(tables, rows=tables.rows.numbered().take(rows), groups=tables.groups[rows]),
    )
