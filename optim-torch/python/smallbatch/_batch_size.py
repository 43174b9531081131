"""The paper's rule for the batch size: the smallest that keeps the device busy."""

import contextlib
import statistics
import time
from collections.abc import Callable, Iterator
from typing import Any

import torch
from torch.utils._pytree import tree_map_only

from . import _sharding
from ._arguments import whole
from ._optimizer import Optimizer
from ._wrapped import unwrapped

_NEAR_BEST = 0.95
_SECONDS_FOR_EACH = 0.4


def find_batch_size(
    step: Callable[[int], object], model: torch.nn.Module, optimizer: Any, *, largest: int = 1024
) -> int:
    """The smallest power of two whose throughput is within 5% of the best.

    `step(n)` takes one whole training step on n examples. The size doubles until two doublings in a row gain nothing,
    memory runs out, or it would pass `largest`. Meanwhile a copy of the weights, the gradients and the state waits in
    main memory, and afterwards they and PyTorch's generators are as they were. Every rank has to call it.
    """
    throughputs: dict[int, float] = {}

    def choice() -> int:
        return min(size for size, each in throughputs.items() if each >= _NEAR_BEST * max(throughputs.values()))

    with _restored(model, unwrapped(optimizer)):
        for size in (1 << doublings for doublings in range(whole("largest", largest).bit_length())):
            if throughputs and choice() <= size // 8:
                break
            try:
                throughputs[size] = size / _seconds(step, size, model)
            except (MemoryError, RuntimeError) as error:
                if size == 1 or not _is_out_of_memory(error):
                    raise
                break
    return choice()


def _is_out_of_memory(error: Exception) -> bool:
    """Only CUDA's has a class of its own."""
    is_said = any(words in str(error) for words in ("out of memory", "can't allocate memory", "not enough memory"))
    return is_said or isinstance(error, MemoryError | torch.OutOfMemoryError)


def _accelerators(model: torch.nn.Module) -> set[torch.device]:
    return {each.device for each in model.parameters() if each.device.type not in ("cpu", "meta")}


def _seconds(step: Callable[[int], object], size: int, model: torch.nn.Module) -> float:
    """The median of a few steps on the slowest rank, after one that warms up."""
    times: list[float] = []
    while len(times) < 4 or sum(times[1:]) < _SECONDS_FOR_EACH:
        began = time.perf_counter()
        step(size)
        for device in _accelerators(model):
            torch.accelerator.synchronize(device)
        times.append(max(_sharding.of_all_ranks(time.perf_counter() - began)))
    return statistics.median(times[1:])


@contextlib.contextmanager
def _restored(model: torch.nn.Module, optimizer: torch.optim.Optimizer) -> Iterator[None]:
    groups, devices = [dict(group) for group in optimizer.param_groups], _accelerators(model)
    parameters = list({*model.parameters(), *(each for group in groups for each in group["params"])})
    # A module may replace a buffer, and not write to it.
    buffers = [(module, *named) for module in model.modules() for named in module.named_buffers(recurse=False)]
    tensors = [*parameters, *(buffer for _, _, buffer in buffers)]
    values, gradients, state = tree_map_only(
        torch.Tensor,
        lambda each: each.detach().to("cpu", copy=True),
        (tensors, [each.grad for each in parameters], optimizer.state_dict()),
    )
    modes = [(module, module.training) for module in model.modules()]
    counts = optimizer._counts if isinstance(optimizer, Optimizer) else []
    try:
        for group in optimizer.param_groups:
            # The weights stay of a usual size, whatever the step trains on.
            group["lr"] = 0.0 * group["lr"]
        if isinstance(optimizer, Optimizer):
            optimizer._counts = []
        with torch.random.fork_rng(devices, device_type=next((each.type for each in devices), "cuda")):
            yield
    finally:
        with torch.no_grad():
            for tensor, value in zip(tensors, values, strict=True):
                tensor.copy_(value)
        for parameter, gradient in zip(parameters, gradients, strict=True):
            parameter.grad = None if gradient is None else gradient.to(parameter.device)
        for module, name, buffer in buffers:
            setattr(module, name, buffer)
        for module, was_training in modes:
            module.training = was_training
        optimizer.load_state_dict(state)
        for group, old in zip(optimizer.param_groups, groups, strict=True):
            group.update(old)
        if isinstance(optimizer, Optimizer):
            optimizer._counts = counts
