"""From a table with text and gaps, through `solve`, to predictions for new rows."""

import json
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import scipy.special
from absl import flags
from sklearn import datasets, linear_model

from smodjax import sparse
from smodjax.cli import problem_flags

pytestmark = pytest.mark.filterwarnings("default::UserWarning")
OLD = Path(__file__).parent.parent / "fixtures" / "solve_v1"


def homes(rows=60):
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(
        {"size": rng.uniform(3, 9, rows), "town": rng.choice(["Ely", "Rye", "Ayr"], rows)}
    )
    frame["garden"] = rng.choice(["no", "yes"], rows)
    frame["price"] = 2 * frame["size"] + 3 * (frame["town"] == "Rye") + rng.normal(size=rows)
    return frame


def built(*arguments):
    problem_flags.define(values := flags.FlagValues(), samples=300)
    values(["smodjax", *arguments])
    return problem_flags.build(values)


@pytest.mark.parametrize("intercept", [True, pytest.param(False, marks=pytest.mark.thorough)])
def test_least_squares_with_categories(command, capsys, intercept):
    frame = homes()
    frame.assign(size=frame["size"].mask(frame.index == 4)).to_csv("homes.csv", index=False)
    options = ["--problem=least_squares", "--drop_missing", f"--intercept={intercept}"]
    command("solve", "--data=homes.csv", "--out=fit", *options)
    printed = capsys.readouterr().out
    assert "The model is least squares: the mean of price" in printed

    a = pd.get_dummies(frame.drop(columns="price"), prefix_sep="=", dtype=float)
    a = a.drop(columns="garden=no")
    a = a.drop(columns="town=Ayr").assign(intercept=1.0) if intercept else a
    x, squares, *_ = np.linalg.lstsq(a.drop(4), frame["price"].drop(4))
    saved = pd.read_csv("fit/coefficients.csv", index_col=0)["coefficient"]
    np.testing.assert_allclose(saved[a.columns], x, atol=1e-7)
    assert not saved.drop(a.columns).any() and "(reference)" in printed
    variances = squares / (59 - 5) * np.diag(np.linalg.inv(a.drop(4).T @ a.drop(4)))
    errors = pd.Series(np.load("fit/solution.npz")["standard_errors"], saved.index)
    np.testing.assert_allclose(errors[a.columns], np.sqrt(variances), rtol=1e-6)
    assert f"{errors['size']:.4g}" in printed

    new = frame[frame["town"] == "Rye"]
    new[["garden", "town", "size"]].assign(owner="x").to_csv("new.csv", sep=";", decimal=",")
    for _ in range(2):
        command("predict", "fit", "--data=new.csv")
    found = pd.read_csv("fit/predictions.csv")
    np.testing.assert_allclose(found["prediction"], a.loc[new.index] @ x, atol=1e-6)
    assert found["line"].tolist() == list(range(2, len(new) + 2))
    with pytest.raises(SystemExit, match="holds no predictions"):
        command("predict", "fit", "--data=new.csv", "--out=homes.csv")


@pytest.mark.thorough
@pytest.mark.parametrize(("problem", "first"), [("softmax", 0), ("logistic", 50)])
def test_text_labels_against_scikit_learn(command, capsys, problem, first):
    iris = datasets.load_iris(as_frame=True)
    a, kinds = iris.data[first:], iris.target_names[iris.target[first:]]
    a.assign(kind=kinds).to_csv("iris.csv", index=False)
    command("solve", f"--problem={problem}", "--data=iris.csv", "--l2=0.01", "--intercept")
    command("predict", "results/solve-1", "--data=iris.csv", "--out=to/found.csv")
    model = linear_model.LogisticRegression(C=100 / len(a), solver="newton-cg", tol=1e-10)
    model.fit(a, kinds)
    found = pd.read_csv("to/found.csv")
    assert found["prediction"].tolist() == model.predict(a).tolist()
    chances = found[[f"p({kind})" for kind in model.classes_]]
    np.testing.assert_allclose(chances, model.predict_proba(a), atol=1e-5)
    right = np.sum(model.predict(a) == kinds)
    assert capsys.readouterr().out.count(f"classified correctly: {right} of {len(a)}") == 2


@pytest.mark.thorough
def test_a_sparse_fit_predicts_a_narrower_file(command):
    rng = np.random.default_rng(0)
    a, b = rng.normal(size=(80, 9)) * (rng.random((80, 9)) < 0.3), rng.choice([2, 4], 80)
    datasets.dump_svmlight_file(a, b, "train.svm", zero_based=True)
    command("solve", "--problem=logistic", "--l2=0.1", "--data=train.svm", "--sparse", "--out=fit")
    a[:, [0, -1]], model = (
        0,
        linear_model.LogisticRegression(C=1 / 8, fit_intercept=False, tol=1e-9),
    )
    model.fit(*datasets.load_svmlight_file("train.svm"))
    datasets.dump_svmlight_file(a, b, "test.svm", zero_based=True)
    command("predict", "fit", "--data=test.svm")
    found = pd.read_csv("fit/predictions.csv")
    np.testing.assert_allclose(found["p(4)"], model.predict_proba(a)[:, 1], atol=1e-5)


