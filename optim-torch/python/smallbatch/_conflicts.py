"""What rules out a step in the backward pass, found before the first weight moves."""

import functools
import math
import sys
import traceback
import weakref
from collections.abc import Iterable, Iterator
from typing import Any

import torch
from torch.utils._pytree import tree_leaves

from . import _sharding

#: The modules of transformers' Trainer, accelerate's Accelerator and Lightning's Trainer.
_TRAINERS = (
    "transformers.trainer",
    "accelerate.accelerator",
    "lightning.pytorch.trainer.trainer",
    "pytorch_lightning.trainer.trainer",
)
#: Their settings that need the gradients, and the value at which each is off.
_SETTINGS = {"max_grad_norm": 0, "gradient_clip_val": 0, "gradient_accumulation_steps": 1, "accumulate_grad_batches": 1}


def changes_needed(settings: object) -> list[str]:
    """What to set in a trainer or its arguments, such as `max_grad_norm=0`."""
    values = ((name, getattr(settings, name, None), off) for name, off in _SETTINGS.items())
    return [f"{name}={off}" for name, value, off in values if isinstance(value, int | float) and off < value < math.inf]


def _calling_trainers() -> Iterator[object]:
    """Those that wait for `backward`. On a GPU that is in another thread than the hooks."""
    for start in (sys._getframe(), *sys._current_frames().values()):
        frames = [frame for frame, _ in traceback.walk_stack(start)]
        if any(frame.f_code.co_name == "_engine_run_backward" for frame in frames):
            yield from (frame.f_locals.get("self") for frame in frames if frame.f_globals.get("__name__") in _TRAINERS)
            if frames[-1].f_code.co_name != "backward":
                return


class _ScaledBackward:
    """Alive while the backward pass of a scaled loss runs, since the engine holds its callbacks until it ends."""

    running: "weakref.WeakSet[_ScaledBackward]" = weakref.WeakSet()

    @classmethod
    def begin(cls, _: torch.Tensor) -> None:
        cls.running.add(token := cls())
        torch.autograd.Variable._execution_engine.queue_callback(lambda: cls.running.discard(token))


@functools.cache
def watch_loss_scaling() -> None:
    """A `GradScaler` meets the optimizer only after `backward`, so its `scale` has to mark the loss."""
    scale = torch.amp.GradScaler.scale

    @functools.wraps(scale)
    def marking(scaler: torch.amp.GradScaler, outputs: Any) -> Any:
        if not scaler.is_enabled():
            return outputs
        scaled = scale(scaler, outputs if isinstance(outputs, torch.Tensor | tuple) else list(outputs))
        for loss in tree_leaves(scaled):
            if loss.requires_grad:
                loss.register_hook(_ScaledBackward.begin)
        return scaled

    torch.amp.GradScaler.scale = marking  # type: ignore[method-assign, assignment]


def refuse_ranks(parameters: Iterable[torch.Tensor]) -> None:
    """FSDP2 runs a parameter's hooks after it has summed the gradient, and DDP before."""
    if _sharding.world_size() > 1 and any(each.requires_grad and not _sharding.is_sharded(each) for each in parameters):
        raise ValueError(
            "a fused step would come before the ranks have summed their gradients: use FSDP2, or do not fuse"
        )


def refuse_backward(parameters: Iterable[torch.Tensor]) -> None:
    refuse_ranks(parameters)
    if _ScaledBackward.running:
        raise ValueError("a fused step would come before GradScaler unscales the gradients: use bf16, or do not fuse")
    holders = (holder for trainer in _calling_trainers() for holder in (trainer, getattr(trainer, "args", None)))
    if changes := sorted({change for holder in holders for change in changes_needed(holder)}):
        raise ValueError(
            f"a fused step leaves the trainer no gradient to clip or accumulate: set {' and '.join(changes)}, "
            "or do not fuse"
        )
