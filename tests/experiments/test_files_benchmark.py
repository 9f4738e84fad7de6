import pytest

pytestmark = pytest.mark.thorough


def test_every_format_is_read_whole(quick):
    rows = quick("benchmark_files")
    assert [row["rows"] for row in rows] == [2000] * 5
    assert [row["result_megabytes"] for row in rows[:3]] == [2000 * 11 * 8 / 1e6] * 3


def test_real_tables_are_compared_with_pandas(quick, tmp_path):
    (folder := tmp_path / "tables").mkdir()
    (folder / "good.csv").write_text(
        '"","who","kind","y"\n1,Al,a,2\n2,Bo,b,NA\n3,Cy,a,4\n4,Di,b,1\n'
    )
    (folder / "stray.csv").write_text('"","x","y"\n1,1,2\n2,1,3\n3,oops,4\n')
    rows = quick("real_tables", f"--tables={folder}")
    assert [list(row.values()) for row in rows] == [["read as pandas does", 1], ["refused", 1]]
