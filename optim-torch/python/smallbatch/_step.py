"""One parameter's step: first all that can be refused, and then the whole of it or nothing."""

import functools
from collections.abc import Callable
from typing import Any

import torch

from . import _native, _sharding, _state, _tensors
from ._arguments import Group
from ._rules import Kind, Settings
from ._state import Ledger, State


def ready_state(
    kind: type[Kind], group: Group, settings: Settings, weights: torch.Tensor, state: State
) -> tuple[State, list[torch.Tensor | None], _tensors.Counters]:
    """`_state.ready`, for a parameter of this group."""
    shape, wanted = _native.Shape(weights.shape, group.get("axes")), kind._buffers(group, tuple(weights.shape))
    return _state.ready(state, wanted, settings.rule, shape, weights, settings.tokens or 1)


class ParameterStep:
    """Making one checks everything and changes nothing. `states` and `ledgers` are the optimizer's."""

    def __init__(
        self,
        kind: type[Kind],
        group: Group,
        settings: Settings,
        place: int,
        parameter: torch.Tensor,
        states: dict[torch.Tensor, State],
        ledgers: dict[torch.Tensor, Ledger],
    ) -> None:
        assert parameter.grad is not None
        self.group, self.parameter, self.states, self.ledgers = group, parameter, states, ledgers
        gradient, self.state = _sharding.placed_like(parameter, parameter.grad.detach()), states.get(parameter, {})
        if "axes" in group and parameter.is_complex():
            raise ValueError(f"{kind.__name__} does not take complex parameters")
        weights, self.is_sharded = _tensors.weights_of(parameter, gradient), _sharding.is_sharded(parameter)
        self.is_in_place = weights.is_cpu and not group["force_operators"]
        shape = _native.Shape(weights.shape, group.get("axes"))
        if (self.is_sharded or not self.is_in_place) and settings.rule.packs_state(shape):
            place_name = "sharded ones" if self.is_sharded else f"on {weights.device}"
            raise ValueError(f'`state="q8"` is for tensors that are stepped in place on the CPU, not {place_name}')
        self.ledger = self._own_ledger(weights)
        self.new_state, buffers, self.counted = ready_state(kind, group, settings, weights, self.state)
        _tensors.check_apart([_sharding.local(each) for each in (weights, *buffers) if each is not None])
        in_a_row = self.counted.skipped_in_a_row
        if in_a_row >= _native.MOST_SKIPS_IN_A_ROW and not _tensors.is_finite(weights, gradient):
            raise ValueError(f"the run has diverged: {in_a_row} steps in a row met NaN or infinity")

        rule, lr, tokens, seed, scale = kind._for_parameter(
            settings, group, self.state, self.counted.steps, weights.shape
        )
        self.tensors = [weights, gradient, *buffers]
        self.rows = _sharding.rows_of(weights) if self.is_sharded and kind._STEPS_SHARDS else None
        if self.rows:
            rule, shape = rule.for_shard_of(shape), _native.Shape(self.rows.own(weights).shape, group.get("axes"))
        noise = seed, place, self.rows.offset if self.rows else 0
        self.job = _native.Job(rule, shape, self.counted, noise, lr, tokens or 1, scale)

    def _own_ledger(self, weights: torch.Tensor) -> Ledger | None:
        """The parameter's ledger, if this step can go on with it. Otherwise it is added to the state."""
        ledger = self.ledgers.get(self.parameter)
        if ledger and (
            self.is_in_place
            or (ledger.numbers.device, ledger.numbers.dtype) != (weights.device, _tensors.state_dtype(weights))
        ):
            _state.settle(self.state, self.ledgers.pop(self.parameter))
            return None
        return ledger

    def create_state(self) -> None:
        """Gives the parameter its fresh state, in place of a step."""
        self._record(self.counted, 0)

    def take(self, tokens_seen: int) -> None:
        view: Callable[[Any], Any] = self.rows.own if self.rows else _gathered if self.is_sharded else _itself
        weights, gradient, *buffers = operands = [None if each is None else view(each) for each in self.tensors]
        assert weights is not None and gradient is not None
        work = _tensors.Work(self.job, weights, gradient, buffers, bool(self.group["maximize"]))
        all_reduce, ledger = self.rows.all_reduce if self.rows else None, self.ledger
        if self.is_in_place:
            run = functools.partial(work.run_in_place, all_reduce)
        else:
            if not ledger or ledger.steps != self.counted.steps:
                ledger = Ledger(0, weights.new_zeros(_native.LEDGER_LEN, dtype=_tensors.state_dtype(weights)))
            run = functools.partial(work.run_in_operators, all_reduce, ledger.numbers)

        def finish() -> None:
            counters = work.finish()
            if counters is None:
                return
            if self.is_sharded:
                self._scatter(operands)
            if ledger:
                self.ledgers[self.parameter] = Ledger(counters.steps, ledger.numbers)
            self._record(counters, tokens_seen)

        # `finish` may run twice, so that a `KeyboardInterrupt` anywhere leaves the step whole or not begun.
        try:
            run()
            finish()
        except BaseException:
            finish()
            raise

    def _scatter(self, operands: list[Any]) -> None:
        if not self.rows:
            for target, value in zip(self.tensors, operands, strict=True):
                if target is not None and target is not self.tensors[1]:
                    _sharding.local(target).copy_(_sharding.local(_sharding.placed_like(target, value)))
        torch.autograd.graph.increment_version(self.parameter)

    def _record(self, counters: _tensors.Counters, tokens_seen: int) -> None:
        _state.record(self.new_state, counters, tokens_seen)
        self.state.update(self.new_state)
        for stale in self.state.keys() - self.new_state.keys():
            del self.state[stale]
        self.states[self.parameter] = self.state


def _gathered(tensor: Any) -> Any:
    whole = tensor.full_tensor()
    return whole.wait() if hasattr(whole, "wait") else whole


def _itself(tensor: torch.Tensor) -> torch.Tensor:
    return tensor
