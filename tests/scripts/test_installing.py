import os
import site
import sys
from pathlib import Path

import pytest

from tests.jvm import QUICK_WORKERS, as_flags, quick_jvm
from tests.small_town import ROOT, run_process, write_town

pytestmark = pytest.mark.slow


def built_wheel(folder):
    run_process("git", "clone", "--quiet", ROOT, folder / "clone")
    run_process(sys.executable, "-m", "build", "--outdir", folder / "dist", folder / "clone")
    (wheel,) = (folder / "dist").glob("*.whl")
    return wheel


def installed(tmp_path, source):
    """The folder of its programs, and that of its package."""
    run_process(sys.executable, "-m", "venv", "--without-pip", tmp_path / "venv")
    (packages,) = (tmp_path / "venv").glob("lib/*/site-packages")
    # The libraries and pip are borrowed to save their install. The editable one is not: its hook
    # is in a .pth file, and those are not followed from another one.
    (packages / "libraries.pth").write_text(site.getsitepackages()[0])
    tools = tmp_path / "venv/bin"
    run_process(tools / "python", "-m", "pip", "install", "--ignore-installed", "--no-deps", source)
    where = "import ditras_spark; print(ditras_spark.__file__)"
    found = run_process(tools / "python", "-c", where, cwd=tmp_path).stdout.strip()
    assert Path(found).is_relative_to(packages)
    return tools, Path(found).parent


def test_an_install_from_git_has_every_file_of_the_package(tmp_path):
    tools, package = installed(tmp_path, f"git+{ROOT.as_uri()}")
    tracked = run_process("git", "ls-tree", "-r", "--name-only", "HEAD", cwd=ROOT / "ditras_spark")
    assert [name for name in tracked.stdout.split() if not (package / name).exists()] == []
    assert "--agents" in run_process(tools / "ditras", "generate", "--help", cwd=tmp_path).stdout


def test_a_run_from_a_wheel_outside_the_checkout_draws_its_report(tmp_path):
    tools, _ = installed(tmp_path, built_wheel(tmp_path))
    write_town(tmp_path)
    own = {key: value for key, value in os.environ.items() if "SPARK" not in key}
    flags = ["--events", "calls.csv", "--locations", "towers.csv", "--max-divergence", 1]
    flags += ["--out", "out", *as_flags(quick_jvm() | QUICK_WORKERS)]
    done = run_process(tools / "ditras", "run", *flags, cwd=tmp_path, env=own)
    assert str(tmp_path / "out/report/report.html") in done.stdout
    assert "WARN" not in done.stderr
    assert "<svg" in (tmp_path / "out/report/report.html").read_text()
