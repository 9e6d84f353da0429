"""The guide's commands work in the order given, and the links between the pages lead somewhere."""

import re
import shlex
import shutil

import numpy as np
import starfile
from particle_files import save_cs

COUNT = 240
CLASSES = 6


def commands_of(page: str, language: str) -> list[str]:
    blocks = re.findall(rf"^```{language}\n(.*?)^```", page, re.DOTALL | re.MULTILINE)
    return "".join(blocks).replace("\\\n", "").splitlines()


def make_project(cli, sample_map, root):
    """A tiny set, under the names that the guide gives its inputs."""
    job = root / "Extract/job012"
    cli("simulate", sample_map, "-o", job, "--count", COUNT, "--box", 32, "--snr", 2, "--ctf", "--junk", 0.1)
    (job / "picks.star").replace(job / "particles.star")
    tables = starfile.read(job / "particles.star")
    shutil.copy(sample_map, root / "known.mrc")
    for number in 1, 2:
        starfile.write(
            tables | {"particles": tables["particles"][number - 1 :: 2]}, job / f"grid{number}.star"
        )
    rows = tables["particles"]
    optics = tables["optics"].iloc[0]
    fields = {
        "uid": np.arange(1, COUNT + 1, dtype=np.uint64),
        "blob/path": np.full(COUNT, b"Extract/job012/particles.mrcs"),
        "blob/idx": np.arange(COUNT, dtype=np.uint32),
        "blob/psize_A": np.full(COUNT, optics["rlnImagePixelSize"]),
        "ctf/accel_kv": np.full(COUNT, optics["rlnVoltage"]),
        "ctf/cs_mm": np.full(COUNT, optics["rlnSphericalAberration"]),
        "ctf/amp_contrast": np.full(COUNT, optics["rlnAmplitudeContrast"]),
        "ctf/df1_A": rows["rlnDefocusU"].to_numpy(),
        "ctf/df2_A": rows["rlnDefocusV"].to_numpy(),
        "ctf/df_angle_rad": np.radians(rows["rlnDefocusAngle"].to_numpy()),
    }
    save_cs(root / "exports/J34_particles_exported.cs", fields)


def images_in(path):
    return set(starfile.read(path)["particles"]["rlnImageName"])


def test_the_guides_commands_run_in_order(cli, repository, sample_map, tmp_path, monkeypatch):
    make_project(cli, sample_map, tmp_path)
    monkeypatch.chdir(tmp_path)
    page = (repository / "docs/guide.md").read_text(encoding="utf-8")
    # The tiny set has too few particles for the guide's 50 or 100 classes.
    page = re.sub(r"--classes (50|100)\b", lambda match: f"--classes {CLASSES + int(match[1]) // 100}", page)
    page = re.sub(r"(mfvdm/rejects --classes) \d+", r"\1 2", page)
    page = page.replace("--include 47", f"--include {CLASSES + 1}")  # The last class is the worst.
    lines = commands_of(page, "sh")
    assert len(lines) > 10
    for line in lines:
        piped = None
        for command in line.split(" | "):
            program, *arguments = shlex.split(command, comments=True)
            assert program == "mfvdm", line
            piped = cli(*arguments, stdin=piped).stdout_bytes
            if "-o" in arguments and (output := arguments[arguments.index("-o") + 1]) != "-":
                assert (tmp_path / output).exists(), line

    kept, rejects, rescued = (images_in(f"mfvdm/{name}.star") for name in ("kept", "rejects", "rescued"))
    picks = starfile.read("mfvdm/first/run_data.star")["particles"]
    worst = set(picks["rlnImageName"][picks["rlnClassNumber"] == CLASSES + 1])
    assert len(kept) + len(rejects) == COUNT and images_in("mfvdm/rejects/run_data.star") == rejects
    assert worst and worst <= rejects and rescued == kept | worst
    assert worst <= images_in("mfvdm/sharp.star") <= rescued


def test_the_commands_that_are_too_slow_to_run_name_options_that_exist(cli, repository):
    page = (repository / "docs/guide.md").read_text(encoding="utf-8")
    lines = [line for line in commands_of(page, "text") if line.startswith("mfvdm ")]
    assert lines
    for line in lines:
        cli(*shlex.split(line, comments=True)[1:], "--help")  # An unknown option fails before the help shows.
    cli("run", "--no-such-option", "--help", status=2)


def anchors_of(page) -> set[str]:
    headings = re.findall(r"^#+ (.*)", page.read_text(encoding="utf-8"), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


def test_links_lead_to_files_and_headings_that_exist(repository):
    for page in [repository / "README.md", *(repository / "docs").glob("*.md")]:
        links = re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", page.read_text(encoding="utf-8"))
        for name, anchor in links:
            target = page.parent / name if name else page
            assert target.exists(), (page.name, name)
            assert not anchor or anchor in anchors_of(target), (page.name, name, anchor)
