"""The trajectories of Optax and PyTorch that the Rust crates are held to, replayed through this package."""

import json
import math
from typing import Any

import torch

from . import _native
from ._adafactor import Adafactor
from ._adam import Adam, AdamW
from ._lion import Lion
from ._momentum import SGD, Muon
from ._optimizer import Optimizer

Case = dict[str, Any]


def cases() -> list[Case]:
    """All but SGD's under a half-life: the SGD here is PyTorch's, and cannot be scaled to their forms of momentum."""
    every = map(json.loads, _native.vectors().splitlines())
    return [case for case in every if case["optimizer"]["kind"] != "sgd" or "t1" not in case["optimizer"]]


def _optimizer_for(config: Case, parameter: torch.Tensor, **options: Any) -> Optimizer:
    weight_decay, is_coupled = config.get("weight_decay", 0.0), config.get("decay_form") == "coupled"
    if config["kind"] == "sgd":
        options.update(momentum=config["momentum"], nesterov=config["nesterov"])
        return SGD([parameter], weight_decay=weight_decay if is_coupled else 0.0, **options)
    decays: Case = dict(
        betas=(config.get("beta1"), config.get("beta2")), half_lives=(config.get("t1"), config.get("t2"))
    )
    if config["kind"] == "lion":
        return Lion([parameter], 1.0, weight_decay=weight_decay, **decays, **options)
    if config["kind"] == "adam":
        options.update(amsgrad=config.get("amsgrad", False))
        options.update(eps=config.get("epsilon", 1e-8), weight_decay=weight_decay, **decays)
        return (Adam if is_coupled else AdamW)([parameter], **options)
    if config["kind"] == "adafactor":
        if "t2" in config:
            options.update(half_life=config["t2"])
        elif "beta2" in config:
            options.update(half_life=math.log(0.5) / math.log(config["beta2"]), tokens_per_step=1)
        else:
            options.update(beta2_decay=-config["decay_power"])
        options.update(d=config.get("clipping_threshold", 1.0))
        return Adafactor([parameter], min_dim_to_factor=config["min_dim_to_factor"], **options)
    options.update(momentum=config.get("momentum"), half_life=config.get("t1"))
    options.update(nesterov=config.get("nesterov", False), weight_decay=weight_decay)
    options.update({key: config[key] for key in ("ns_steps", "ns_coefficients") if key in config})
    scale: Any = "match_rms_adamw" if config.get("scale") == "match_rms" else None
    return Muon([parameter], adjust_lr_fn=scale, axes="stack", **options)


def error_on(case: Case, dtype: torch.dtype, device: torch.device | str, implementation: str) -> float:
    """The largest difference from the case's expected weights."""
    config = case["optimizer"]

    def tensor(values: list[float], dtype: torch.dtype = dtype, device: torch.device | str = device) -> torch.Tensor:
        stored = torch.tensor(values, dtype=dtype, device=device).reshape(case["shape"])
        return stored.mT if config.get("layout") == "in_out" else stored

    parameter = tensor(case["weights"])
    optimizer = _optimizer_for(config, parameter, implementation=implementation)
    for step in case["steps"]:
        lr, parameter.grad = step["lr"], tensor(step["gradient"])
        # PyTorch's SGD has neither of these two forms, and each is a scaling of it.
        if config["kind"] == "sgd" and "decay_form" not in config:
            parameter *= 1 - lr * config["weight_decay"]
            lr *= 1 - config["momentum"] if config["momentum_form"] == "average" else 1
        optimizer.param_groups[0]["lr"] = lr
        optimizer.step(tokens=step.get("tokens"))
    errors = (parameter.cpu().double() - tensor(case["expected"], torch.float64, "cpu")).abs()
    return float(errors.nan_to_num(math.inf).max())
