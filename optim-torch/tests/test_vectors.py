"""The trajectories of Optax and PyTorch that the Rust crates are held to."""

import json
import math
from pathlib import Path

import pytest
import torch

import smallbatch
from support import assert_close, both_routes

FOLDER = Path(__file__).parents[2] / "tests/vectors"
CASES = [json.loads(line) for file in sorted(FOLDER.glob("*.jsonl")) for line in file.open()]
# The package's SGD is PyTorch's, which has no form of momentum that these could be scaled to.
CASES = [case for case in CASES if case["optimizer"]["kind"] != "sgd" or "t1" not in case["optimizer"]]


def optimizer_for(config, parameter, **options):
    weight_decay, is_coupled = config.get("weight_decay", 0.0), config.get("decay_form") == "coupled"
    if config["kind"] == "sgd":
        options.update(momentum=config["momentum"], nesterov=config["nesterov"])
        return smallbatch.SGD([parameter], weight_decay=weight_decay if is_coupled else 0.0, **options)
    decays = dict(betas=(config.get("beta1"), config.get("beta2")), half_lives=(config.get("t1"), config.get("t2")))
    if config["kind"] == "lion":
        return smallbatch.Lion([parameter], 1.0, weight_decay=weight_decay, **decays, **options)
    if config["kind"] == "adam":
        options.update(amsgrad=config.get("amsgrad", False))
        options.update(eps=config.get("epsilon", 1e-8), weight_decay=weight_decay, **decays)
        return (smallbatch.Adam if is_coupled else smallbatch.AdamW)([parameter], **options)
    if config["kind"] == "adafactor":
        if "t2" in config:
            options.update(half_life=config["t2"])
        elif "beta2" in config:
            options.update(half_life=math.log(0.5) / math.log(config["beta2"]), tokens_per_step=1)
        else:
            options.update(beta2_decay=-config["decay_power"])
        options.update(d=config.get("clipping_threshold", 1.0))
        return smallbatch.Adafactor([parameter], min_dim_to_factor=config["min_dim_to_factor"], **options)
    options.update(momentum=config.get("momentum"), half_life=config.get("t1"))
    options.update(nesterov=config.get("nesterov", False), weight_decay=weight_decay)
    options.update({key: config[key] for key in ("ns_steps", "ns_coefficients") if key in config})
    scale = "match_rms_adamw" if config.get("scale") == "match_rms" else None
    return smallbatch.Muon([parameter], adjust_lr_fn=scale, axes="stack", **options)


@both_routes
@pytest.mark.parametrize(("dtype", "tolerance"), [(torch.float64, 1e-12), (torch.float32, 5e-6)], ids=["f64", "f32"])
@pytest.mark.parametrize("case", CASES, ids=lambda case: case["optimizer"]["kind"])
def test_a_trajectory(case, dtype, tolerance, forced):
    config = case["optimizer"]

    def tensor(values, dtype=dtype):
        stored = torch.tensor(values, dtype=dtype).reshape(case["shape"])
        return stored.mT if config.get("layout") == "in_out" else stored

    parameter = tensor(case["weights"])
    optimizer = optimizer_for(config, parameter, force_operators=forced)
    for step in case["steps"]:
        lr, parameter.grad = step["lr"], tensor(step["gradient"])
        # PyTorch's SGD has neither of these two forms, and each is a scaling of it.
        if config["kind"] == "sgd" and "decay_form" not in config:
            parameter *= 1 - lr * config["weight_decay"]
            lr *= 1 - config["momentum"] if config["momentum_form"] == "average" else 1
        optimizer.param_groups[0]["lr"] = lr
        optimizer.step(tokens=step.get("tokens"))
    assert_close(parameter.double(), tensor(case["expected"], torch.float64), tolerance)
