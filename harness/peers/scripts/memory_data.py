#!/usr/bin/env python3
"""Makes the vectors of the memory store's benchmark.

    memory_data.py /usr/share/wordnet/data.noun OUT

It embeds 11,000 noun glosses of WordNet 3.0 (Princeton University; Debian's `wordnet-base`), and
writes rows of 384 little-endian f32:

    OUT/queries.f32   1,000 glosses
    OUT/10k.f32       the other 10,000
    OUT/100k.f32      those, and 90,000 mixtures of them
"""

import random
import sys
from pathlib import Path

import numpy as np

sys.path.insert(0, str(Path(__file__).resolve().parents[3] / "kernel/stores/examples"))
from embed import embed

ENTRIES, QUERIES = 10_000, 1_000
MIXTURES_EACH, NEIGHBOURS = 9, 50


def glosses(path):
    lines = Path(path).read_text(encoding="utf-8").splitlines()
    found = {line.split(" | ", 1)[1].strip() for line in lines if " | " in line}
    return random.Random(1).sample(sorted(found), ENTRIES + QUERIES)


def with_mixtures(real):
    """Each mixture is one real vector and two of its 50 nearest, with random weights."""
    chance = np.random.default_rng(1)
    chunks = np.array_split(real, 20)
    nearest = np.vstack([np.argsort(-chunk @ real.T)[:, 1 : NEIGHBOURS + 1] for chunk in chunks])
    parts = [real]
    for _ in range(MIXTURES_EACH):
        mixed = real * chance.uniform(0.5, 1, (len(real), 1))
        for _ in range(2):
            others = nearest[np.arange(len(real)), chance.integers(0, NEIGHBOURS, len(real))]
            mixed += real[others] * chance.uniform(0.5, 1, (len(real), 1))
        parts.append(mixed / np.linalg.norm(mixed, axis=1, keepdims=True))
    return chance.permutation(np.vstack(parts))


def main():
    if len(sys.argv) != 3:
        sys.exit(__doc__)
    out = Path(sys.argv[2])
    out.mkdir(parents=True, exist_ok=True)
    vectors = embed(glosses(sys.argv[1]))
    vectors[ENTRIES:].astype("<f4").tofile(out / "queries.f32")
    vectors[:ENTRIES].astype("<f4").tofile(out / "10k.f32")
    with_mixtures(vectors[:ENTRIES]).astype("<f4").tofile(out / "100k.f32")


if __name__ == "__main__":
    main()
