import bz2
import tracemalloc

import numpy as np
import pytest
import scipy.io
import scipy.sparse
from sklearn.datasets import dump_svmlight_file

from smodjax import files


@pytest.mark.parametrize("zero_based", [False, True])
@pytest.mark.parametrize("shape", [(2500, 7), (3, 256)])
def test_files_that_scikit_learn_writes(tmp_path, zero_based, shape):
    rng = np.random.default_rng(0)
    a = np.round(rng.normal(size=shape), 6) * (rng.random(shape) < 0.3)
    a[0], a[1], b = 0, 1, rng.choice([-1.0, 1.0], len(a))
    path = str(tmp_path / "data")
    dump_svmlight_file(a, b, path, zero_based=zero_based, comment="made here")
    found = files.read(path)
    np.testing.assert_allclose(found.a, a, rtol=1e-15, strict=True)
    kept = files.read(path, sparse=True).a
    assert kept.has_canonical_format and np.array_equal(kept.toarray(), found.a)
    assert found.b.tolist() == b.tolist() and found.columns[0] == f"x{int(not zero_based)}"


def test_as_the_benchmarks_come(tmp_path):
    text = "+1 qid:3 3:1e-2 1:.5 # a remark\r\n\r\n-1\t2:4  \r\n0.5\r\n"
    (tmp_path / "a9a.bz2").write_bytes(bz2.compress(text.encode()))
    found = files.read(tmp_path / "a9a.bz2")
    assert found.a.tolist() == [[0.5, 0, 0.01], [0, 4, 0], [0, 0, 0]]
    assert found.b.tolist() == [1, -1, 0.5]


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("1 2:abc", "line 2, column 2: '2:abc' is not"),
        ("1 2:1.2.3", "line 2, column 2"),
        ("1 2:nan", "line 2, column 2"),
        ("1 1:2 3:", "line 2, column 3"),
        ("1 2:1,5", "line 2, column 2"),
        ("1 -2:1", "line 2: '-2:1' is not"),
        ("1 2:1e999", "line 2, column 2: the value overflows"),
        ("1 2:1 3:1 2:5", "line 2, column 2: the value is given twice"),
        ("1,3 2:1", "line 2: the label '1,3'"),
        ("2:1 3:1", "line 2: the label"),
    ],
)
def test_a_fault_is_named_with_its_place(tmp_path, line, message):
    (tmp_path / "data").write_text(f"1 1:1\n{line}\n")
    with pytest.raises(ValueError, match=message):
        files.read(tmp_path / "data")


def test_what_cannot_fit_is_refused_before_the_rest_is_parsed(tmp_path):
    (tmp_path / "data").write_text("1 3000000000:1\n" + "1 1:1\n" * 20_000 + "1 broken")
    with pytest.raises(MemoryError, match=r"20,002 x 3,000,000,000.* GB"):
        files.read(tmp_path / "data")


def test_an_index_of_0_anywhere_holds_for_the_whole_file(tmp_path):
    (tmp_path / "data").write_text("1 0:5\n" + "0 1:2\n" * 2500)
    assert files.read(tmp_path / "data").a.sum(axis=0).tolist() == [5, 5000]


@pytest.mark.parametrize("form", ["libsvm", "mat"])
def test_a_sparse_matrix_costs_its_entries(tmp_path, form):
    rng, path = np.random.default_rng(0), str(tmp_path / f"data.{form}")
    places = rng.integers(20_000, size=(2, 5000), dtype=np.int32)
    a = scipy.sparse.csr_array((rng.integers(1, 9, 5000) / 2, tuple(places)), (20_000, 20_000))
    if form == "mat":
        scipy.io.savemat(path, {"X": a, "y": np.ones(20_000)})
    else:
        dump_svmlight_file(a, np.ones(20_000), path, zero_based=False)
    tracemalloc.start()
    try:
        found = files.read(path, sparse=True, width=None if form == "mat" else 20_000)
        assert tracemalloc.get_traced_memory()[1] < 2e7
    finally:
        tracemalloc.stop()
    assert found.a.format == "csr" and not (found.a != a).nnz
    assert found.summary().startswith("20,000 rows and 20,000 columns")


def test_a_sparse_matrix_must_be_finite(tmp_path):
    a = scipy.sparse.csc_array([[0, np.nan], [1, 0]])
    scipy.io.savemat(tmp_path / "data.mat", {"A": a, "b": [1, 2]})
    with pytest.raises(ValueError, match="nonzeros of A holds NaN"):
        files.read(tmp_path / "data.mat", sparse=True)


@pytest.mark.parametrize("sparse", [False, True])
def test_a_test_file_agrees_with_its_training_file(read, sparse):
    train = read("1 0:1 2:3\n-1 1:2 3:1\n")
    for options in ({"first_index": 0, "width": 4}, {"like": train}):
        test = read("1 2:3\n-1 1:2\n", sparse=sparse, **options)
        assert (test.a @ np.eye(4)).tolist() == [[0, 0, 3, 0], [0, 2, 0, 0]]
        assert test.columns == train.columns


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"first_index": 1}, "line 2, column 0: the indices count from 1"),
        ({"first_index": 0, "width": 3}, "line 1, column 3: the columns end at 2"),
        ({"width": 3}, "indices from 0 to 3, and the width is 3"),
        ({"first_index": 2}, "must be 0 or 1"),
        ({"width": 0}, "at least 1"),
        ({"ignore": "x1"}, "--ignore applies to a table"),
    ],
)
def test_indices_outside_the_options_are_refused(read, options, message):
    with pytest.raises(ValueError, match=message):
        read("1 3:1\n-1 0:2\n", **options)
