"""One parameter's step: first all that can be refused, and then the whole of it or nothing."""

import functools
from collections import defaultdict
from collections.abc import Callable, Sequence
from typing import Any

import torch

from . import _bounds, _native, _routes, _sharding, _state, _tensors
from ._arguments import Group
from ._interrupts import uninterrupted
from ._operators import DTYPES
from ._rules import Kind, Settings
from ._state import Ledger, State

#: A parameter, after its group's number and its own.
Place = tuple[int, int, torch.Tensor]


def ready_state(
    kind: type[Kind], group: Group, settings: Settings, weights: torch.Tensor, state: State
) -> tuple[State, list[torch.Tensor | None], _tensors.Counters]:
    """`_state.ready`, for a parameter of this group."""
    shape, wanted = _native.Shape(weights.shape, group.get("axes")), kind._buffers(group, tuple(weights.shape))
    return _state.ready(state, wanted, settings.rule, shape, weights, settings.tokens or 1)


#: The numbers in a ledger, by route.
_LEDGER_LENS = {"native": 0, "operators": _native.LEDGER_LEN, "triton": 2 * _native.LEDGER_LEN}


class ParameterStep:
    """Making one checks everything and changes nothing. `states` and `ledgers` are the optimizer's."""

    def __init__(
        self,
        kind: type[Kind],
        group: Group,
        settings: Settings,
        place: Place,
        states: dict[torch.Tensor, State],
        ledgers: dict[torch.Tensor, Ledger],
    ) -> None:
        self.kind, self.group, self.states, self.ledgers = kind, group, states, ledgers
        self.which, self.place, self.parameter = place
        parameter = self.parameter
        assert parameter.grad is not None
        gradient, self.state = _sharding.placed_like(parameter, parameter.grad.detach()), states.get(parameter, {})
        if "axes" in group and parameter.is_complex():
            raise ValueError(f"{kind.__name__} does not take complex parameters")
        weights, self.is_sharded = _tensors.weights_of(parameter, gradient), _sharding.is_sharded(parameter)
        self.route = _routes.route_for(group, weights, kind._HAS_TRITON_KERNELS)
        self.shape = _native.Shape(weights.shape, group.get("axes"))
        if (self.is_sharded or self.route != "native") and settings.rule.packs_state(self.shape):
            cause = "sharded" if self.is_sharded else f"stepped by {self.route} on {weights.device}"
            raise ValueError(f'`state="q8"` is for the CPU\'s own kernels, and this tensor is {cause}')
        self.rows = _sharding.rows_of(weights) if self.is_sharded and kind._STEPS_SHARDS else None
        self._plan(settings, weights, gradient)
        #: Whether a `Batch` is to take this step.
        self.is_batched = False
        #: `None` if they are yet to be measured.
        self.bounds: list[_bounds.Bounds] | None = None
        if weights.numel() < _bounds.LEAST_ELEMENTS:
            self.bounds = [None] * (3 + _native.MOST_SLOTS)
        if self.route == "triton":
            self._choose_kernel(settings.rule)
        ledger = ledgers.get(parameter)
        wanted = _LEDGER_LENS[self.route], weights.device, _tensors.state_dtype(weights)
        # The operators would read the ledger now, and refuse a diverged run only when other weights have moved.
        is_due = self.route == "operators" and self.counted.steps % _native.MOST_SKIPS_IN_A_ROW == 0
        if ledger and (is_due or (len(ledger.numbers), ledger.numbers.device, ledger.numbers.dtype) != wanted):
            self._settle(settings)

    def _settle(self, settings: Settings) -> None:
        _state.settle(self.state, self.ledgers.pop(self.parameter))
        self._plan(settings, *self.tensors[:2])

    def _plan(self, settings: Settings, weights: torch.Tensor, gradient: torch.Tensor) -> None:
        kind, group = self.kind, self.group
        self.new_state, buffers, self.counted = ready_state(kind, group, settings, weights, self.state)
        _tensors.check_apart([_sharding.local(each) for each in (weights, *buffers) if each is not None])
        in_a_row = self.counted.skipped_in_a_row
        if in_a_row >= _native.MOST_SKIPS_IN_A_ROW and not _tensors.is_finite(weights, gradient):
            raise ValueError(f"the run has diverged: {in_a_row} steps in a row met NaN or infinity")
        self.settings = kind._for_parameter(settings, group, self.state, self.counted.steps, weights.shape)
        self.tensors: list[Any] = [weights, gradient, *buffers]
        self.noise = settings.seed, self.place, self.rows.offset if self.rows else 0
        (rule, lr, tokens, _, scale), shape = self.settings, self.shape
        if self.rows:
            rule, shape = rule.for_shard_of(shape), _native.Shape(self.rows.own(weights).shape, group.get("axes"))
        self.job = _native.Job(rule, shape, self.counted, self.noise, lr, tokens or 1, scale)

    def _choose_kernel(self, rule: _native.Rule) -> None:
        """Goes over to the operators if Triton's is not sound."""
        triton = _routes.triton()
        weights, gradient, *buffers = tensors = [_sharding.local(each) for each in self.tensors]
        # Anything else is widened to f32, as is a sparse gradient.
        is_narrow = gradient.dtype == weights.dtype and gradient.layout == torch.strided
        self.variant = triton.variant_of(self.job, weights, weights.dtype if is_narrow else torch.float32, buffers)
        needs_no_other_rank = not self.is_sharded or (
            self.rows and not self.rows.is_empty and self.variant.source and _sharding.has_own_layout(self.parameter)
        )
        self.is_batched = bool(
            needs_no_other_rank
            and type(gradient) is torch.Tensor
            and gradient.dtype == self.variant.gradient_dtype
            and not (gradient.is_neg() or self.parameter.is_complex())
            and all(map(_tensors.is_plain, (weights, gradient)))
            and not _tensors.overlaps(gradient, (weights, *buffers))
        )
        if self.is_batched:
            self.variant = triton.fastest(self.variant, self.job, tensors)
        # The addresses of copies are not known yet.
        variants = [self.variant] if self.is_batched else [self.variant, self.variant._replace(is_aligned=True)]
        if not all(triton.is_sound(variant, rule) for variant in variants):
            self.route, self.is_batched = "operators", False

    def create_state(self) -> None:
        """Gives the parameter the state that the step would start from."""
        self._record(self.counted, _state.tokens_seen_of(self.state))

    def own_ledger(self) -> Ledger:
        """That of the last step, unless the state has been replaced since."""
        ledger, weights = self.ledgers.get(self.parameter), _sharding.local(self.tensors[0])
        if not ledger or ledger.steps != self.counted.steps:
            numbers = weights.new_zeros(_LEDGER_LENS[self.route], dtype=_tensors.state_dtype(weights))
            ledger = self.ledgers[self.parameter] = Ledger(self.counted.steps, numbers, self.counted)
        return ledger

    def target(self, weights: torch.Tensor, buffers: _tensors.Buffers) -> Any:
        whole = self.shape if self.rows else None
        return _routes.triton().Target(self.job, weights, buffers, self.own_ledger().numbers, self.noise, whole)

    def to_measure(self) -> list[torch.Tensor | None]:
        """The tensors whose `bounds` would shorten the step. Only the ledger, if one is yet to be gathered or dense."""
        if self.route != "operators" or self.bounds is not None:
            return []
        gradient, ledger = self.tensors[1], self.own_ledger().numbers
        if (self.is_sharded and not self.rows) or gradient.layout != torch.strided or gradient.dtype not in DTYPES:
            return [ledger]
        return [*(each if each is None else _sharding.local(each) for each in self.tensors), ledger]

    def accept_bounds(self, settings: Settings, bounds: list[_bounds.Bounds]) -> None:
        """Those of `to_measure`. The ledger is emptied, as a resumed run's is, so that both take the same operators."""
        *of_tensors, of_ledger = bounds
        if of_ledger and any(of_ledger):
            self._settle(settings)
            of_ledger = 0.0, 0.0
        if of_tensors:
            self.bounds = [*of_tensors, of_ledger]

    def muon_key(self) -> object:
        """The same for steps that can share Muon's matmuls, and `None` for one that cannot."""
        weights = self.tensors[0]
        if self.route == "operators" and self.job.is_muon and not self.is_sharded and weights.dtype != torch.float64:
            return (self.which, self.shape.sizes, weights.device) if 0 < weights.numel() <= _tensors.PIECE_LEN else None
        return None

    def begin(self, tokens_seen: int) -> tuple[_tensors.Work, Callable[[], None]]:
        """The work to run, and what finishes it. That does nothing if the work has not run, and may be called twice."""
        view: Callable[[Any], Any] = self.rows.own if self.rows else _gathered if self.is_sharded else _itself
        weights, gradient, *buffers = operands = [None if each is None else view(each) for each in self.tensors]
        assert weights is not None and gradient is not None
        work = _tensors.Work(self.job, weights, gradient, buffers, bool(self.group["maximize"]))
        ledger = None if self.route == "native" else self.own_ledger()

        def finish() -> None:
            counters = work.finish()
            if counters is None:
                return
            if self.is_sharded:
                self._scatter(operands)
            if ledger:
                ledger.steps = counters.steps
            self._record(counters, tokens_seen)

        return work, finish

    def take(self, tokens_seen: int) -> None:
        work, finish = self.begin(tokens_seen)
        all_reduce = self.rows.all_reduce if self.rows else None
        if self.route == "native":
            return _whole_or_not_begun(lambda: work.run_in_place(all_reduce), [finish])
        if self.route == "triton":
            triton, (weights, gradient) = _routes.triton(), work.for_kernel(work.gradient)
            variant = triton.fastest(self.variant, self.job, [weights, gradient, *work.buffers])
            launch = triton.Launch(variant, [self.target(weights, work.buffers)], all_reduce)
            run = functools.partial(launch.run_alone, self.job, gradient, negates=False)
        else:
            run = functools.partial(work.run_in_operators, all_reduce, self.own_ledger().numbers, self.bounds)
            if not work.is_in_pieces():
                return _whole_or_not_begun(run, [finish])
        with uninterrupted():
            run()
            return finish()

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


