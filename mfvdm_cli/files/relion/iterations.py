"""Which files in a folder are a classification's result."""

import re
from pathlib import Path

from mfvdm_cli.errors import MfvdmError
from mfvdm_cli.files.relion.class2d import CLASS2D_ENDINGS

# RELION 3.1 names a job that was continued from iteration 10 run_ct10.
_ITERATION = re.compile(r"(run(?:_ct(\d+))?_it(\d+))_model\.star", re.ASCII)


def common_start(result: Path) -> str:
    """Such as out/run, from a result's folder or one of its files. Of RELION's iterations, the last."""
    if result.is_dir():
        return str(result / ("run" if (result / "run_model.star").exists() else _last_iteration(result)))
    for ending in CLASS2D_ENDINGS:
        if result.name.endswith(ending):
            return str(result).removesuffix(ending)
    fault = "is not a classification's folder" if result.exists() else "does not exist"
    raise MfvdmError(f"{result} {fault}. Give the folder that mfvdm run or average wrote.")


def _last_iteration(folder: Path) -> str:
    matches = filter(None, (_ITERATION.fullmatch(path.name) for path in folder.iterdir()))
    iterations = sorted(
        (int(match[2] or -1), int(match[3]), match[1])
        for match in matches
        if (folder / f"{match[1]}_data.star").exists()  # a job may have been stopped between the two
    )
    if not iterations:
        raise MfvdmError(f"{folder} has no run_model.star. Give the folder that mfvdm run or average wrote.")
    _, number, name = iterations[-1]
    if rivals := [other for _, reached, other in iterations[:-1] if reached >= number]:
        raise MfvdmError(
            f"{folder} was continued from an earlier iteration than its last, so it ends in both "
            f"{rivals[-1]} and {name}. Give the one you mean, as in {folder / name}_model.star."
        )
    return name
