"""Digests that tell one set of images, or one numbering of classes, from another."""

import hashlib
import os
import zlib

import numpy as np

from mfvdm_cli.classes.result import Classification
from mfvdm_cli.files.particles.source import Particles
from mfvdm_cli.volume.reconstruction import Reconstruction

# Without a word in front, STAR readers would take an ID such as 0123 or 12e4 for a number.
RUN_ID_PREFIX = "run-"
# The number of hexadecimal digits that follow the prefix.
_RUN_ID_DIGITS = 12


def digest_image_order(particles: Particles) -> str:
    """Return a digest of which image each row names.

    It uses only the stacks' file names and the indices, so it survives moved folders and edits of other
    columns.
    """
    reader = particles.images
    name_checksums = np.array([zlib.crc32(os.fsencode(stack.path.name)) for stack in reader.stacks], np.int64)
    digest = hashlib.sha256(name_checksums[reader.stack_numbers].astype("<i8", copy=False).data)
    digest.update(reader.indices.astype("<i8").data)
    return digest.hexdigest()[:16]


def run_id_of(particles: Particles, classification: Classification) -> str:
    """Return the mfvdmRunId of these classes, which names what their numbers mean.

    An update inherits the ID of the run that it goes on from. Any other ID is a digest of which image is in
    which class.
    """
    return classification.run_id or compute_run_id(particles, classification.labels)


def map_run_id_of(particles: Particles, reconstruction: Reconstruction) -> str:
    """Return the mfvdmRunId of these maps: a digest of which image is in which map, and which are kept."""
    return compute_run_id(particles, reconstruction.labels, reconstruction.kept)


def compute_run_id(particles: Particles, *outcomes: np.ndarray) -> str:
    """Compute the ID of a result from its `outcomes`: (n,) whole numbers or flags for the n particles."""
    digest = hashlib.sha256(digest_image_order(particles).encode())
    for outcome in outcomes:
        digest.update(np.ascontiguousarray(outcome, "<i4").data)
    return RUN_ID_PREFIX + digest.hexdigest()[:_RUN_ID_DIGITS]
