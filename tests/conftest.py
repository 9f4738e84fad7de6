import os
import shutil
import signal
import subprocess
import sys
import tempfile
from pathlib import Path

import jax
import pytest

ROOT = Path(__file__).parent.parent
SHARED = ROOT.parent / "shared"

# Each test process has a cache, which the commands it starts share, under one temporary folder.
if "SMODJAX_TEST_CACHE" not in os.environ:
    _cache = tempfile.TemporaryDirectory()
    os.environ["SMODJAX_TEST_CACHE"] = _cache.name
os.environ["JAX_COMPILATION_CACHE_DIR"] = os.path.join(
    os.environ["SMODJAX_TEST_CACHE"], os.environ.get("PYTEST_XDIST_WORKER", "main")
)
# Compiling is most of the suite's time, and these flags shorten it. `XLA_FLAGS= make test` runs
# without them. XLA aborts on a flag it does not know, hence the check of the version.
if jax.__version_info__[:2] == (0, 10):
    os.environ.setdefault(
        "XLA_FLAGS",
        "--xla_cpu_use_fusion_emitters=false --xla_cpu_parallel_codegen_split_count=1",
    )
signal.signal(signal.SIGINT, signal.default_int_handler)  # which a background job would ignore
os.environ["JAX_PLATFORMS"] = "cpu"
jax.config.update("jax_compilation_cache_dir", os.environ["JAX_COMPILATION_CACHE_DIR"])
jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.1)
jax.config.update("jax_platforms", "cpu")
jax.config.update("jax_enable_x64", True)
jax.config.update("jax_num_cpu_devices", 2)


def pytest_unconfigure():
    if "_cache" in globals():
        _cache.cleanup()


@pytest.fixture
def strict():
    with jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise"):
        yield


@pytest.fixture
def shared():
    if not (SHARED / "paper").is_dir():
        pytest.skip("needs the authors' data in ../shared, which cannot be distributed")
    return SHARED


@pytest.fixture
def clone(tmp_path):
    """A copy of the checkout, with nothing that was installed or built in it."""
    ignored = shutil.ignore_patterns(
        ".git", *(ROOT / ".gitignore").read_text().replace("/", "").split()
    )
    return shutil.copytree(ROOT, tmp_path / "clone", ignore=ignored)


@pytest.fixture
def python():
    """Runs Python to its end, and returns the process if it succeeded."""

    def run(*arguments, cwd=ROOT, timeout=500):
        command = [sys.executable, *map(str, arguments)]
        process = subprocess.run(command, cwd=cwd, capture_output=True, text=True, timeout=timeout)
        assert process.returncode == 0, process.stdout + process.stderr
        return process

    return run
