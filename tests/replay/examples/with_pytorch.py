"""`torch.optim`: replay --dtype f64 --against 'python with_pytorch.py'"""

import json
import sys
from typing import Any

import torch

Json = dict[str, Any]


def optimizer(o: Json, w: torch.Tensor) -> torch.optim.Optimizer | None:
    """Takes out of `o` the options that PyTorch has."""
    kind, decay = o.pop("kind"), o.pop("weight_decay", 0.0)
    is_coupled = kind in ("sgd", "adam") and o.get("decay_form") == "coupled" and o.pop("decay_form")
    if kind == "sgd" and (is_coupled or not decay):
        momentum, nesterov = o.pop("momentum", 0.0), o.pop("nesterov", False)
        dampening = momentum if not nesterov and o.pop("momentum_form", None) else 0.0
        return torch.optim.SGD([w], 0.0, momentum, dampening, decay, nesterov and momentum > 0)
    if kind == "adam" and "beta1" in o and "beta2" in o:
        adam = torch.optim.Adam if is_coupled else torch.optim.AdamW
        return adam([w], 0.0, (o.pop("beta1"), o.pop("beta2")), o.pop("epsilon", 1e-8), decay, o.pop("amsgrad", False))
    if kind == "adafactor" and "decay_power" in o and o.get("clipping_threshold", 1.0) >= 1:
        power, d = o.pop("decay_power"), o.pop("clipping_threshold", 1.0)
        # PyTorch factors every matrix.
        if o.pop("min_dim_to_factor", 128) <= min(w.shape[-2:]) or w.ndim == 1:
            return torch.optim.Adafactor([w], 0.0, -power, d=d, weight_decay=decay)
    if kind == "muon" and w.ndim == 2 and o.pop("layout") == "out_in" and o.pop("allow_bf16", False):
        given = {key: o.pop(key) for key in ("momentum", "ns_steps", "ns_coefficients") if key in o}
        scale = "match_rms_adamw" if o.pop("scale", None) else None
        return torch.optim.Muon([w], 0.0, decay, nesterov=o.pop("nesterov", False), adjust_lr_fn=scale, **given)
    return None


def answer(case: Json) -> Json:
    options, kind = case["optimizer"], case["optimizer"]["kind"]
    if "dtype" in case:
        return {"unsupported": "dtype"}
    w = torch.tensor(case["weights"], dtype=torch.float64).reshape(case["shape"])
    stepper = optimizer(options, w)
    if stepper is None or options:
        return {"unsupported": f"this form of {kind}" if stepper is None else min(options)}
    for step in case["steps"]:
        stepper.param_groups[0]["lr"], w.grad = step["lr"], w.new_tensor(step["gradient"]).reshape(w.shape)
        stepper.step()
    return {"weights": w.ravel().tolist()}


for line in sys.stdin:
    print(json.dumps(answer(json.loads(line))))