def test_a_folder_of_the_first_release_predicts(command):
    shutil.copytree(OLD, "old")
    a = np.random.default_rng(0).normal(size=(4, 3))
    np.savetxt("new.txt", a)
    np.savez("new.npz", A=a)
    np.save("new.npy", a)
    for name in ("new.txt", "new.npz", "new.npy"):
        command("predict", "old", f"--data={name}")
        expected = a @ np.load(OLD / "solution.npz")["x"]
        np.testing.assert_allclose(pd.read_csv("old/predictions.csv")["prediction"], expected)
    Path("old/coefficients.csv").write_text('column,coefficient\n"u",1\n"\'2019",1\n"w",1\n')
    pd.DataFrame(a, columns=["u", "2019", "w"]).iloc[:, ::-1].to_csv("new.csv")
    command("predict", "old", "--data=new.csv")
    np.testing.assert_allclose(pd.read_csv("old/predictions.csv")["prediction"], expected)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"format_version": 2}, "needs a newer smodjax"),
        ({"flags": {"problem": "image"}}, "only a linear model predicts"),
        ({"flags": {}}, "is damaged"),
        ({}, "lacks 3 columns of the fit: x1, x2, x3"),
    ],
)
def test_what_cannot_predict_says_why(command, change, message):
    report = Path(shutil.copytree(OLD, "old"), "solution.json")
    report.write_text(json.dumps(json.loads(report.read_text()) | change))
    homes().to_csv("new.csv")
    with pytest.raises(SystemExit, match=message):
        command("predict", "old", "--data=new.csv")
    with pytest.raises(SystemExit, match="holds no solution"):
        command("predict", ".", "--data=new.csv")


def test_the_problem_must_suit_the_table(tmp_path):
    homes().to_csv(path := tmp_path / "homes.csv")
    with pytest.warns(UserWarning, match="No --problem was chosen"):
        built(f"--data={path}")
    for problem, response, message in (
        ("phase_retrieval", "town", "The response town is text"),
        ("huber", "town", "The response town is text"),
        ("logistic", "town", "has 3: Ayr, Ely, Rye. --problem=softmax"),
        ("softmax", "price", "they are no labels"),
        ("matrix_completion", "price", "a table of entries"),
    ):
        with pytest.raises(ValueError, match=message):
            built(f"--data={path}", f"--problem={problem}", f"--response={response}")


@pytest.mark.parametrize(
    ("width", "flag", "kept"),
    [(10, [], False), (10**5, [], True), (10, ["--sparse"], True), (10**5, ["--nosparse"], False)],
)
def test_the_commands_keep_a_large_matrix_sparse(tmp_path, width, flag, kept):
    (tmp_path / "data").write_text(f"1 1:1\n-1 {width}:1\n" * 6)
    problem = built(f"--data={tmp_path / 'data'}", "--problem=hinge", *flag)
    assert bool(sparse.found_in(problem.data)) == kept and problem.params.shape == (width,)


def test_matrix_completion_is_generated_or_read(tmp_path):
    problem = built("--problem=matrix_completion", "--d=20", "--rank=2")
    assert problem.samples == 800 and problem.params["u"].shape == (20, 2)
    (tmp_path / "data").write_text("user,film,stars\n0,3,4.5\n2,1,0\n2,1,1\n")
    problem = built("--problem=matrix_completion", f"--data={tmp_path / 'data'}")
    assert [problem.data[x].tolist() for x in "ijb"] == [[0, 2, 2], [3, 1, 1], [4.5, 0, 1]]


@pytest.mark.slow
def test_softmax_errors_are_those_of_the_fisher_information(command, capsys):
    frame = homes(200)[["size", "town"]]
    frame.to_csv("towns.csv")
    command("solve", "--problem=softmax", "--data=towns.csv", "--intercept", "--out=fit")
    saved, a = np.load("fit/solution.npz"), np.column_stack([frame["size"], np.ones(200)])
    chances = scipy.special.softmax(a @ saved["x"], axis=1)
    np.testing.assert_allclose(a.T @ (chances - pd.get_dummies(frame["town"])), 0, atol=1e-5)
    information = sum(
        np.kron(np.outer(row, row), np.diag(p) - np.outer(p, p))
        for row, p in zip(a, chances[:, 1:], strict=True)
    )
    expected = np.sqrt(np.diag(np.linalg.inv(information))).reshape(2, 2)
    np.testing.assert_allclose(saved["standard_errors"][:, 1:], expected, rtol=1e-6)
    assert not saved["x"][:, 0].any() and "standard error(Rye)" in capsys.readouterr().out


@pytest.mark.thorough
def test_dependent_columns_are_named_and_the_fit_is_kept(command, capsys):
    homes().assign(feet=lambda frame: 10.76 * frame["size"]).to_csv("homes.csv")
    command("solve", "--problem=least_squares", "--data=homes.csv", "--response=price", "--out=fit")
    assert "No standard errors. The data cannot tell apart size, feet:" in capsys.readouterr().out
    assert "standard_errors" not in np.load("fit/solution.npz")


def test_a_folder_that_rounded_its_labels_predicts_as_before(command):
    """It has the value 7 for a cell 007. A folder that says `as_spelled` tells the two apart."""
    report = Path(shutil.copytree(OLD, "old"), "solution.json")
    model = {"columns": ["k=7", "k=a", "x"], "categories": {"k": ["7", "a"]}}
    model |= {"response": "y", "labels": [], "classes": []}
    Path("new.csv").write_text("k,x\n007,0\na,0\n")
    report.write_text(json.dumps(json.loads(report.read_text()) | {"model": model}))
    command("predict", "old", "--data=new.csv")
    expected = np.load(OLD / "solution.npz")["x"][:2]
    np.testing.assert_allclose(pd.read_csv("old/predictions.csv")["prediction"], expected)
    report.write_text(report.read_text().replace('"labels"', '"as_spelled": true, "labels"'))
    with pytest.raises(SystemExit, match="'007' is none of"):
        command("predict", "old", "--data=new.csv")
