"""Make millions of embeddings on a GPU: of words, each in a short text drawn from WordNet.

    sudo apt-get install wordnet-base
    pip install '.[gpu]' transformers
    python -m benchmarks.gpu_words words.npy 8000000

A text is two runs of six tokens, from two places in the definitions. Each of its tokens gives a
row: the model's 384 outputs for it, at length 1, as float16.
"""

from __future__ import annotations

import argparse
from typing import Any

import numpy as np
import torch

from benchmarks.make_vectors import definitions

MODEL = "sentence-transformers/all-MiniLM-L6-v2"
START, END = 101, 102
"""The model's marks around a text."""
RUN, BATCH_TEXTS = 6, 16_384


@torch.no_grad()
def words(model: Any, tokens: torch.Tensor, rows: int) -> np.ndarray:
    """``tokens`` are those of all the definitions, without marks, on the model's device."""
    device, random = tokens.device, torch.Generator(tokens.device).manual_seed(0)
    made = torch.empty(rows, model.config.hidden_size, dtype=torch.float16, device=device)
    for places in torch.randperm(rows, generator=random, device=device).split(
        2 * RUN * BATCH_TEXTS
    ):
        shape = len(places) // (2 * RUN) + 1, 2, 1
        starts = torch.randint(len(tokens) - RUN, shape, generator=random, device=device)
        texts = tokens[starts + torch.arange(RUN, device=device)].flatten(1)
        texts = torch.nn.functional.pad(texts, (1, 1), value=END)
        texts[:, 0] = START
        states = model(input_ids=texts).last_hidden_state[:, 1:-1].flatten(0, 1)[: len(places)]
        made[places] = torch.nn.functional.normalize(states.float(), dim=1).half()
    return made.cpu().numpy()


def main() -> None:
    from transformers import AutoModel, AutoTokenizer

    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("file", help="the .npy file to write: 768 bytes a row")
    parser.add_argument("rows", type=int)
    given, device = parser.parse_args(), "cuda" if torch.cuda.is_available() else "cpu"
    texts = AutoTokenizer.from_pretrained(MODEL)(list(definitions()), add_special_tokens=False)
    tokens = torch.tensor([token for text in texts.input_ids for token in text], device=device)
    model = AutoModel.from_pretrained(MODEL).half().to(device).eval()
    np.save(given.file, words(model, tokens, given.rows))


if __name__ == "__main__":
    main()
