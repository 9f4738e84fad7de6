import contextlib
import json
import re
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, special
from sklearn import datasets, linear_model, svm

import smodjax as smod

pytestmark = pytest.mark.filterwarnings("default::UserWarning")


@pytest.mark.slow
def test_solve_needs_no_truth(command, tmp_path):
    problem = smod.problems.phase_retrieval.generate(800, 100)
    np.savez("data.npz", A=problem.data["a"], b=problem.data["b"])
    command("solve", "--data=data.npz", "--out=out")
    with np.load("out/solution.npz") as saved:
        assert problem.distance_to_truth(saved["x"]) < 1e-6
        expected = (problem.data["a"] @ saved["x"]) ** 2 - problem.data["b"]
        np.testing.assert_allclose(saved["residuals"], expected, atol=1e-12)
    assert json.loads((tmp_path / "out" / "solution.json").read_text())["status"] == "converged"
    assert (tmp_path / "out" / "convergence.png").stat().st_size
    with pytest.raises(SystemExit, match="already holds a solution"):
        command("solve", "--data=data.npz", "--out=out")
    with pytest.raises(SystemExit, match="3"):
        command(
            "solve", "--data=data.npz", "--out=out", "--overwrite", "--nopolish", "--max_epochs=1"
        )
    assert json.loads((tmp_path / "out" / "solution.json").read_text())["status"] == "max_epochs"


def test_a_folder_of_the_first_release_is_kept_and_its_command_gives_the_same(command):
    old = Path(shutil.copytree(Path(__file__).parent.parent / "fixtures" / "solve_v1", "solve_v1"))
    before = {path: path.read_bytes() for path in old.iterdir()}
    report = json.loads((old / "solution.json").read_text())
    flags = [f"--{name}={value}" for name, value in report["flags"].items() if value is not None]
    with pytest.raises(SystemExit, match="already holds a solution"):
        command("solve", *flags)
    assert before == {path: path.read_bytes() for path in old.iterdir()}

    command("solve", *flags, "--out=new")
    new = json.loads(Path("new/solution.json").read_text())
    assert new.pop("flags").items() >= (report.pop("flags") | {"out": "new"}).items()
    assert new.pop("status") == report.pop("status")
    assert {name: new[name] for name in report} == pytest.approx(report, rel=1e-6)
    with np.load(old / "solution.npz") as then, np.load("new/solution.npz") as now:
        assert set(now) >= set(then)
        for name in ("x", "residuals"):
            np.testing.assert_allclose(now[name], then[name], atol=1e-6)
        assert now["history"][-1] == pytest.approx(then["history"][-1])


def standardized(load):
    frame = load(as_frame=True).frame
    features = frame.columns[:-1]
    frame[features] = (frame[features] - frame[features].mean()) / frame[features].std()
    return frame


def fit(command, frame, *flags):
    """The coefficients that the command saves, with the intercept last."""
    frame.to_csv("data.csv")
    command("solve", "--data=data.csv", "--out=out", "--intercept", *flags)
    saved = pd.read_csv("out/coefficients.csv")
    assert saved["column"].tolist() == [*frame.columns.drop("target"), "intercept"]
    return saved["coefficient"].to_numpy()


def of(model, frame):
    model.fit(frame.drop(columns="target").to_numpy(), frame["target"])
    return np.append(model.coef_, model.intercept_)


@pytest.mark.thorough
@pytest.mark.parametrize("l1", [0, 0.02])
def test_quantile_against_highs(command, capsys, l1):
    frame = datasets.load_diabetes(as_frame=True, scaled=False).frame.iloc[:, ::-1]
    flags = ["--problem=quantile", "--quantile=0.9", "--response=target"] + [f"--l1={l1}"] * (
        l1 > 0
    )
    expected = of(linear_model.QuantileRegressor(quantile=0.9, alpha=l1), frame)
    np.testing.assert_allclose(fit(command, frame, *flags), expected, rtol=1e-5, atol=1e-6)
    printed = capsys.readouterr().out
    assert "442 rows and 10 columns (s6, " in printed and "the response target" in printed
    assert float(re.search(r"bmi +(\S+)", printed)[1]) == pytest.approx(expected[7], rel=1e-5)
    assert json.loads(Path("out/solution.json").read_text())["flags"]["l1"] == l1


@pytest.mark.thorough
def test_huber_against_scikit_learn(command):
    # scikit-learn fits a scale s too. At that s it is Huber's loss with delta = epsilon s.
    frame = standardized(datasets.load_diabetes)
    model = linear_model.HuberRegressor(alpha=0.1, tol=1e-10, max_iter=1000)
    expected = of(model, frame)
    delta, l2 = model.epsilon * model.scale_, model.alpha * model.scale_ / len(frame)
    found = fit(command, frame, "--problem=huber", f"--delta={delta}", f"--l2={l2}")
    np.testing.assert_allclose(found, expected, atol=0.01)


