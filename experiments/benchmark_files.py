"""The time and memory of reading a file at two sizes, and its ratio to pandas or scikit-learn."""

import functools
import gzip
import io
import multiprocessing
import tempfile
from collections.abc import Callable, Iterator
from concurrent import futures
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import psutil
import scipy.sparse
from sklearn import datasets

from experiments.helpers import common, timing
from smodjax import files

_COLUMNS, _BLOCK_ROWS = 10, 1000
_WORDS, _WORDS_IN_A_ROW = 47_236, 70  # as in rcv1, which has 20,242 rows


class _Format(NamedTuple):
    """A file repeats `block`. `rows` is the smaller size."""

    name: str
    block: bytes
    rows: int
    peer: Callable[[Path], Any]


def _formats() -> Iterator[_Format]:
    rng = np.random.default_rng(0)
    table = rng.normal(size=(_BLOCK_ROWS, _COLUMNS + 1))

    def text(row_format: str) -> bytes:
        np.savetxt(buffer := io.BytesIO(), table, row_format)
        return buffer.getvalue()

    plain, csv = text(",".join(["%.8g"] * 11)), functools.partial(pd.read_csv, header=None)
    yield _Format("CSV", plain, 100_000, csv)
    commas = gzip.compress(plain.translate(bytes.maketrans(b",.", b";,")))
    european = functools.partial(csv, sep=";", decimal=",", compression="gzip")
    yield _Format("decimal commas, gzipped", commas, 100_000, european)
    yield _Format("CSV with text", text(",".join(["%.8g"] * 10) + ",kind %.0f"), 100_000, csv)
    for words in (_WORDS, 10 * _WORDS):
        shape, buffer = (_BLOCK_ROWS, words), io.BytesIO()
        a = scipy.sparse.random_array(shape, density=_WORDS_IN_A_ROW / words, rng=rng)
        datasets.dump_svmlight_file(a.tocsr(), np.sign(table[:, 0]), buffer, zero_based=False)
        yield _Format(
            f"LIBSVM, {words:,} columns", buffer.getvalue(), 2000, datasets.load_svmlight_file
        )


def _memory(path: Path) -> dict[str, float]:
    """Reads in one thread, while this one watches the resident memory."""
    process = psutil.Process()
    before = peak = process.memory_info().rss
    with futures.ThreadPoolExecutor(1) as pool:
        reading = pool.submit(files.read, path, sparse=True)
        while not reading.done():
            futures.wait([reading], timeout=0.002)
            peak = max(peak, process.memory_info().rss)
    a, b = reading.result().a, reading.result().b
    parts = (a, b) if isinstance(a, np.ndarray) else (a.data, a.indices, a.indptr, b)
    return {
        "peak_megabytes": (peak - before) / 1e6,
        "result_megabytes": sum(part.nbytes for part in parts) / 1e6,
        "rows": len(b),
    }


def main() -> None:
    rows: list[common.Row] = []
    with tempfile.TemporaryDirectory() as folder:
        for name, block, least, peer in _formats():
            for count in common.choose((least, 10 * least), (2000,)):
                path = Path(folder) / "data"
                path.write_bytes(block * (count // _BLOCK_ROWS))
                ours = functools.partial(files.read, path, sparse=True)
                tasks = {"seconds": ours, "peer": functools.partial(peer, path)}
                times = timing.best_seconds(tasks, repeats=1)
                if common.FLAGS.quick:
                    held = _memory(path)
                else:  # in a new process, which has no freed memory to use again
                    with multiprocessing.get_context("spawn").Pool(1) as pool:
                        held = pool.apply(_memory, [path])
                ratio = times["seconds"] / times["peer"]
                rows.append({"format": name, **held, "seconds": times["seconds"], "ratio": ratio})
    common.show(rows)
    common.save("benchmark_files", rows)


if __name__ == "__main__":
    common.launch(main, __doc__)
