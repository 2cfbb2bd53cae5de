#!/usr/bin/env python3
"""Embeds each line of standard input with all-MiniLM-L6-v2, and prints one JSON array a line.

It needs `pip install onnxruntime 'tokenizers>=1' huggingface_hub numpy`, and downloads the
model (90 MB) on first use.
"""

import json
import sys

import numpy as np
import onnxruntime
from huggingface_hub import hf_hub_download
from tokenizers import Tokenizer, Truncation

MODEL = "Xenova/all-MiniLM-L6-v2"
DIMENSIONS = 384
MAX_TOKENS = 256
BATCH = 32


def embed(sentences):
    """A unit vector for each sentence: the mean of the model's outputs for its tokens."""
    tokenizer = Tokenizer.from_file(hf_hub_download(MODEL, "tokenizer.json"))
    tokenizer.padding = None
    tokenizer.truncation = Truncation(max_length=MAX_TOKENS)
    tokenizer = tokenizer.compile()
    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = 1
    model = onnxruntime.InferenceSession(hf_hub_download(MODEL, "onnx/model.onnx"), options)

    tokens = [tokenizer.encode(sentence).ids for sentence in sentences]
    # Sentences of like length share a batch, so that little of it is padding.
    order = sorted(range(len(tokens)), key=lambda row: len(tokens[row]))
    vectors = np.zeros((len(tokens), DIMENSIONS), np.float32)
    for start in range(0, len(order), BATCH):
        rows = order[start : start + BATCH]
        ids = np.zeros((len(rows), len(tokens[rows[-1]])), np.int64)
        mask = np.zeros_like(ids)
        for place, row in enumerate(rows):
            ids[place, : len(tokens[row])] = tokens[row]
            mask[place, : len(tokens[row])] = 1
        inputs = {"input_ids": ids, "attention_mask": mask, "token_type_ids": np.zeros_like(ids)}
        sums = (model.run(None, inputs)[0] * mask[:, :, None]).sum(axis=1)
        vectors[rows] = sums / np.linalg.norm(sums, axis=1, keepdims=True)
    return vectors


if __name__ == "__main__":
    for vector in embed([line.rstrip("\n") for line in sys.stdin]):
        print(json.dumps([round(float(number), 8) for number in vector]))
