"""The sweep command as real processes: killed, on several devices, and on several processes."""

import contextlib
import signal
import socket
import subprocess
import sys
import time

import numpy as np
import pytest

import smodjax as smod

SWEEP = ["-m", "smodjax", "sweep", "--methods=spl", "--batch_sizes=1", "--alphas=0.01:1:4"]


@contextlib.contextmanager
def started(*flags):
    command = [sys.executable, *SWEEP, *flags]
    with subprocess.Popen(
        command, stdout=subprocess.DEVNULL, stderr=subprocess.PIPE, text=True
    ) as process:
        try:
            yield process
        finally:
            process.kill()


@pytest.mark.thorough
def test_resumes_after_ctrl_c_and_kill_to_the_same_file(tmp_path, python):
    flags = ["--seeds=40", "--epochs=600", "--target=0.01", "--noprogress"]
    python(*SWEEP, *flags, f"--out={tmp_path / 'whole'}")
    partial, saved = tmp_path / "broken" / "runs.partial.csv", 0
    for stop in (signal.SIGINT, signal.SIGKILL):
        with started(*flags, f"--out={partial.parent}") as process:
            while not partial.exists() or len(partial.read_text().splitlines()) <= saved + 1:
                assert process.poll() is None, process.stderr.read()
                time.sleep(0.01)
            process.send_signal(stop)
            errors = process.communicate(timeout=100)[1]
        assert (
            process.returncode == (130 if stop == signal.SIGINT else -9)
            and "Traceback" not in errors
        )
        before, saved = saved, len(smod.load_results(partial.parent).runs)
        assert before < saved < 160
    python(*SWEEP, *flags, f"--out={partial.parent}")
    assert (partial.parent / "runs.csv").read_bytes() == (
        tmp_path / "whole" / "runs.csv"
    ).read_bytes()


@contextlib.contextmanager
def pair(*flags):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    flags = [*flags, f"--coordinator=127.0.0.1:{port}", "--num_processes=2", "--cpu_devices=2"]
    with started(*flags, "--process_id=0") as first, started(*flags, "--process_id=1") as second:
        yield first, second


def two_processes(*flags):
    with pair(*flags) as processes:
        return [(process.communicate(timeout=200)[1], process.returncode) for process in processes]


@pytest.mark.filterwarnings("ignore:The zero vector")
@pytest.mark.thorough
def test_results_do_not_depend_on_devices_or_processes(tmp_path, python):
    python(*SWEEP, "--seeds=5", "--cpu_devices=1", f"--out={tmp_path / 'one'}")
    python(*SWEEP, "--seeds=5", "--cpu_devices=3", f"--out={tmp_path / 'three'}")
    for errors, code in two_processes("--seeds=5", f"--out={tmp_path / 'four'}"):
        assert code == 0, errors
    expected = smod.load_results(tmp_path / "one").runs
    assert {run.status for run in expected} == {"reached", "exhausted"}
    for name in ("three", "four"):
        runs = smod.load_results(tmp_path / name).runs
        assert [run[:7] for run in runs] == [run[:7] for run in expected]
        np.testing.assert_allclose([run[7:] for run in runs], [run[7:] for run in expected])
    for errors, code in two_processes("--seeds=5", "--epochs=6", f"--out={tmp_path / 'four'}"):
        assert code == 1 and "epochs is 200 there and 6 here" in errors


@pytest.mark.slow
@pytest.mark.parametrize("victim", [0, 1])
def test_when_a_process_dies_the_other_says_how_to_resume(tmp_path, victim):
    flags = ["--seeds=400", "--epochs=600", "--target=0.01", "--noprogress", f"--out={tmp_path}"]
    with pair(*flags) as processes:
        while not (tmp_path / "runs.partial.csv").exists():
            assert all(process.poll() is None for process in processes)
            time.sleep(0.01)
        processes[victim].kill()
        survivor = processes[1 - victim]
        errors = survivor.communicate(timeout=50)[1]  # JAX by itself waits 100 s
    assert survivor.returncode == 1
    assert errors.splitlines() == [
        f"error: Another process of the sweep has ended. Finished runs are saved in {tmp_path}: "
        "to resume, start the same command again."
    ]
    assert 0 < len(smod.load_results(tmp_path).runs) < 1600
