"""The notebooks run where Colab starts them, and keep an accelerator's plugin in step with jax."""

import json
import os
import re
import shutil
import subprocess
import sys
import types
import venv
from importlib import metadata
from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parent.parent
NOTEBOOKS = sorted((ROOT / "colab").glob("*.ipynb"))
COLAB = """
    jax==0.7.2 jaxlib==0.7.2 flax==0.11.2 optax==0.2.6 chex==0.1.90 numpy==2.1.3 scipy==1.16.3
    scikit-learn==1.6.1 matplotlib==3.10.0 pillow==11.3.0 psutil==5.9.5 ipykernel nbclient
""".split()  # noqa: SIM905


def run_as_in_colab(name, clone):
    """The text that a notebook prints and its number of pictures. It installs what it needs."""
    venv.create(clone.parent / "colab", symlinks=True, with_pip=True)
    python = clone.parent / "colab/bin/python"
    environment = os.environ | {"PYTHONPATH": "", "XLA_FLAGS": "", "PIP_COMPILE": "0"}
    for command in (
        ["-m", "pip", "install", "--quiet", *COLAB],
        ["-c", "from nbclient.cli import main; main()", "--inplace", name],
    ):
        process = subprocess.run(
            [python, *command], cwd=clone / "colab", env=environment, capture_output=True, text=True
        )
        assert process.returncode == 0, process.stderr
    cells = json.loads((clone / "colab" / name).read_text())["cells"]
    outputs = [output for cell in cells for output in cell.get("outputs", ())]
    texts = (output.get("text") or output["data"].get("text/plain", "") for output in outputs)
    pictures = sum("image/png" in output.get("data", ()) for output in outputs)
    return "".join(map("".join, texts)), pictures


@pytest.mark.fresh
def test_first_fit(clone):
    text, pictures = run_as_in_colab("first_fit.ipynb", clone)
    assert "200 rows and 1 column (time), with the response signal" in text
    assert "converged {'decay': 0.4, 'frequency': 3.0, 'height': 2.0}" in text
    assert float(re.search(r"50 of 50 converged; largest error (\S+)\n", text)[1]) < 1e-6
    assert pictures == 3


@pytest.mark.slow
def test_burgers(clone):
    text, pictures = run_as_in_colab("burgers.ipynb", clone)
    assert float(re.search(r"relative error (\S+)", text)[1]) < 1e-4 and pictures == 2
    assert float(re.search(r"true one (\S+)", text)[1]) == pytest.approx(1, abs=0.03)


@pytest.mark.fresh
def test_paper_sweep(clone):
    text, pictures = run_as_in_colab("paper_sweep.ipynb", clone)
    assert float(re.search(r"spl +32 +0 +\S+ +\d+ +(\S+)", text)[1]) > 16  # the speedup
    assert pictures == 2


@pytest.mark.fresh
def test_your_own_problem(clone):
    text, pictures = run_as_in_colab("your_own_problem.ipynb", clone)
    first, _, grown = text.rpartition("best alpha0  iterations")
    assert "The best alpha0 lies at the edge" in first and "edge" not in grown and pictures == 2
    ends = [tuple(map(int, x)) for x in re.findall(r"(?m)^ *\w+ +4 .* (\d+) to (\d+)$", grown)]
    assert len(ends) == 3 and max(low for low, _ in ends) < min(high for _, high in ends)


def install_cell(notebook, source=""):
    cell = "".join(json.loads(notebook.read_text())["cells"][1]["source"])
    return cell.replace('SOURCE = ""', f"SOURCE = {source!r}")


def install(notebook, monkeypatch, before, after):
    """The arguments that a notebook gives pip, which turns the versions `before` into `after`."""
    installed, asked = dict(before), []

    def pip(command, **_):
        asked.extend(command)
        installed.update(after)
        return types.SimpleNamespace(returncode=0)

    def distributions():
        return [types.SimpleNamespace(name=name, version=v) for name, v in installed.items()]

    monkeypatch.setattr(subprocess, "run", pip)
    monkeypatch.setattr(metadata, "distributions", distributions)
    exec(install_cell(notebook, str(ROOT)), {})
    return asked


@pytest.mark.parametrize("notebook", NOTEBOOKS, ids=lambda path: path.stem)
@pytest.mark.parametrize(
    ("plugin", "extra"),
    [("jax-cuda12-plugin", "cuda12"), ("jax_cuda13_plugin", "cuda13"), ("libtpu", "tpu")],
)
def test_a_plugin_is_installed_through_the_extra_that_pins_it(notebook, plugin, extra, monkeypatch):
    assert extra in metadata.metadata("jax").get_all("Provides-Extra")
    asked = install(notebook, monkeypatch, {"jax": "0.7.2", plugin: "1"}, {})
    assert str(ROOT) in asked and [x for x in asked if x.startswith("jax")] == [f"jax[{extra}]"]


@pytest.mark.parametrize("notebook", NOTEBOOKS, ids=lambda path: path.stem)
def test_a_restart_is_asked_for_only_if_a_loaded_package_changed(notebook, monkeypatch):
    with pytest.raises(RuntimeError, match=r"Restart the session.*upgraded jax\."):
        install(notebook, monkeypatch, {"jax": "0.7.2"}, {"jax": "0.12.1"})
    monkeypatch.delitem(sys.modules, "jax")
    assert install(notebook, monkeypatch, {"jax": "0.7.2"}, {"jax": "0.12.1"})


def test_the_notebooks_install_alike():
    cells = {re.sub(r"(?m)^wanted = .*", "", install_cell(notebook)) for notebook in NOTEBOOKS}
    assert len(cells) == 1


URL = "git+https://example.org/smodjax.git"


@pytest.mark.parametrize(
    ("folder", "source", "before", "expected"),
    [
        *((folder, "", "", "smodjax") for folder in (".", "smodjax", "smodjax/colab")),
        (".", "", "import smodjax", "smodjax"),
        (".", " smodjax", "", "smodjax"),
        (".", URL, "", URL),
        ("other", "", "sys.path.append('../site')", ""),
        ("other", "", "", None),
        ("other", "smodjax==1", "", None),
    ],
)
def test_pip_is_given_a_path_or_a_url(tmp_path, folder, source, before, expected):
    """In a Python with no packages. `site` has smodjax installed, `other` an empty folder of it."""
    for name in ("smodjax/smodjax", "smodjax/colab", "other/smodjax"):
        (tmp_path / name).mkdir(parents=True)
    (tmp_path / "smodjax/smodjax/__init__.py").touch()
    shutil.copytree(tmp_path / "smodjax", site := tmp_path / "site")
    (site / "smodjax.egg-info").write_text("Name: smodjax\nVersion: 1\n")
    cell = install_cell(ROOT / "colab/first_fit.ipynb", source)
    pip = "subprocess.run = lambda a, **_: print(a[-1]) or subprocess.CompletedProcess(a, 0)"
    code = "\n".join(["import subprocess, sys", pip, before, cell])
    command = [sys.executable, "-ES", "-c", code]
    done = subprocess.run(command, cwd=tmp_path / folder, capture_output=True, text=True)
    if expected is None:
        assert "ValueError: Set SOURCE" in done.stderr and not done.stdout
    else:
        path = str(tmp_path.resolve() / expected) if expected == "smodjax" else expected
        assert (done.stdout.strip(), done.stderr) == (path, "")
