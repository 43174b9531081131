"""The step in the backward pass."""

import weakref
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import torch
from torch.utils.hooks import RemovableHandle
from torch.utils.weak import WeakIdKeyDictionary

#: Steps one parameter.
Stepper = Callable[[torch.Tensor], None]


class _Backward:
    """One call of `backward`, with the nested calls of its reentrant checkpoints.

    Only the engine holds it, by its callbacks. So it is gone after a backward pass that has failed, too.
    """

    def __init__(self, step: Stepper) -> None:
        self.step, self.is_over = step, False
        self.stepped: set[int] = set()
        self.tasks: set[int] = set()
        #: Parameters that hold a part of their gradient, and whose hook does not run unless more arrives.
        self.waiting: list[torch.Tensor] = []

    def follow(self) -> None:
        """Stays alive until the engine's present task ends."""
        task = torch._C._current_graph_task_id()
        if task >= 0 and task not in self.tasks:
            self.tasks.add(task)
            torch.autograd.Variable._execution_engine.queue_callback(self._after_task)

    def _after_task(self) -> None:
        checkpoint: Any = torch._C._current_autograd_node()
        if checkpoint is None:
            while self.waiting:
                _hook(self.waiting.pop())
            self.is_over = True
            return
        # The outer task goes on at the checkpoint's inputs.
        handles: list[RemovableHandle] = []

        def follow_outer(_: object) -> None:
            while handles:
                handles.pop().remove()
            self.follow()

        handles += [node.register_prehook(follow_outer) for node, _ in checkpoint.next_functions if node]


class _Owner(NamedTuple):
    fusion: "weakref.ref[Fusion]"
    hook: RemovableHandle


#: The garbage collector does not see through a tensor's hooks, so they hold nothing and look their optimizer up here.
_OWNERS = WeakIdKeyDictionary()


def owner_of(parameter: torch.Tensor) -> "Fusion | None":
    owner = _OWNERS.get(parameter) if parameter._post_accumulate_grad_hooks else None
    return owner.fusion() if owner else None


def _hook(parameter: torch.Tensor) -> None:
    if (fusion := owner_of(parameter)) and parameter.grad is not None:
        try:
            fusion.step(parameter)
        finally:
            parameter.grad = None


class Fusion:
    """An optimizer's claim on its parameters, which ends with it. `begin` is its method that starts a step."""

    def __init__(self, begin: Callable[[], Stepper]) -> None:
        self._begin = weakref.WeakMethod(begin)
        self._backward: Callable[[], _Backward | None] = lambda: None
        self._parameters: list[torch.Tensor] = []
        #: The ids of the parameters that the latest backward pass has stepped.
        self.stepped: set[int] = set()
        self.is_active = True

    def claim(self, parameters: Iterable[torch.Tensor]) -> None:
        """Takes these from any earlier optimizer."""
        for parameter in parameters:
            if parameter.is_floating_point() or parameter.is_complex():
                owner = _OWNERS.get(parameter)
                _OWNERS[parameter] = _Owner(weakref.ref(self), owner.hook if owner else _hooked(parameter))
                self._parameters.append(parameter)

    def release(self) -> None:
        for parameter in self._parameters:
            if owner_of(parameter) is self:
                _OWNERS.pop(parameter).hook.remove()
        self._parameters, self.is_active = [], False

    def backward(self) -> _Backward:
        """The one that is running, whose step begins with the first call."""
        backward = self._backward()
        if backward is None or backward.is_over:
            begin = self._begin()
            assert begin is not None
            backward = _Backward(begin())
            self._backward, self.stepped = weakref.ref(backward), backward.stepped
        backward.follow()
        return backward

    def step(self, parameter: torch.Tensor) -> None:
        backward = self.backward()
        if id(parameter) in backward.stepped:
            backward.is_over = True
            raise ValueError(
                f"a parameter of shape {tuple(parameter.shape)} got a second gradient after its fused step, as it does "
                "in two reentrant checkpoints: pass `use_reentrant=False`, or do not fuse"
            )
        backward.stepped.add(id(parameter))
        backward.step(parameter)


def _hooked(parameter: torch.Tensor) -> RemovableHandle:
    """A frozen parameter takes no hook, but keeps one, and is then stepped once it is unfrozen."""
    was_trained = parameter.requires_grad
    try:
        return parameter.requires_grad_().register_post_accumulate_grad_hook(_hook)
    finally:
        parameter.requires_grad_(was_trained)


def add_tied_gradient_in_place(embedding: torch.nn.Module, _: object, output: torch.Tensor) -> None:
    """A forward hook. Autograd would add the embedding's gradient to a tied head's in a third tensor of that size."""
    weight: Any = embedding.weight
    node: Any = output.grad_fn
    # Some models scale their embeddings.
    while node is not None and node.name() != "EmbeddingBackward0":
        node = node.next_functions[0][0] if node.next_functions else None

    def keep(gradients: tuple[torch.Tensor, ...], _: object) -> tuple[None] | None:
        if (fusion := owner_of(weight)) is None or weight.grad is not None or gradients[0].is_sparse:
            return None
        fusion.backward().waiting.append(weight)
        weight.grad = gradients[0]
        return (None,)

    if node is not None and getattr(node.next_functions[0][0], "variable", None) is weight:
        node.register_hook(keep)


class Fused:
    """What `fuse_into_backward` returns. It is also a context manager."""

    def __init__(self, optimizer: object, fusion: Fusion) -> None:
        self._optimizer, self._fusion = optimizer, fusion

    def remove(self) -> None:
        """Goes back to stepping in `step`."""
        self._fusion.release()

    def __enter__(self) -> "Fused":
        return self

    def __exit__(self, *_: object) -> None:
        self.remove()
