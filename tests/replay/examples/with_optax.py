"""Optax: replay --dtype f64 --against 'python with_optax.py'"""

import json
import sys
from typing import Any

import jax
import numpy as np
import optax

jax.config.update("jax_enable_x64", True)
Json = dict[str, Any]


def direction(o: Json, axes: int) -> list[Any] | None:
    """The rule before its weight decay and its learning rate. Takes out of `o` the options that Optax has."""
    kind = o.pop("kind")
    if "t1" in o or "t2" in o:
        return None
    if kind == "sgd" and not o.get("nesterov") and o.pop("momentum_form", None):
        return [optax.ema(o.pop("momentum", 0.0), debias=False)]
    if kind == "sgd":
        return [optax.trace(o.pop("momentum", 0.0), o.pop("nesterov", False))]
    if kind == "adam":
        adam = optax.scale_by_amsgrad if o.pop("amsgrad", False) else optax.scale_by_adam
        return [adam(o.pop("beta1"), o.pop("beta2"), o.pop("epsilon", 1e-8))]
    if kind == "lion":
        return [optax.scale_by_lion(o.pop("beta1"), o.pop("beta2"))]
    if kind == "adafactor" and "decay_power" in o:
        adafactor = optax.adafactor(
            min_dim_size_to_factor=o.pop("min_dim_to_factor", 128),
            decay_rate=o.pop("decay_power"),
            multiply_by_parameter_scale=o.pop("weight_scaling", True),
            clipping_threshold=o.pop("clipping_threshold", 1.0) if o.pop("update_clipping", True) else None,
        )
        return [adafactor, optax.scale(-1.0)]
    if kind == "muon":
        matrix = (axes - 2, axes - 1) if o.pop("layout") == "in_out" else (axes - 1, axes - 2)
        muon = optax.contrib.muon(
            1.0,
            ns_coeffs=tuple(o.pop("ns_coefficients", (3.4445, -4.775, 2.0315))),
            ns_steps=o.pop("ns_steps", 5),
            beta=o.pop("momentum", 0.95),
            nesterov=o.pop("nesterov", False),
            muon_weight_dimension_numbers=optax.contrib.MuonDimensionNumbers(*matrix),
        )
        return [muon, optax.scale(-1.0)]
    return None


def answer(case: Json) -> Json:
    options, w = case["optimizer"], np.reshape(case["weights"], case["shape"])
    decay = optax.add_decayed_weights(options.pop("weight_decay", 0.0))
    is_coupled = options.get("decay_form") == "coupled" and options.pop("decay_form")
    rule = direction(options, w.ndim)
    if rule is None or options or "dtype" in case:
        return {"unsupported": "dtype" if "dtype" in case else "this decay" if rule is None else min(options)}
    chain = optax.chain(decay, *rule) if is_coupled else optax.chain(*rule, decay)
    state, update = chain.init(w), jax.jit(chain.update)
    for step in case["steps"]:
        u, state = update(np.reshape(step["gradient"], w.shape), state, w)
        w = w - step["lr"] * np.asarray(u)
    return {"weights": w.ravel().tolist()}


for line in sys.stdin:
    print(json.dumps(answer(json.loads(line))), flush=True)
