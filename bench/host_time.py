"""The host's time for a step over SmolLM2-135M's 272 tensors, with the launches stubbed out. It needs no GPU."""

import os
import statistics
import time
from typing import Any
from unittest import mock

import torch

import smallbatch
from smallbatch.check import smollm2_shapes

FOREACH = ["mul_", "lerp_", "addcmul_", "sqrt", "div_", "addcdiv_"]


def main() -> None:
    os.environ["TRITON_INTERPRET"] = "1"
    from triton.runtime.interpreter import InterpretedFunction

    # The host's work does not depend on the sizes.
    weights = [torch.ones([8] * len(sizes), dtype=torch.bfloat16) for sizes in smollm2_shapes()]
    for each in weights:
        each.grad = torch.ones_like(each)
    optimizers = {
        "PyTorch's foreach AdamW": torch.optim.AdamW(weights, foreach=True),
        "AdamW": smallbatch.AdamW(weights, tokens_per_step=512, implementation="triton"),
        "Adafactor": smallbatch.Adafactor(weights, tokens_per_step=512, implementation="triton"),
    }
    for kind in (smallbatch.AdamW, smallbatch.Adafactor):
        # Each kernel's first use has to run.
        kind([weights[0], weights[-1]], tokens_per_step=512, implementation="triton").step()

    def add(tensors: list[torch.Tensor], *others: float, real_add: Any = torch._foreach_add_, **alpha: float) -> None:
        """The counts of steps are on the host, for PyTorch too."""
        if not tensors[0].dim():
            real_add(tensors, *others, **alpha)

    stubs: dict[str, Any] = {f"_foreach_{name}": lambda tensors, *_: tensors for name in FOREACH}
    times: dict[str, list[float]] = {name: [] for name in optimizers}
    with (
        mock.patch.multiple(torch, _foreach_add_=add, **stubs),
        mock.patch.object(InterpretedFunction, "run", lambda *_, **__: None),
    ):
        for _ in range(200):
            for name, optimizer in optimizers.items():
                began = time.perf_counter()
                optimizer.step()
                times[name].append(time.perf_counter() - began)
    peer, *_ = medians = [statistics.median(each) for each in times.values()]
    for name, seconds in zip(times, medians, strict=True):
        print(f"{name}: {1e3 * seconds:.2f} ms, {seconds / peer:.2f} of PyTorch's")


if __name__ == "__main__":
    main()
