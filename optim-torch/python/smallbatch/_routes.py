"""Which kernels step a tensor."""

import functools
import importlib.util
from typing import Any, Literal

import torch

from ._arguments import Group, one_of

Route = Literal["native", "triton", "operators"]
_TRITON_DTYPES = (torch.float32, torch.bfloat16, torch.float16)


def implementation_of(group: Group) -> str:
    if "implementation" not in group:
        return "auto"
    return str(one_of(group, "implementation", "auto", "native", "triton", "operators"))


@functools.cache
def _has_triton() -> bool:
    return importlib.util.find_spec("triton") is not None


@functools.cache
def triton() -> Any:
    """`_triton`, which is imported when it is first needed."""
    from . import _triton

    return _triton


def route_for(group: Group, weights: torch.Tensor, has_triton_kernel: bool) -> Route:
    asked = implementation_of(group)
    if asked == "native" and not weights.is_cpu:
        raise ValueError(f'`implementation="native"` is for tensors on the CPU, not on {weights.device}')
    if asked == "native" or (asked == "auto" and weights.is_cpu):
        return "native"
    is_on_a_gpu = weights.device.type in ("cuda", "xpu")
    if asked == "triton":
        if not _has_triton():
            raise ValueError('`implementation="triton"` needs Triton, which is not installed')
        if weights.dtype not in _TRITON_DTYPES:
            raise ValueError(f'`implementation="triton"` is for f32, bf16 and f16, not for {weights.dtype}')
        if not (weights.is_cpu if triton().is_interpreted() else is_on_a_gpu):
            raise ValueError(
                f'`implementation="triton"` cannot step a tensor on {weights.device}: it takes those on a GPU, '
                "or under TRITON_INTERPRET=1 those on the CPU"
            )
    elif not (asked == "auto" and is_on_a_gpu and weights.dtype in _TRITON_DTYPES and _has_triton()):
        return "operators"
    return (
        "triton"
        if has_triton_kernel and weights.numel() and weights.is_cpu == triton().is_interpreted()
        else "operators"
    )
