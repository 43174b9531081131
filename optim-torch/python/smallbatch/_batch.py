"""Many parameters in a few Triton launches.

Checking a parameter in full takes longer than a GPU needs to step it. So a batch is kept from step to step, and only
checks that nothing has changed.
"""

import functools
import itertools
from collections import defaultdict
from collections.abc import Callable, Sequence
from operator import attrgetter, is_, or_
from typing import Any

import torch

from . import _native, _routes, _sharding, _state
from ._arguments import Group
from ._interrupts import uninterrupted
from ._rules import Settings
from ._state import Ledger, State
from ._step import ParameterStep, Place
from ._tensors import Counters

#: The keys of a group whose values are taken anew in each step. A change of any other ends the batch.
_FREE_KEYS = frozenset(("params", "param_names", "lr", "weight_decay", "tokens_per_step", "betas", "momentum"))


def _signature(group: Group) -> list[tuple[str, Any]]:
    return [(key, value) for key, value in group.items() if key not in _FREE_KEYS and not torch.is_tensor(value)]


_GRADIENT, _FORM, _VERSION = attrgetter("grad"), attrgetter("dtype", "layout", "shape"), attrgetter("_version")


def _values(states: list[State]) -> list[Any]:
    return list(itertools.chain.from_iterable(map(dict.values, states)))


class _Cohort:
    """The parameters of one launch that share a group and their counters, and so their scalars.

    It holds what they were when they were checked, as lists that `map` compares without a loop in Python.
    """

    def __init__(self, steps: list[ParameterStep], members: list[_native.Member]) -> None:
        for step in steps:
            step.create_state()
        first, self.members = steps[0], members
        self.which, self.kind, self.counted, self.shape = first.which, first.kind, first.counted, first.job.shape
        #: The step that was checked, until it is taken.
        self.first_job: _native.Job | None = first.job
        self.formula = _native.table_rows(first.job, members[:1], [0], False)[1]
        self.parameters, self.states = [step.parameter for step in steps], [step.state for step in steps]
        self.ledgers, self.steps = [step.own_ledger() for step in steps], [state["step"] for state in self.states]
        self.sharded = [step.parameter for step in steps if step.is_sharded]
        weights = list(map(_sharding.local, self.parameters))
        self.forms = [(first.variant.gradient_dtype, torch.strided, each.shape) for each in weights]
        self.alignment = 15 if first.variant.is_aligned else 0
        buffers = (each for state in self.states for key, each in state.items() if key != "step")
        self.buffers = list(map(_sharding.local, filter(torch.is_tensor, buffers)))
        self.addresses = list(map(torch.Tensor.data_ptr, weights + self.buffers))
        self.values, self.versions = _values(self.states), list(map(_VERSION, self.steps))

    def gradients(self, states: dict[torch.Tensor, State]) -> list[int] | None:
        """Their addresses, unless anything is not as it was."""
        weights, gradients = self.parameters, list(map(_GRADIENT, self.parameters))
        if self.sharded:
            if not all(map(_sharding.has_own_layout, self.sharded)):
                return None
            weights, gradients = list(map(_sharding.local, weights)), list(map(_sharding.local, gradients))
        values = _values(self.states)
        if (
            not all(map(is_, map(states.get, self.parameters), self.states))
            or len(values) != len(self.values)
            or not all(map(is_, values, self.values))
            or list(map(_VERSION, self.steps)) != self.versions
            or set(map(type, gradients)) != {torch.Tensor}
            or list(map(_FORM, gradients)) != self.forms
            or not all(map(torch.Tensor.is_contiguous, gradients + weights))
            or any(map(torch.Tensor.is_neg, gradients))
            or list(map(torch.Tensor.data_ptr, weights + self.buffers)) != self.addresses
        ):
            return None
        addresses = list(map(torch.Tensor.data_ptr, gradients))
        return addresses if all(addresses) and not functools.reduce(or_, addresses) & self.alignment else None

    def job(self, group: Group, settings: Settings) -> _native.Job:
        if self.first_job:
            return self.first_job
        rule, lr, tokens, _, scale = self.kind._for_parameter(
            settings, group, self.states[0], self.counted.steps, self.parameters[0].shape
        )
        return _native.Job(rule, self.shape, self.counted, (None, 0, 0), lr, tokens or 1, scale)

    def record(self, job: _native.Job, tokens_seen: int) -> None:
        assert job.counted is not None
        self.counted, self.first_job = Counters(*job.counted), None
        filled = _state.packed(self.counted, tokens_seen)
        # A plain 1 would be made a tensor again for each of them.
        torch._foreach_add_(self.steps, torch.ones_like(self.steps[0]), alpha=1)
        torch.autograd.graph.increment_version(self.parameters)
        for state, ledger in zip(self.states, self.ledgers, strict=True):
            state["filled"], ledger.steps = filled, self.counted.steps
        self.values, self.versions = _values(self.states), [version + 1 for version in self.versions]


