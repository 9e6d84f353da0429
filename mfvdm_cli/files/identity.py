"""Digests that tell one set of images, or one numbering of classes, from another."""

import hashlib
import os
import zlib

import numpy as np

from mfvdm_cli.classes.result import Classification
from mfvdm_cli.files.particles.source import Particles
from mfvdm_cli.volume.reconstruction import Reconstruction

# Without a word in front, STAR readers would take digits such as 0123 or 12e4 for a number.
RUN_ID_PREFIX = "run-"
_RUN_ID_DIGITS = 12


def image_order(particles: Particles) -> str:
    """Return a digest of which image each row names. It outlasts moved folders and edits of other columns."""
    reader = particles.images
    names = np.array([zlib.crc32(os.fsencode(stack.path.name)) for stack in reader.stacks], np.int64)
    digest = hashlib.sha256(names[reader.stack_numbers].astype("<i8", copy=False).data)
    digest.update(reader.indices.astype("<i8").data)
    return digest.hexdigest()[:16]


def run_id_of(particles: Particles, classification: Classification) -> str:
    """Return the mfvdmRunId of these classes, which names what their numbers mean.

    An update inherits the ID of the run that it goes on from. Any other ID is a digest of which image is in
    which class.
    """
    return classification.run_id or new_run_id(particles, classification.labels)


def map_run_id_of(particles: Particles, reconstruction: Reconstruction) -> str:
    """Return the mfvdmRunId of these maps: a digest of which image is in which map, and which are kept."""
    return new_run_id(particles, reconstruction.labels, reconstruction.kept)


def new_run_id(particles: Particles, *outcomes: np.ndarray) -> str:
    """Return the ID of a result that gave the particles these (n,) whole numbers or flags."""
    digest = hashlib.sha256(image_order(particles).encode())
    for outcome in outcomes:
        digest.update(np.ascontiguousarray(outcome, "<i4").data)
    return RUN_ID_PREFIX + digest.hexdigest()[:_RUN_ID_DIGITS]
