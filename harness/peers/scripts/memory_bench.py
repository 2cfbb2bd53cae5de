#!/usr/bin/env python3
"""Measures the memory store beside FAISS, in one run and on one thread.

    cargo build --release -p stormkeel-stores --features memory --example memory_bench
    memory_bench.py target/release/examples/memory_bench DATA/10k.f32 DATA/queries.f32

`memory_data.py` makes the vectors. It needs `pip install faiss-cpu numpy`.
"""

import argparse
import json
import statistics
import subprocess
import tempfile
import time
from pathlib import Path

import faiss
import numpy as np

DIMENSION, TOP, LINKS, EF_CONSTRUCTION, EF_SEARCH = 384, 10, 16, 200, 50
PASSES = 3
PHASES = ["build", "reopen", "reopen-positional", "delete"]


def load(path):
    return np.fromfile(path, "<f4").reshape(-1, DIMENSION)


def truly_nearest(vectors, queries, ids):
    """The vectors have unit length, so their dot product is their cosine."""
    exact = faiss.IndexFlatIP(DIMENSION)
    exact.add(vectors[ids])
    return ids[exact.search(queries, TOP)[1]]


def recall(found, truth):
    return statistics.mean(len(set(a) & set(b)) / TOP for a, b in zip(found, truth))


def run_faiss(vectors, queries):
    """All queries go in one call, so that Python costs it nothing."""
    index = faiss.IndexHNSWFlat(DIMENSION, LINKS, faiss.METRIC_INNER_PRODUCT)
    index.hnsw.efConstruction, index.hnsw.efSearch = EF_CONSTRUCTION, EF_SEARCH
    started = time.perf_counter()
    index.add(vectors)
    report = {"seconds": time.perf_counter() - started}
    passes = []
    for _ in range(PASSES):
        started = time.perf_counter()
        report["found"] = index.search(queries, TOP)[1]
        passes.append(time.perf_counter() - started)
    report["query_seconds"] = min(passes) / len(queries)
    return report


def run_store(arguments):
    with tempfile.TemporaryDirectory(dir=arguments.scratch) as db:
        for phase in PHASES:
            command = [arguments.binary, phase, db, arguments.vectors, arguments.queries]
            report = json.loads(subprocess.run(command, check=True, stdout=subprocess.PIPE).stdout)
            report["disk_bytes"] = sum(path.stat().st_size for path in Path(db).iterdir())
            yield phase, report


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    for name in ["binary", "vectors", "queries"]:
        parser.add_argument(name)
    parser.add_argument("--rounds", type=int, default=3, help="print the medians of this many")
    parser.add_argument("--scratch", default=".", help="a directory on the disk to measure")
    arguments = parser.parse_args()

    faiss.omp_set_num_threads(1)
    vectors, queries = load(arguments.vectors), load(arguments.queries)
    ids = np.arange(len(vectors))
    truth = truly_nearest(vectors, queries, ids)
    truth_after_deletes = truly_nearest(vectors, queries, ids[ids % 3 != 0])

    reports = {name: [] for name in ["FAISS", *PHASES]}
    for _ in range(arguments.rounds):
        for name, report in [("FAISS", run_faiss(vectors, queries)), *run_store(arguments)]:
            expected = truth_after_deletes if name == "delete" else truth
            reports[name].append(report | {"recall": recall(report["found"], expected)})

    def median(name, figure):
        return statistics.median(report.get(figure) or np.nan for report in reports[name])

    print(f"{len(vectors)} vectors, FAISS {faiss.__version__}, {reports['build'][0]['simd']}")
    print("sizes are over the raw vectors")
    sizes = ["index_bytes", "anonymous_bytes", "peak_resident_bytes", "disk_bytes"]
    print(f"{'':18}seconds  query us  recall   index  anonymous  peak RSS    disk")
    for name in reports:
        index, anonymous, peak, disk = (median(name, size) / vectors.nbytes for size in sizes)
        print(
            f"{name:18}{median(name, 'seconds'):7.3f}{median(name, 'query_seconds') * 1e6:10.1f}"
            f"{median(name, 'recall'):8.4f}{index:8.2f}{anonymous:11.2f}{peak:10.2f}{disk:8.2f}"
        )
    for figure, what in [("seconds", "build"), ("query_seconds", "query")]:
        print(f"{what} speed over FAISS's: {median('FAISS', figure) / median('build', figure):.2f}")
    print(f"build over reopen: {median('build', 'seconds') / median('reopen', 'seconds'):.0f}")


if __name__ == "__main__":
    main()