def _whole_or_not_begun(run: Callable[[], None], finishes: Sequence[Callable[[], None]]) -> None:
    """Whichever line a `KeyboardInterrupt` comes on."""
    try:
        run()
        for finish in finishes:
            finish()
    except BaseException:
        for finish in finishes:
            finish()
        raise


#: The weights in one batch of Muon's matmuls, whose temporaries then stay under 100 MB.
_MUON_BATCH_LEN = 3 * _tensors.PIECE_LEN


def _take_muon_together(steps: Sequence[ParameterStep], tokens_seen: int) -> None:
    works, finishes = zip(*(step.begin(tokens_seen) for step in steps), strict=True)
    given = [
        work.for_operators(step.own_ledger().numbers, step.bounds) for work, step in zip(works, steps, strict=True)
    ]
    _whole_or_not_begun(lambda: _tensors.run_muon_together(works, given), finishes)


def takes_of(steps: Sequence[ParameterStep]) -> list[Callable[[int], None]]:
    """What takes these steps, given `tokens_seen`."""
    by_key: dict[object, list[ParameterStep]] = defaultdict(list)
    for step in steps:
        by_key[step.muon_key()].append(step)
    takes: list[Callable[[int], None]] = [step.take for step in by_key.pop(None, [])]
    for alike in by_key.values():
        most = _MUON_BATCH_LEN // alike[0].tensors[0].numel()
        takes += [functools.partial(_take_muon_together, alike[at : at + most]) for at in range(0, len(alike), most)]
    return takes


def _gathered(tensor: Any) -> Any:
    whole = tensor.full_tensor()
    # PyTorch 2.6 gives uneven shards as a view of their padded whole.
    return (whole.wait() if hasattr(whole, "wait") else whole).contiguous()


def _itself(tensor: torch.Tensor) -> torch.Tensor:
    return tensor
