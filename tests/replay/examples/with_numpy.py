"""Every rule in NumPy, written from docs/equations.md: replay --dtype f64 --against 'python with_numpy.py'"""

import json
import math
import sys
from typing import Any

import numpy as np

Array = np.ndarray[Any, np.dtype[Any]]
Json = dict[str, Any]

#: For each type of weights: that of the arithmetic, and for 16 bits, the bits after the point and the least exponent.
TYPES: dict[str, tuple[type, int, int]] = {
    "f64": (np.float64, 0, 0),
    "f32": (np.float32, 0, 0),
    "bf16": (np.float32, 7, -126),
    "f16": (np.float32, 10, -14),
}
rng = np.random.default_rng(0)


def beta(options: Json, key: str, half_life: str, tokens: int, default: float = 0.0) -> float:
    return float(0.5 ** (tokens / options[half_life]) if half_life in options else options.get(key, default))


def correction(state: Json, name: str, b: float) -> float:
    state[name] = state.get(name, 1.0) * b
    return float(1 - state[name])


def rms(x: Array) -> float:
    return math.sqrt(np.mean(x * x))


def sgd(o: Json, s: Json, w: Array, g: Array, tokens: int) -> Any:
    b = beta(o, "momentum", "t1", tokens)
    gain = 1 - b if o.get("momentum_form") == "average" else (1 - b) / s.setdefault("first", 1 - b)
    s["m"] = b * s.get("m", 0) + gain * g
    return b * s["m"] + gain * g if o.get("nesterov") else s["m"]


def adam(o: Json, s: Json, w: Array, g: Array, tokens: int) -> Any:
    b1, b2 = beta(o, "beta1", "t1", tokens), beta(o, "beta2", "t2", tokens)
    if "t2" in o:
        b2 = max(b2, b1 * b1)
    c1, c2 = correction(s, "first", b1), correction(s, "second", b2)
    s["m"] = b1 * s.get("m", 0) + (1 - b1) * g
    s["v"] = b2 * s.get("v", 0) + (1 - b2) * g * g
    s["largest"] = np.maximum(s.get("largest", 0), s["v"])
    v = s["largest"] if o.get("amsgrad") else s["v"]
    return s["m"] / c1 / (np.sqrt(v / c2) + o.get("epsilon", 1e-8))


def lion(o: Json, s: Json, w: Array, g: Array, tokens: int) -> Any:
    b1, b2, m = beta(o, "beta1", "t1", tokens), beta(o, "beta2", "t2", tokens), s.get("m", 0)
    s["m"] = b2 * m + (1 - b2) * g
    return np.sign(b1 * m + (1 - b1) * g)


def adafactor(o: Json, s: Json, w: Array, g: Array, tokens: int) -> Any:
    b = beta(o, "beta2", "t2", tokens)
    a = s["step"] ** -o["decay_power"] if "decay_power" in o else (1 - b) / correction(s, "second", b)
    squares = g * g + 1e-30
    if g.ndim > 1 and min(g.shape[-2:]) >= o.get("min_dim_to_factor", 128):
        r = s["r"] = (1 - a) * s.get("r", 0) + a * squares.mean(-1, keepdims=True)
        c = s["c"] = (1 - a) * s.get("c", 0) + a * squares.mean(-2, keepdims=True)
        u = g / (np.sqrt(r / r.mean(-2, keepdims=True)) * np.sqrt(c))
    else:
        s["v"] = (1 - a) * s.get("v", 0) + a * squares
        u = g / np.sqrt(s["v"])
    if o.get("update_clipping", True):
        u = u / max(1, rms(u) / o.get("clipping_threshold", 1))
    return u * max(1e-3, rms(w)) if o.get("weight_scaling", True) else u


def muon(o: Json, s: Json, w: Array, g: Array, tokens: int) -> Any:
    b = beta(o, "momentum", "t1", tokens, 0.95)
    s["m"] = b * s.get("m", 0) + (1 - b) * g
    filled = correction(s, "first", b)
    m = (b * s["m"] + (1 - b) * g) / (1 - b * s["first"]) if o.get("nesterov") else s["m"] / filled
    x = m / (np.sqrt((m * m).sum((-2, -1), keepdims=True)) + 1e-8)
    linear, cubic, quintic = o.get("ns_coefficients", (3.4445, -4.775, 2.0315))
    for _ in range(o.get("ns_steps", 5)):
        gram = x @ x.swapaxes(-2, -1)
        x = linear * x + (cubic * gram + quintic * gram @ gram) @ x
    outputs, inputs = g.shape[-2:] if o["layout"] == "out_in" else g.shape[:-3:-1]
    if o.get("scale") == "match_rms":
        return x * 0.2 * math.sqrt(max(outputs, inputs))
    return x * math.sqrt(max(1, outputs / inputs))


def rounded(w: Array, bits: int, least_exponent: int, is_stochastic: bool) -> Any:
    ulp = 2.0 ** (np.maximum(np.frexp(w)[1] - 1, least_exponent) - bits)
    units = np.floor(w / ulp + rng.random(w.shape)) if is_stochastic else np.round(w / ulp)
    return (units * ulp).astype(w.dtype)


def answer(case: Json) -> Json:
    options, shape = case["optimizer"], case["shape"]
    if "state" in options:
        return {"unsupported": "8-bit state"}
    if options.get("axes") == "convolution" and len(shape) > 2:
        options, shape = {**options, "layout": "out_in"}, (shape[0], -1)
    rule = {"sgd": sgd, "adam": adam, "lion": lion, "adafactor": adafactor, "muon": muon}[options["kind"]]
    dtype, bits, least_exponent = TYPES[case.get("dtype", sys.argv[1] if sys.argv[1:] else "f64")]
    decay, form = options.get("weight_decay", 0.0), options.get("decay_form")
    w: Array = np.array(case["weights"], dtype).reshape(shape)
    state: Json = {}
    for state["step"], step in enumerate(case["steps"], 1):
        g: Array = np.array(step["gradient"], dtype).reshape(shape)
        u = rule(options, state, w, g + decay * w if form == "coupled" else g, step.get("tokens", 1))
        decaying = 0 if form == "coupled" else np.where(u * w >= 0, w, 0) if form == "cautious" else w
        w = w - step["lr"] * (u + decay * decaying)
        if bits:
            w = rounded(w, bits, least_exponent, case.get("rounding") == "stochastic")
    return {"weights": w.ravel().tolist()}


for line in sys.stdin:
    print(json.dumps(answer(json.loads(line))))
