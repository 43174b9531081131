"""Writes trajectories of Lion, by Optax, and of AMSGrad and the options of Muon and Adafactor, by PyTorch.

Usage: rules.py OUT.jsonl [SEED]      (pip install optax torch)
Both compute in float64.
"""

import json
import sys
from collections.abc import Iterator
from typing import Any
from unittest import mock

import jax
import numpy as np
import optax
import torch

jax.config.update("jax_enable_x64", True)
Config = dict[str, Any]
Steps = list[tuple[float, np.ndarray]]


def configs(shape: tuple[int, ...]) -> Iterator[Config]:
    for beta1, beta2, decay in [(0.9, 0.99, 0.0), (0.95, 0.7, 0.1)]:
        yield dict(kind="lion", beta1=beta1, beta2=beta2, weight_decay=decay)
        yield dict(kind="adam", amsgrad=True, beta1=beta1, beta2=beta2, epsilon=1e-8, weight_decay=decay)
    yield dict(kind="adafactor", decay_power=0.8, min_dim_to_factor=0, clipping_threshold=1.125)
    for steps, coefficients in [(3, (3.4445, -4.775, 2.0315)), (8, (2.0, -1.5, 0.5))] if len(shape) == 2 else []:
        yield dict(kind="muon", layout="out_in", momentum=0.95, ns_steps=steps, ns_coefficients=coefficients)


def by_optax(c: Config, weights: np.ndarray, steps: Steps) -> list[float]:
    lion = optax.lion(lambda count: steps[count][0], c["beta1"], c["beta2"], weight_decay=c["weight_decay"])
    state = lion.init(weights)
    for _, gradient in steps:
        update, state = lion.update(gradient, state, weights)
        weights = optax.apply_updates(weights, update)
    return list(weights.ravel().tolist())


def by_pytorch(c: Config, weights: np.ndarray, steps: Steps) -> list[float]:
    parameter = torch.tensor(weights)
    optimizer: torch.optim.Optimizer
    if c["kind"] == "adam":
        betas = c["beta1"], c["beta2"]
        optimizer = torch.optim.AdamW([parameter], betas=betas, weight_decay=c["weight_decay"], amsgrad=True)
    elif c["kind"] == "adafactor":
        optimizer = torch.optim.Adafactor([parameter], eps=(1e-30, 1e-3), d=c["clipping_threshold"])
    else:
        options = {key: c[key] for key in ("momentum", "ns_steps", "ns_coefficients")}
        optimizer = torch.optim.Muon([parameter], weight_decay=0.0, nesterov=False, **options)
    for rate, gradient in steps:
        optimizer.param_groups[0]["lr"], parameter.grad = rate, torch.tensor(gradient)
        # PyTorch's Muon casts to whatever this name holds.
        with mock.patch.object(torch, "bfloat16", torch.float64):
            optimizer.step()
    return parameter.ravel().tolist()


def cases(seed: int) -> Iterator[Config]:
    rng = np.random.default_rng(seed)

    def draw(shape: tuple[int, ...], scale: float) -> np.ndarray:
        return (np.round(rng.normal(size=shape) * 64) + 0.5) / 64 * scale

    for shape in [(19,), (3, 7), (9, 5)]:
        for c in configs(shape):
            # The two Muons guard their norm with another epsilon, which large gradients take out of play.
            size, weights = 2.0**30 if c["kind"] == "muon" else 1.0, draw(shape, 0.5)
            # Sizes that rise and fall, so that AMSGrad's maximum and Adafactor's clip both come into play.
            steps = [(2.0 ** -int(rng.integers(4, 7)), draw(shape, size * each)) for each in (1, 4, 0.125, 0.25, 8, 1)]
            yield dict(
                optimizer=c,
                shape=shape,
                weights=weights.ravel().tolist(),
                steps=[dict(lr=rate, gradient=g.ravel().tolist()) for rate, g in steps],
                expected=(by_optax if c["kind"] == "lion" else by_pytorch)(c, weights, steps),
            )


if __name__ == "__main__":
    with open(sys.argv[1], "w") as out:
        for case in cases(int(sys.argv[2]) if sys.argv[2:] else 0):
            print(json.dumps(case, separators=(",", ":")), file=out)
