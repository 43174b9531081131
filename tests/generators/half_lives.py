"""Writes trajectories under half-lives and uneven tokens, computed by Optax in float64.

Usage: half_lives.py OUT.jsonl [SEED]      (pip install optax)
Optax knows no tokens, so its transformations are built anew for each step's β, and keep their state. A bias
correction is Optax's own moving average of ones, and so rests on no formula of ours.
"""

import json
import sys
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np
import optax

jax.config.update("jax_enable_x64", True)
Config = dict[str, Any]

CONFIGS: list[Config] = [
    dict(kind="sgd", t1=700.0, momentum_form="average"),
    dict(kind="sgd", t1=700.0, nesterov=True),
    dict(kind="adam", beta1=0.9, t2=1e4, weight_decay=0.1),
    dict(kind="adam", t1=300.0, t2=5000.0),
    dict(kind="adam", beta1=0.9, t2=1000.0),
    dict(kind="lion", t1=500.0, t2=3000.0),
    dict(kind="adafactor", t2=3000.0, min_dim_to_factor=4),
    dict(kind="muon", t1=2000.0, layout="in_out"),
]


def direction(c: Config, states: Config, weights: np.ndarray, gradient: np.ndarray, tokens: int) -> Any:
    def apply(name: str, transformation: optax.GradientTransformation, value: Any) -> Any:
        result, states[name] = transformation.update(value, states.get(name, transformation.init(value)), weights)
        return result

    def corrected(name: str, beta: float, value: Any) -> Any:
        average = optax.ema(beta, debias=False)
        return apply(name, average, value) / apply(f"{name} of ones", average, np.ones(()))

    beta1 = 0.5 ** (tokens / c["t1"]) if "t1" in c else c.get("beta1", 0.0)
    beta2 = 0.5 ** (tokens / c.get("t2", 1.0))
    if c["kind"] == "sgd" and "momentum_form" in c:
        return apply("m", optax.ema(beta1, debias=False), gradient)
    if c["kind"] == "sgd":
        return apply("m", optax.trace(beta1, True), gradient * (1 - beta1) / states.setdefault("first", 1 - beta1))
    if c["kind"] == "adam":
        root = np.sqrt(corrected("v", max(beta2, beta1**2), gradient**2))
        return corrected("m", beta1, gradient) / (root + 1e-8)
    if c["kind"] == "lion":
        return apply("m", optax.scale_by_lion(beta1, beta2), gradient)
    if c["kind"] == "adafactor":
        kept = 1 - (1 - beta2) / apply("ones", optax.ema(beta2, debias=False), np.ones(()))
        scaled = optax.scale_by_factored_rms(decay_rate_fn=lambda *_: kept, min_dim_size_to_factor=4)
        return apply("v", optax.chain(scaled, optax.clip_by_block_rms(1.0), optax.scale_by_param_block_rms()), gradient)
    axes = optax.contrib.MuonDimensionNumbers(weights.ndim - 2, weights.ndim - 1)
    muon = optax.contrib.muon(1.0, beta=0.0, nesterov=False, muon_weight_dimension_numbers=axes)
    return -apply("muon", muon, corrected("m", beta1, gradient))


def cases(seed: int) -> Iterator[Config]:
    rng = np.random.default_rng(seed)
    for shape in [(3, 7), (9, 5), (2, 4, 6)]:
        for c in CONFIGS:
            start, *gradients = (np.round(rng.normal(size=(7, *shape)) * 64) + 0.5) / 128
            weights, steps = start, []
            states: Config = {}
            for gradient in gradients:
                lr, tokens = 2.0 ** -int(rng.integers(4, 7)), int(2 ** rng.uniform(5, 11))
                u = np.asarray(direction(c, states, weights, gradient, tokens))
                weights = weights - lr * (u + c.get("weight_decay", 0.0) * weights)
                steps.append(dict(lr=lr, gradient=gradient.ravel().tolist(), tokens=tokens))
            flat = dict(weights=start.ravel().tolist(), steps=steps, expected=weights.ravel().tolist())
            yield dict(optimizer=c, shape=shape, **flat)


if __name__ == "__main__":
    with open(sys.argv[1], "w") as out:
        for case in cases(int(sys.argv[2]) if sys.argv[2:] else 0):
            print(json.dumps(case, separators=(",", ":")), file=out)
