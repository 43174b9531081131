"""The least and the greatest element of a step's tensors, with which the operators leave out their idle guards."""

import functools
from collections import defaultdict
from collections.abc import Sequence

import torch

Bounds = tuple[float, float] | None

#: A smaller parameter saves less than a wait for the device costs.
LEAST_ELEMENTS = 1 << 14


@functools.cache
def _shows_nan(device: torch.device, dtype: torch.dtype) -> bool:
    """Reductions have dropped NaN on some backends, and a meta tensor has no values."""
    if device.type == "meta":
        return False
    trial = torch.arange(20_003, device=device).to(dtype)
    trial[len(trial) // 2] = torch.nan
    return bool(torch.stack(trial.aminmax()).isnan().all())


def measure(rows: Sequence[Sequence[torch.Tensor | None]]) -> list[list[Bounds]]:
    """Each tensor's bounds, or `None` if it holds NaN. All are asked for before the one wait."""
    asked: dict[object, list[tuple[int, int, torch.Tensor]]] = defaultdict(list)
    for row, tensors in enumerate(rows):
        for place, tensor in enumerate(tensors):
            if tensor is not None and tensor.numel() and _shows_nan(tensor.device, tensor.dtype):
                asked[tensor.device, tensor.dtype] += [(row, place, end) for end in tensor.aminmax()]
    found: list[list[Bounds]] = [[None] * len(tensors) for tensors in rows]
    for ends in asked.values():
        numbers = torch.stack([end for _, _, end in ends]).tolist()
        for (row, place, _), least, most in zip(ends[::2], numbers[::2], numbers[1::2], strict=True):
            found[row][place] = (least, most) if least <= most else None
    return found
