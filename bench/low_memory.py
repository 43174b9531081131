"""Times the Python package beside PyTorch's other low-memory optimizers, on the 49M weights of `30m` in bf16.

Usage: low_memory.py     (needs the package, torchao, bitsandbytes and torch-optimi)
"""

import statistics
from collections.abc import Callable
from functools import partial

import bitsandbytes
import optimi
import torch
import torchao.optim

import smallbatch
from peers import EVERY, take_turn
from processes import heading, row

TURNS = 7

#: Ours stands first in each comparison.
COMPARISONS: list[dict[str, Callable[..., torch.optim.Optimizer]]] = [
    {
        "AdamW, stochastic": smallbatch.AdamW,
        "optimi's, with Kahan summation": partial(optimi.AdamW, lr=1e-3),
        "torchao's, stochastic": partial(torchao.optim._AdamW, bf16_stochastic_round=True),
        "PyTorch's fused, to nearest": partial(torch.optim.AdamW, fused=True),
    },
    {
        "AdamW, 8-bit state": partial(smallbatch.AdamW, state="q8"),
        "torchao's": partial(torchao.optim.AdamW8bit, bf16_stochastic_round=True),
        "bitsandbytes'": bitsandbytes.optim.AdamW8bit,
        "PyTorch's fused, with bf16 state": partial(torch.optim.AdamW, fused=True),
    },
    {"Adafactor, stochastic": smallbatch.Adafactor, "PyTorch's, to nearest": torch.optim.Adafactor},
]


def warmed_up(make: Callable[..., torch.optim.Optimizer]) -> Callable[[], None]:
    weights = [torch.randn(shape).bfloat16().requires_grad_() for shape in EVERY]
    gradients, optimizer = [torch.randn_like(tensor) for tensor in weights], make(weights)

    def step() -> None:
        for tensor, gradient in zip(weights, gradients, strict=True):
            tensor.grad = gradient
        optimizer.step()

    step()
    return step


def main() -> None:
    heading("Step (ms)", "smallbatch", "Beside")
    for comparison in COMPARISONS:
        steps = [warmed_up(make) for make in comparison.values()]
        turns = [[take_turn(step) for step in steps] for _ in range(TURNS)]
        (name, ours), *peers = zip(comparison, map(statistics.median, zip(*turns, strict=True)), strict=True)
        beside = "; ".join(f"{peer}: {time:,.0f} ({time / ours:.2f}×)" for peer, time in peers)
        row(name, f"{ours:.1f}", beside)


if __name__ == "__main__":
    main()