def _target(step: ParameterStep) -> Any:
    weights, _, *buffers = map(_sharding.local, step.tensors)
    return step.target(weights, buffers)


class Batch:
    """Of steps that are `is_batched`. Making one gives each parameter its state."""

    def __init__(self, steps: Sequence[ParameterStep], groups: list[Group]) -> None:
        self.places = {id(step.parameter): (step.which, step.place) for step in steps}
        self.signatures = {step.which: _signature(groups[step.which]) for step in steps}
        by_variant: dict[Any, dict[Any, list[ParameterStep]]] = defaultdict(lambda: defaultdict(list))
        for step in steps:
            by_variant[step.variant][step.which, repr(step.counted), bool(step.state)].append(step)
        self.launches: list[tuple[Any, list[_Cohort]]] = []
        for variant, cohorts in by_variant.items():
            launch = _routes.triton().Launch(variant, [_target(step) for each in cohorts.values() for step in each])
            members = iter(launch.members)
            self.launches.append((launch, [_Cohort(each, [next(members) for _ in each]) for each in cohorts.values()]))

    def others(self, places: list[Place]) -> list[Place] | None:
        """The places that this batch does not cover, unless it covers any more than these."""
        others = [place for place in places if self.places.get(id(place[2])) != place[:2]]
        return others if len(others) + len(self.places) == len(places) else None

    def planned(
        self, groups: list[Group], settings: list[Settings], states: dict[torch.Tensor, State]
    ) -> Callable[[int], None] | None:
        """A later step, which takes `tokens_seen`. `None` if the parameters have to be checked again."""
        if any(_signature(groups[which]) != signature for which, signature in self.signatures.items()):
            return None
        plans = []
        for launch, cohorts in self.launches:
            jobs, table = [], []
            for cohort in cohorts:
                group, own = groups[cohort.which], settings[cohort.which]
                if not own.tokens or (gradients := cohort.gradients(states)) is None:
                    return None
                try:
                    jobs.append(cohort.job(group, own))
                    rows, formula = _native.table_rows(jobs[-1], cohort.members, gradients, bool(group["maximize"]))
                except ValueError:
                    # A momentum has come or gone.
                    return None
                if formula != cohort.formula:
                    return None
                table.append(rows)
            plans.append((launch, cohorts, jobs, b"".join(table)))

        def take(tokens_seen: int) -> None:
            with uninterrupted():
                for launch, cohorts, jobs, rows in plans:
                    launch.run(rows)
                    for cohort, job in zip(cohorts, jobs, strict=True):
                        cohort.record(job, tokens_seen)

        return take


class SkipWatch:
    """Finds out that a run under Triton is diverging, without waiting for the device."""

    _EVERY = _native.MOST_SKIPS_IN_A_ROW // 2
    #: The place of the count of skips in a row, in each page of a ledger.
    _IN_A_ROW = slice(5, None, _native.LEDGER_LEN)

    def __init__(self) -> None:
        self._steps = 0
        self._arriving: list[torch.Tensor] = []

    def has_seen_divergence(self, ledgers: dict[torch.Tensor, Ledger]) -> bool:
        """Call it once for each step. A count that has yet to arrive from its device reads as 0."""
        if any(most.item() >= _native.MOST_SKIPS_IN_A_ROW - 1 for most in self._arriving):
            self._arriving = []
            return True
        self._steps += 1
        if self._steps % self._EVERY == 0:
            by_device = defaultdict(list)
            for ledger in ledgers.values():
                if len(ledger.numbers) > _native.LEDGER_LEN:
                    by_device[ledger.numbers.device].append(ledger.numbers)
            self._arriving = [
                torch.zeros((), dtype=torch.float32, device="cpu", pin_memory=device.type != "cpu").copy_(
                    torch.cat(each)[self._IN_A_ROW].max(), non_blocking=True
                )
                for device, each in by_device.items()
            ]
        return False
