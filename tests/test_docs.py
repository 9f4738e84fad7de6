"""The code of the README and the docs runs, and the package installs."""

import re
import shutil
import types
from pathlib import Path

import pytest

import smodjax as smod
from smodjax.cli import plot, predict, solve, sweep

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


@pytest.mark.parametrize(
    "page", [p for p in PAGES if "```python" in p.read_text()], ids=lambda p: p.name
)
@pytest.mark.thorough
def test_examples_run(page, tmp_path, python):
    code = "\n".join(re.findall(r"```python\n(.*?)```", page.read_text(), re.DOTALL))
    assert "assert " in code
    python("-c", code, cwd=tmp_path)


def test_links_lead_somewhere():
    for page in PAGES:
        for target in re.findall(r"\]\((?!https?:)([^)#]+)", page.read_text()):
            assert (page.parent / target).exists(), (page.name, target)


def test_every_public_name_and_flag_is_documented():
    text = "".join(page.read_text() for page in PAGES)

    def names(module):
        for name in module.__all__:
            value = getattr(module, name)
            yield from names(value) if isinstance(value, types.ModuleType) else [name]

    flags = [f"--{name}" for command in (plot, predict, solve, sweep) for name in command.FLAGS]
    assert [name for name in (*names(smod), *flags) if name not in text] == []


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
