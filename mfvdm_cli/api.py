"""The public Python interface, which docs/python.md describes. All other modules are private.

Each name loads its module when it is first used, so importing this module is quick and has no side effects.
"""

import importlib
from typing import TYPE_CHECKING

# The names are listed three times: here, by their modules, and as imports. Type checkers read only a literal
# __all__ and literal imports. A test keeps the three lists alike.
__all__ = [
    "Classification",
    "DiffusionSettings",
    "Embedding",
    "Graph",
    "GraphFile",
    "MapOptions",
    "MfvdmError",
    "OptionError",
    "Particles",
    "PrepareOptions",
    "Prepared",
    "ReadOptions",
    "RunOptions",
    "Runtime",
    "SimulationSettings",
    "classify",
    "diffuse",
    "evaluate_graphs",
    "find_neighbors",
    "laplacian_spectra",
    "open_particles",
    "per_particle_averages",
    "prepare",
    "read_graph",
    "reconstruct",
    "refine_graph",
    "refine_particles",
    "run",
    "select_particles",
    "simulate",
    "synthetic_graph",
    "write_classes",
    "write_graph",
]

_NAMES_BY_MODULE = {
    "classes.result": ("Classification",),
    "diffusion.embedding": ("Embedding",),
    "diffusion.graph": ("Graph",),
    "diffusion.algorithm": ("diffuse",),
    "diffusion.settings": ("DiffusionSettings",),
    "errors": ("MfvdmError", "OptionError"),
    "files.graphs.graph_file": ("GraphFile", "read_graph", "write_graph"),
    "files.particles.source": ("Particles", "ReadOptions", "open_particles"),
    "pipeline.average": ("classify", "write_classes"),
    "pipeline.denoise": ("per_particle_averages",),
    "pipeline.diffuse": ("refine_graph",),
    "pipeline.evaluate": ("evaluate_graphs",),
    "pipeline.map_folder": ("MapOptions", "reconstruct"),
    "pipeline.neighbors": ("find_neighbors",),
    "pipeline.prepare": ("prepare",),
    "preparation.options": ("PrepareOptions",),
    "preparation.prepared": ("Prepared",),
    "pipeline.refine": ("refine_particles",),
    "pipeline.run": ("RunOptions", "run"),
    "runtime.context": ("Runtime",),
    "pipeline.select": ("select_particles",),
    "pipeline.simulate": ("SimulationSettings", "simulate"),
    "pipeline.spectrum": ("laplacian_spectra",),
    "pipeline.synthetic": ("synthetic_graph",),
}

if TYPE_CHECKING:
    from mfvdm_cli.classes.result import Classification
    from mfvdm_cli.diffusion.algorithm import diffuse
    from mfvdm_cli.diffusion.embedding import Embedding
    from mfvdm_cli.diffusion.graph import Graph
    from mfvdm_cli.diffusion.settings import DiffusionSettings
    from mfvdm_cli.errors import MfvdmError, OptionError
    from mfvdm_cli.files.graphs.graph_file import GraphFile, read_graph, write_graph
    from mfvdm_cli.files.particles.source import Particles, ReadOptions, open_particles
    from mfvdm_cli.pipeline.average import classify, write_classes
    from mfvdm_cli.pipeline.denoise import per_particle_averages
    from mfvdm_cli.pipeline.diffuse import refine_graph
    from mfvdm_cli.pipeline.evaluate import evaluate_graphs
    from mfvdm_cli.pipeline.map_folder import MapOptions, reconstruct
    from mfvdm_cli.pipeline.neighbors import find_neighbors
    from mfvdm_cli.pipeline.prepare import prepare
    from mfvdm_cli.pipeline.refine import refine_particles
    from mfvdm_cli.pipeline.run import RunOptions, run
    from mfvdm_cli.pipeline.select import select_particles
    from mfvdm_cli.pipeline.simulate import SimulationSettings, simulate
    from mfvdm_cli.pipeline.spectrum import laplacian_spectra
    from mfvdm_cli.pipeline.synthetic import synthetic_graph
    from mfvdm_cli.preparation.options import PrepareOptions
    from mfvdm_cli.preparation.prepared import Prepared
    from mfvdm_cli.runtime.context import Runtime
else:

    def __getattr__(name: str) -> object:
        """Import the module that defines a public name, and return what the name stands for."""
        for module, names in _NAMES_BY_MODULE.items():
            if name in names:
                return getattr(importlib.import_module(f"mfvdm_cli.{module}"), name)
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")

    def __dir__() -> list[str]:
        """List the public names, including those that are not loaded yet."""
        return __all__
