import json
import shutil
from pathlib import Path

import jax
import numpy as np
import pytest
from PIL import Image

import smodjax as smod

SMALL = [
    "--n=50",
    "--d=6",
    "--methods=spl",
    "--batch_sizes=1,4",
    "--alphas=0.02:0.5:2",
    "--seeds=3",
    "--epochs=12",
]
pytestmark = pytest.mark.filterwarnings("default::UserWarning")


def test_sweep_then_plot(command, tmp_path, capsys):
    command("sweep", *SMALL)
    (folder,) = (tmp_path / "results").iterdir()
    printed = capsys.readouterr()
    assert "best alpha0" in printed.out and "12/12" in printed.err
    header = "method,batch_size,momentum,alpha0,seed,iterations,status,objective,distance"
    assert (folder / "runs.csv").read_text().startswith(header)
    for name in ("iterations.png", "speedup.png"):
        (folder / name).unlink()
    command("plot", str(folder))
    for name in ("iterations.png", "speedup.png"):
        with Image.open(folder / name) as picture:
            assert picture.width > 500

    recorded = json.loads((folder / "config.json").read_text())["notes"]["flags"]
    flags = [
        f"--{k}={','.join(v) if isinstance(v, list) else v}"
        for k, v in recorded.items()
        if v is not None
    ]
    command("sweep", *flags, "--out=again")
    assert (tmp_path / "again" / "runs.csv").read_text() == (folder / "runs.csv").read_text()


@pytest.mark.parametrize(
    "flags",
    [
        ["--problem=blind_deconvolution", "--momentums=0.5"],
        ["--problem=image", "--image_size=4", "--start=near_truth"],
        ["--problem=coded_diffraction", "--image_size=4", "--sampling=iid"],
        ["--problem=least_absolute_deviations", "--methods=truncated"],
        ["--data=blind.npz", "--record=5", "--momentums=nesterov", "--schedules=cosine"],
    ],
)
@pytest.mark.slow
def test_other_problems(command, flags):
    np.savez("blind.npz", A=np.eye(6), b=np.ones(6))
    command("sweep", *SMALL, "--batch_sizes=1", "--out=out", *flags)
    results = smod.load_results("out")
    assert results.complete and all(np.isfinite(run.objective) for run in results.runs)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("sweep --data=absent.npz", "Cannot read absent.npz: No such file"),
        ("sweep --data=bare.npz", "set a target"),
        ("sweep --data=bare.npz --target=1 --batch_sizes=1 --start=near_truth", "needs the truth"),
        ("sweep --problem=blind_deconvolution --data=bare.npz", "no array U or V. It holds: A, b"),
        ("sweep --batch_sizes=301", "larger than the 300 samples"),
        ("sweep --batch_sizes=0", "batch size must be"),
        ("sweep --batch_sizes=1.5", "whole numbers"),
        ("sweep --batch_sizes=4,4", "distinct"),
        ("sweep --momentums=1", "momentum must be in [0, 1)"),
        ("sweep --momentums=polyak", "numbers and nesterov"),
        ("sweep --schedules=step", "Unknown schedule 'step'"),
        ("sweep --record=0", "record must be"),
        ("sweep --alphas=0:1:3", "must be positive"),
        ("sweep --alphas=1,-2", "must be positive"),
        ("sweep --alphas=nan", "must be positive"),
        ("sweep --alphas=1:2", "first:last:count"),
        ("sweep --methods=newton", "Unknown method 'newton'"),
        ("sweep --options=b1", "--options takes name=value"),
        ("sweep --options=b1=0,0.9", "No method takes the option b1"),
        ("sweep --problem=x", "Unknown problem"),
        ("sweep --solver=x", "Unknown solver"),
        ("sweep --dtype=half", "Unknown dtype"),
        ("sweep --seeds=0", "seeds must be"),
        ("sweep --seeds=x", "--seeds"),
        ("sweep --seeds=1000000000000", "GB is free"),
        ("sweep --n=10000000 --d=10000000", "GB is free"),
        ("sweep --p_fail=2", "p_fail must be"),
        ("sweep --nonsense=1", "nonsense"),
        ("sweep stray", "Unexpected argument"),
        ("sweep --num_processes=2", "Give all of"),
        ("sweep --problem=image --digit=0", "no digit 0"),
        ("solve --start=x", "Unknown start"),
        ("solve --decay=3", "decay must be"),
        ("plot .", "holds no sweep"),
        ("plot", "Name one"),
        ("dance", "Unknown command"),
    ],
)
def test_bad_input_is_one_line_before_any_compilation(command, arguments, message, caplog):
    np.savez("bare.npz", A=np.ones((40, 3)), b=np.ones(40))
    with jax.log_compiles(), pytest.raises(SystemExit) as ended:
        command(*arguments.split())
    assert message in ended.value.code and "\n" not in ended.value.code
    assert "Compiling" not in caplog.text


def test_an_unwritable_folder(command, tmp_path):
    (tmp_path / "file").touch()
    with pytest.raises(SystemExit, match="Cannot make the folder"):
        command("sweep", *SMALL, "--out=file/out")


@pytest.mark.parametrize(
    ("arguments", "text"),
    [([], "sweep"), (["sweep", "--help"], "--alphas"), (["solve", "-h"], "--decay")],
)
def test_help(command, capsys, arguments, text):
    command(*arguments)
    assert text in capsys.readouterr().out


def test_a_short_table_is_swept_at_the_batch_sizes_that_fit(command, tmp_path):
    (tmp_path / "short.csv").write_text("x,y\n1,2\n2,3\n3,5\n")
    flags = "--problem=quantile --methods=sgd --alphas=1 --seeds=1 --epochs=2 --record=2 --out=out"
    command("sweep", "--data=short.csv", *flags.split())
    assert smod.load_results("out").settings["batch_sizes"] == [1]
    with pytest.raises(SystemExit, match="as in --data=FILE"):
        command("sweep", "short.csv")


@pytest.mark.parametrize(
    ("width", "flags", "saved", "expected"),
    [
        (10**5, [], None, ([32], 3)),
        (10**5, ["--seeds=20"], None, ([32], 20)),
        (10**5, ["--batch_sizes=2,4"], None, ([2, 4], 3)),
        (10**5, [], {"batch_sizes": [1, 8, 32], "seeds": 20}, ([1, 8, 32], 20)),
        (10**5, ["--nosparse"], None, ([1, 8, 32], 20)),
        (10, ["--sparse"], None, ([1, 8, 32], 20)),
    ],
)
def test_a_large_sparse_sweep_has_a_small_grid_unless_it_resumes(
    command, tmp_path, monkeypatch, width, flags, saved, expected
):
    def record(problem, batch_sizes, seeds, out, **_):
        raise ValueError(f"{(batch_sizes, seeds)} in {out}")

    def planned(*more):
        with pytest.raises(SystemExit) as ended:
            command("sweep", "--problem=hinge", "--data=data", *flags, *more)
        return ended.value.code.removeprefix("error: ").split(" in ")

    monkeypatch.setattr(smod, "sweep", record)
    (tmp_path / "data").write_text(f"1 1:1\n-1 {width}:1\n" * 20)
    if saved:  # in the folder of the whole grid, as the first release began it
        folder = planned("--batch_sizes=1,8,32", "--seeds=20")[1]
        shutil.copytree(Path(__file__).parent.parent / "fixtures" / "sweep_v2_unfinished", folder)
        config = json.loads((path := Path(folder, "config.json")).read_text())
        path.write_text(json.dumps(config | {"settings": config["settings"] | saved}))
        assert planned()[1] == folder
    assert planned()[0] == str(expected)
