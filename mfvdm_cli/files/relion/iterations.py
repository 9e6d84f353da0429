"""Finding the files in a folder that are the result of a classification, by mfvdm or by RELION."""

import re
from pathlib import Path

from mfvdm_cli.errors import MfvdmError
from mfvdm_cli.files.relion.class2d import CLASS2D_ENDINGS

# The model file of one iteration, such as run_it025_model.star. If a job was continued from iteration 10,
# RELION 3.1 calls it run_ct10_it025_model.star.
_ITERATION = re.compile(r"(run(?:_ct(\d+))?_it(\d+))_model\.star", re.ASCII)


def find_result_prefix(result: Path) -> str:
    """Return the prefix, such as out/run, of a result's files, given its folder or one of those files.

    In the folder of a RELION job, the last iteration is taken.
    """
    if result.is_dir():
        if (result / "run_model.star").exists():
            return str(result / "run")
        return str(result / _find_last_iteration(result))
    for ending in CLASS2D_ENDINGS:
        if result.name.endswith(ending):
            return str(result).removesuffix(ending)
    fault = "is not a classification's folder" if result.exists() else "does not exist"
    raise MfvdmError(f"{result} {fault}. Give the folder that mfvdm run or average wrote.")


def _find_last_iteration(folder: Path) -> str:
    """Find the prefix, such as run_it025, of the last complete iteration of a job's last continuation."""
    iterations = []
    for path in folder.iterdir():
        match = _ITERATION.fullmatch(path.name)
        if match is None:
            continue
        prefix, continued_from, number = match.groups()
        # A job may have been stopped after it wrote the model file and before it wrote the data file.
        if (folder / f"{prefix}_data.star").exists():
            iterations.append((int(continued_from or -1), int(number), prefix))
    if not iterations:
        raise MfvdmError(f"{folder} has no run_model.star. Give the folder that mfvdm run or average wrote.")
    iterations.sort()
    _, last_number, last_prefix = iterations.pop()
    rivals = [other_prefix for _, other_number, other_prefix in iterations if other_number >= last_number]
    if rivals:
        raise MfvdmError(
            f"{folder} was continued from an earlier iteration than its last, so it ends in both "
            f"{rivals[-1]} and {last_prefix}. Give the one you mean, as in {folder / last_prefix}_model.star."
        )
    return last_prefix
