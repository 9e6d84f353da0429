"""Storing the measures of the micrographs in a graph file, so that later stages correct the same images."""

import numpy as np

from mfvdm_cli.calibration.faults import FAULTS, MEASURE_COLUMNS, MicrographMeasures
from mfvdm_cli.errors import MfvdmError
from mfvdm_cli.files.graphs.graph_file import GraphFile
from mfvdm_cli.parallel import serial_map
from mfvdm_cli.preparation.prepared import Prepared
from mfvdm_cli.store.fits import load_checked_array
from mfvdm_cli.store.graphs import require_same_row_count

_KEY = "micrograph_measures"


def encode_micrograph_measures(
    prepared: Prepared, measures: MicrographMeasures, earlier: GraphFile | None = None
) -> dict[str, np.ndarray]:
    """Turn the measures of the prepared images into an array of a graph file, with a row for every particle.

    In an update, the rows of the `earlier` graph keep their measures.
    """
    table = prepared.for_every_row(measures.table)
    if earlier is not None:
        earlier_table = load_micrograph_measures(earlier).table
        table = np.concatenate([earlier_table, table[len(earlier_table) :]])
    return {_KEY: table}


def copy_micrograph_measures(graph_file: GraphFile) -> dict[str, np.ndarray]:
    """Return the graph's array of measures under its key, or nothing if it has none."""
    return {key: values for key, values in graph_file.extras.items() if key == _KEY}


def load_micrograph_measures(graph_file: GraphFile) -> MicrographMeasures:
    """Load the measures of all n rows. They are unknown if the graph has none."""
    count = len(graph_file.graph.neighbors)
    if _KEY not in graph_file.extras:
        return MicrographMeasures.unknown(count)
    table = load_checked_array(graph_file, _KEY, (count, MEASURE_COLUMNS), serial_map)
    is_known_fault = np.isin(table[:, -1], range(len(FAULTS)))
    if not is_known_fault.all():
        raise MfvdmError(
            f"The graph's array '{_KEY}' holds the fault {table[~is_known_fault, -1][0]:g}, but faults are "
            f"numbered 0 to {len(FAULTS) - 1}. Remove it, or make the graph again."
        )
    return MicrographMeasures(table.astype(np.float32, copy=False))


def correct_as_in_graph(prepared: Prepared, graph_file: GraphFile) -> Prepared:
    """Weight the images of the micrographs that the graph lists as faulty by their measured transfer."""
    require_same_row_count(graph_file.graph, prepared.particles)
    corrections = load_micrograph_measures(graph_file).corrections
    return prepared.with_transfer_errors(prepared.of_usable_rows(corrections))
