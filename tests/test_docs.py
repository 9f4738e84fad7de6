"""The code of the README and the docs runs, and the package installs."""

import os
import re
import shutil
import subprocess
import sys
import types
from pathlib import Path

import pytest

import smodjax as smod
from smodjax.cli import plot, predict, solve, sweep

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


@pytest.mark.parametrize(
    "page", [p for p in PAGES[1:] if "```python" in p.read_text()], ids=lambda p: p.name
)
@pytest.mark.thorough
def test_examples_run(page, tmp_path, python):
    code = "\n".join(re.findall(r"```python\n(.*?)```", page.read_text(), re.DOTALL))
    assert "assert " in code
    python("-c", code, cwd=tmp_path)


@pytest.mark.fresh
def test_the_readme_runs_as_written_in_a_fresh_clone(clone):
    """All but `make test`, which would start these tests again."""
    blocks = re.findall(r"```(\w*)\n(.*?)```", PAGES[0].read_text(), re.DOTALL)
    script, python = "", ""
    for language, code in blocks:
        assert language in ("sh", "python")
        if language == "sh":
            script += code.replace("make test", "make --dry-run test")
        else:
            python += code
    assert "make sweep" in script and "assert " in python
    (clone / "readme.py").write_text(python)
    inherited = {k: v for k, v in os.environ.items() if not k.startswith(("MAKE", "VENV", "FLAGS"))}
    environment = inherited | {"PYTHONPATH": "", "XLA_FLAGS": "", "PYTHON": sys.executable}
    command = ["bash", "-ec", script + "python readme.py"]
    process = subprocess.run(command, cwd=clone, env=environment, capture_output=True, text=True)
    assert process.returncode == 0, process.stdout + process.stderr
    assert float(re.search(r"area +(\S+)", process.stdout)[1]) == pytest.approx(2.5, abs=0.1)
    assert len(list(clone.glob("results/sweep-*/iterations.png"))) == 1
    assert len((clone / "results/houses/predictions.csv").read_text().splitlines()) == 7


def test_links_lead_somewhere():
    for page in PAGES:
        for path, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", page.read_text()):
            target = page.parent / path if path else page
            assert target.exists(), (page.name, path)
            if anchor:
                titles = re.findall(r"(?m)^#+ (.*)", target.read_text().lower())
                names = [re.sub(r"[^\w -]", "", title).replace(" ", "-") for title in titles]
                assert anchor in names, (page.name, path, anchor)


def is_named(name, text):
    code = " ".join(re.findall(r"```.*?```|`[^`]+`", text, re.DOTALL))
    return re.search(rf"(?<!\w){name}(?!\w)", code) is not None


def test_every_public_name_and_flag_is_documented():
    text = "".join(page.read_text() for page in PAGES)

    def names(module):
        for name in module.__all__:
            value = getattr(module, name)
            yield from names(value) if isinstance(value, types.ModuleType) else [name]

    flags = [f"--{name}" for command in (plot, predict, solve, sweep) for name in command.FLAGS]
    assert [name for name in (*names(smod), *flags) if not is_named(name, text)] == []


def test_a_name_counts_only_whole_and_as_code():
    text = (
        "The norm of `l2_squared(x)`, with `--data_seed=1`.\n```python\nsmod.solve\n```\nin a box"
    )
    assert all(is_named(name, text) for name in ("l2_squared", "--data_seed", "solve"))
    assert not any(is_named(name, text) for name in ("norm", "squared", "--d", "--data", "box"))


def test_import_is_light(python):
    # optax itself imports absl's flags, for logging. smodjax must define none and add no more.
    code = """
import sys, jax, optax
from absl import flags
before = set(flags.FLAGS), dict(jax.config.values)
import smodjax
print(before == (set(flags.FLAGS), dict(jax.config.values)), jax._src.xla_bridge._backends)
print({"matplotlib", "jaxopt", "absl.app", "sklearn"} & set(sys.modules))
"""
    assert python("-c", code).stdout.split() == ["True", "{}", "set()"]


@pytest.mark.thorough
def test_wheel_works_outside_the_checkout(tmp_path, python):
    shutil.copytree(ROOT / "smodjax", tmp_path / "source" / "smodjax")
    for name in ("pyproject.toml", "README.md", "LICENSE"):
        shutil.copy(ROOT / name, tmp_path / "source")
    offline = ("--no-deps", "--no-index", "--no-build-isolation", "--disable-pip-version-check")
    python("-m", "pip", "wheel", *offline, "./source", cwd=tmp_path)
    python("-m", "pip", "install", *offline, "--target=site", *tmp_path.glob("*.whl"), cwd=tmp_path)
    code = "import smodjax.cli.sweep, smodjax.cli.solve; print(smodjax.__file__)"
    assert str(tmp_path / "site") in python("-c", code, cwd=tmp_path / "site").stdout
    assert (tmp_path / "site" / "bin" / "smodjax").exists()
