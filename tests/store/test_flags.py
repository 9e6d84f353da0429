"""Options into a record, and back."""

from dataclasses import fields, is_dataclass, replace

import click

from mfvdm_cli.api import ReadOptions, RunOptions
from mfvdm_cli.commands.diffusion_options import diffusion_options
from mfvdm_cli.pipeline.run import define_stages
from mfvdm_cli.store.flags import collect_flags, inherit_options


def each_changed(options):
    """Copies with one option given."""
    for field in fields(options):
        value = getattr(options, field.name)
        if is_dataclass(value):
            yield from (replace(options, **{field.name: inner}) for inner in each_changed(value))
        elif field.name == "diffusion":
            parameters = click.command()(diffusion_options(lambda: None)).params
            yield from (
                replace(options, diffusion={p.name.removeprefix("diffusion_"): 3}) for p in parameters
            )
        elif field.name not in ("root", "passthrough", "further_inputs"):
            given = not value if isinstance(value, bool) else 1 if "contrast" in field.name else 32
            yield replace(options, **{field.name: given})


def test_every_option_of_a_run_is_recorded_and_inherit_options():
    cases = [(reading, RunOptions()) for reading in each_changed(ReadOptions())]
    cases += [(ReadOptions(), options) for options in each_changed(RunOptions())]
    assert len(cases) > 30
    for given in cases:
        recorded = {key: value for stage in define_stages(*given, {}) for key, value in stage.causes.items()}
        assert (inherit_options(ReadOptions(), recorded), inherit_options(RunOptions(), recorded)) == given
        assert {"--keep-junk": False} | recorded == collect_flags(*given)  # Earlier records lack that flag.
