"""Runs the test vectors on this machine's device, and times each optimizer beside PyTorch's fused AdamW.

Usage: python -m smallbatch.check [--device DEVICE] [--layers N]
"""

import argparse
import statistics
import sys
import time
import warnings
from collections.abc import Callable
from typing import Any

import torch

from . import SGD, Adafactor, AdamW, Lion, Muon, _routes, _vectors

_TOLERANCE = 5e-6


def smollm2_shapes(layers: int = 30) -> list[tuple[int, ...]]:
    """The 272 tensors of SmolLM2-135M, or that share of them and of its vocabulary."""
    matrices = [(576, 576), (192, 576), (192, 576), (576, 576), (1536, 576), (1536, 576), (576, 1536)]
    return [(49152 * layers // 30, 576), *[*matrices, (576,), (576,)] * layers, (576,)]


def _vectors_pass(device: torch.device, implementation: str) -> bool:
    """A kernel that falls back has failed, though its results are right."""
    with warnings.catch_warnings(record=True) as warned:
        warnings.simplefilter("always", RuntimeWarning)
        errors = [(_vectors.error_on(case, torch.float32, device, implementation), case) for case in _vectors.cases()]
    faults = [f"off by {error:.2g}: {case['optimizer']}" for error, case in errors if error > _TOLERANCE]
    print(f"{len(errors) - len(faults)} of {len(errors)} vectors agree within {_TOLERANCE:g}")
    faults += [str(each.message) for each in warned if each.category is RuntimeWarning]
    for fault in faults:
        print(f"  {fault}")
    return not faults


def _seconds(work: Callable[[], object], device: torch.device) -> float:
    """The median of a few turns, after one that compiles. Five calls in a row let the host run ahead of a device."""
    times, calls = list[float](), 1 if device.type == "cpu" else 5
    while len(times) < 2 or (len(times) < 8 and sum(times[1:]) < 0.5):
        began = time.perf_counter()
        for _ in range(calls):
            work()
        if device.type != "cpu":
            torch.accelerator.synchronize(device)
        times.append((time.perf_counter() - began) / calls)
    return statistics.median(times[1:])


def _print_times(device: torch.device, implementation: Any, layers: int) -> None:
    weights = [0.02 * torch.randn(sizes, dtype=torch.bfloat16, device=device) for sizes in smollm2_shapes(layers)]
    for each in weights:
        each.grad = torch.randn_like(each)
    count = sum(each.numel() for each in weights)
    source = torch.zeros(count, device=device)
    target = torch.empty_like(source)
    copy_rate = 2 * source.nbytes / _seconds(lambda: target.copy_(source), device)
    print(f"{count / 1e6:.0f}M bf16 weights in {len(weights)} tensors. The device copies {copy_rate / 1e9:.0f} GB/s")

    own: dict[str, Any] = dict(implementation=implementation)
    hidden = [each for each in weights[1:] if each.dim() == 2]
    # The least that each has to read and write, in bytes for a weight.
    rows: list[tuple[str, Callable[[], torch.optim.Optimizer], int | None]] = [
        ("PyTorch's fused AdamW", lambda: torch.optim.AdamW(weights, fused=True), 14),
        ("AdamW", lambda: AdamW(weights, tokens_per_step=512, **own), 22),
        ("Lion", lambda: Lion(weights, **own), 14),
        ("SGD", lambda: SGD(weights, **own), 6),
        ("Adafactor", lambda: Adafactor(weights, 1e-3, tokens_per_step=512, **own), 10),
        ("Muon, hidden matrices", lambda: Muon(hidden, **own), None),
    ]
    print(f"{'':24}{'ms':>9}{'of PyTorch':>12}{'of the copy rate':>18}")
    peer = None
    for name, make, least in rows:
        seconds = _seconds(make().step, device)
        peer = peer or seconds
        share = f"{least * count / seconds / copy_rate:.0%}" if least else ""
        print(f"{name:24}{1e3 * seconds:9.2f}{seconds / peer:11.2f}x{share:>18}", flush=True)


def main() -> int:
    parser = argparse.ArgumentParser(prog="python -m smallbatch.check", description=(__doc__ or "").splitlines()[0])
    parser.add_argument("--device", help="such as cuda:1 [default: the accelerator, or else the CPU]")
    parser.add_argument("--implementation", choices=["auto", "native", "triton", "operators"], default="auto")
    parser.add_argument("--layers", type=int, help="of SmolLM2-135M to time, or 0 [default: all 30, or 4 on the CPU]")
    flags = parser.parse_args()
    found = torch.accelerator.current_accelerator() if torch.accelerator.is_available() else "cpu"
    try:
        device = torch.empty(1, device=flags.device or found).device
        route = _routes.route_for({"implementation": flags.implementation}, torch.empty(1, device=device), True)
    except (RuntimeError, ValueError, AssertionError) as error:
        parser.error(str(error).splitlines()[0])
    name = getattr(torch.get_device_module(device), "get_device_name", lambda _: device.type)(device)
    print(f"{name}, PyTorch {torch.__version__}, implementation {route}", flush=True)
    has_passed = _vectors_pass(device, flags.implementation)
    layers = flags.layers if flags.layers is not None else 4 if device.type == "cpu" else 30
    if layers > 0:
        _print_times(device, flags.implementation, layers)
    return 0 if has_passed else 1


if __name__ == "__main__":
    sys.exit(main())
