"""The optimizer's own methods, for one that accelerate or Lightning has wrapped."""

from typing import Any

from ._fusing import Fused
from ._optimizer import Optimizer


def unwrapped(optimizer: Any) -> Any:
    """Lightning's wrapper passes for the optimizer itself, and so is looked into first."""
    while (inner := getattr(optimizer, "optimizer", None)) is not None:
        optimizer = inner
    return optimizer


def _own(optimizer: Any) -> Optimizer:
    if not isinstance(own := unwrapped(optimizer), Optimizer):
        raise ValueError(f"this needs one of smallbatch's optimizers, and not {type(own).__name__}")
    return own


def count_tokens(optimizer: Any, batch: Any) -> None:
    """`Optimizer.count_tokens`, also through the wrapper of accelerate or Lightning."""
    _own(optimizer).count_tokens(batch)


def fuse_into_backward(optimizer: Any) -> Fused:
    """`Optimizer.fuse_into_backward`, also through the wrapper of accelerate or Lightning."""
    return _own(optimizer).fuse_into_backward()