@pytest.mark.thorough
def test_lasso_against_scikit_learn(command):
    frame = standardized(datasets.load_diabetes)
    expected = of(linear_model.ElasticNet(alpha=2.5, l1_ratio=0.8, tol=1e-12), frame)
    found = fit(command, frame, "--problem=lasso", "--l1=2", "--l2=0.5")
    np.testing.assert_allclose(found, expected, atol=1e-6)
    assert ((found == 0) == (expected == 0)).all() and (found == 0).any()


@pytest.mark.thorough
def test_hinge_against_libsvm(command):
    frame = standardized(datasets.load_breast_cancer)
    expected = of(svm.SVC(kernel="linear", C=1 / (0.05 * len(frame)), tol=1e-10), frame)
    frame["target"] = 2 * frame["target"] - 1
    found = fit(command, frame, "--problem=hinge", "--l2=0.05")
    np.testing.assert_allclose(found, expected, atol=1e-5)


@pytest.mark.thorough
def test_logistic_against_scikit_learn(command, capsys):
    frame = datasets.load_breast_cancer(as_frame=True).frame
    model = linear_model.LogisticRegression(C=100 / len(frame), solver="newton-cholesky", tol=1e-12)
    found = fit(command, frame, "--problem=logistic", "--l2=0.01")
    np.testing.assert_allclose(found, of(model, frame), rtol=1e-5, atol=1e-6)
    right = np.sum(model.predict(frame.iloc[:, :-1].to_numpy()) == frame["target"])
    assert f"classified correctly: {right} of 569" in capsys.readouterr().out


@pytest.mark.slow
@pytest.mark.parametrize("problem", ["hinge", "logistic"])
def test_sparse_classifiers(command, problem):
    frame = standardized(datasets.load_breast_cancer)
    found = fit(command, frame, f"--problem={problem}", "--l1=0.02")
    (n, d), y = frame.shape, 2 * frame["target"].to_numpy() - 1
    signed = y[:, None] * frame.assign(target=1).to_numpy()
    weights = np.append(np.full(d - 1, 0.02), 0)
    if problem == "hinge":
        costs = np.concatenate([weights, weights, np.full(n, 1 / n)])
        best = optimize.linprog(costs, -np.hstack([signed, -signed, np.eye(n)]), -np.ones(n)).x
        np.testing.assert_allclose(found, best[:d] - best[d : 2 * d], atol=1e-6)
    else:
        descent = signed.T @ special.expit(-signed @ found) / n
        expected = np.where(
            found == 0, np.clip(descent, -weights, weights), weights * np.sign(found)
        )
        np.testing.assert_allclose(descent, expected, atol=1e-7)
    assert (np.abs(found) < 1e-9).sum() > 15


@pytest.mark.slow
def test_separable_classes_get_a_warning(command, capsys):
    Path("data.txt").write_text("+1 1:1 2:1\n+1 1:2\n-1 1:-1\n-1 2:-3\n")
    with contextlib.suppress(SystemExit):
        command("solve", "--problem=logistic", "--data=data.txt")
    assert "warning: A plane separates" in capsys.readouterr().err


@pytest.mark.slow
def test_complex_phase_retrieval(command):
    rng = np.random.default_rng(0)
    a, x = (rng.normal(size=(*shape, 2)) @ [1, 1j] for shape in ((200, 8), (8,)))
    b = np.where(np.arange(200) % 8, np.abs(a @ x) ** 2, 500)
    np.savez("complex.npz", A=a, b=b, x_true=x)
    problem = smod.problems.phase_retrieval.load("complex.npz")
    assert problem.distance_to_truth(smod.problems.phase_retrieval.spectral_start(problem)) < 0.6
    command("solve", "--data=complex.npz", "--out=out")
    np.testing.assert_allclose(np.load("out/solution.npz")["x"], x, atol=1e-7)


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--intercept", "--intercept needs --problem=least_absolute_deviations or lasso"),
        ("--problem=huber --quantile=0.9", "--quantile needs --problem=quantile"),
        ("--problem=huber --response=y", "--response needs a file"),
        ("--problem=hinge --data=data.csv", "needs two labels"),
        ("--problem=huber --data=data.csv --response=z", "has no column 'z'"),
        ("--problem=blind_deconvolution --data=data.csv", r"is not a \.npz"),
    ],
)
def test_bad_flags_leave_no_folder(command, flags, message):
    Path("data.csv").write_text("x,y\n1,2\n2,3\n3,5\n")
    with pytest.raises(SystemExit, match=message):
        command("solve", *flags.split())
    assert not Path("results").exists()


def test_a_tilde_is_the_home_folder(command, tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path))
    Path("data.csv").write_text("x,y\n1,2\n2,3\n3,5\n")
    with pytest.raises(SystemExit, match="needs two labels"):
        command("solve", "--problem=hinge", "--data=~/data.csv")
