"""Writes trajectories of the options that PyTorch has too, computed by it in float64.

Usage: options.py OUT.jsonl [SEED]      (pip install torch numpy)
Each case also has PyTorch's weights and state after half of its steps, as `halfway`.
"""

import json
import sys
from collections.abc import Iterator
from typing import Any
from unittest import mock

import numpy as np
import torch

Config = dict[str, Any]
STEPS = 8


def optimizer_of(c: Config, parameter: torch.Tensor) -> torch.optim.Optimizer:
    decay = c["weight_decay"]
    if c["kind"] == "sgd":
        return torch.optim.SGD([parameter], momentum=c["momentum"], nesterov=c["nesterov"], weight_decay=decay)
    if c["kind"] == "adam":
        return torch.optim.Adam([parameter], betas=(c["beta1"], c["beta2"]), eps=c["epsilon"], weight_decay=decay)
    return torch.optim.Muon(
        [parameter], weight_decay=decay, momentum=c["momentum"], nesterov=c["nesterov"], adjust_lr_fn="match_rms_adamw"
    )


def configs(shape: tuple[int, ...]) -> Iterator[Config]:
    coupled = dict(weight_decay=0.1, decay_form="coupled")
    for momentum, nesterov in [(0.9, False), (0.9, True)]:
        yield dict(kind="sgd", momentum=momentum, nesterov=nesterov, **coupled)
    for beta1, beta2 in [(0.9, 0.95), (0.5, 0.9999)]:
        yield dict(kind="adam", beta1=beta1, beta2=beta2, epsilon=1e-8, **coupled)
    for nesterov in [False, True] if len(shape) == 2 else []:
        yield dict(kind="muon", layout="out_in", momentum=0.95, nesterov=nesterov, scale="match_rms", weight_decay=0.1)


def trajectory(c: Config, weights: np.ndarray, steps: list[tuple[float, np.ndarray]]) -> Config:
    parameter = torch.tensor(weights)
    optimizer, halfway = optimizer_of(c, parameter), {}
    for done, (rate, gradient) in enumerate(steps):
        if done == STEPS // 2:
            state = {key: value.ravel().tolist() for key, value in optimizer.state[parameter].items()}
            first, second = state.get("exp_avg", state.get("momentum_buffer")), state.get("exp_avg_sq", [])
            halfway = dict(step=done, weights=parameter.ravel().tolist(), first=first, second=second)
        optimizer.param_groups[0]["lr"], parameter.grad = rate, torch.tensor(gradient)
        # PyTorch's Muon casts to whatever this name holds.
        with mock.patch.object(torch, "bfloat16", torch.float64):
            optimizer.step()
    return dict(expected=parameter.ravel().tolist(), halfway=halfway)


def cases(seed: int) -> Iterator[Config]:
    rng = np.random.default_rng(seed)

    def draw(shape: tuple[int, ...], scale: float) -> np.ndarray:
        return np.round(rng.normal(size=shape) * 64) / 64 * scale

    for shape in [(19,), (3, 7), (9, 5), (2, 4, 6)]:
        for c in configs(shape):
            # The two Muons guard their norm with another epsilon, which large gradients take out of play.
            size = 2.0**30 if c["kind"] == "muon" else 1.0
            weights = draw(shape, 0.5)
            steps = [(2.0 ** -int(rng.integers(4, 7)), draw(shape, size)) for _ in range(STEPS)]
            yield dict(
                optimizer=c,
                shape=shape,
                weights=weights.ravel().tolist(),
                steps=[dict(lr=rate, gradient=g.ravel().tolist()) for rate, g in steps],
                **trajectory(c, weights, steps),
            )


if __name__ == "__main__":
    with open(sys.argv[1], "w") as out:
        for case in cases(int(sys.argv[2]) if sys.argv[2:] else 0):
            print(json.dumps(case, separators=(",", ":")), file=out)
