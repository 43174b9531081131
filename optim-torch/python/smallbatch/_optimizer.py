"""What the optimizers share."""

import copy
from collections import defaultdict
from collections.abc import Callable, Iterator
from typing import Any, ClassVar, Literal, NamedTuple, TypedDict, overload

import torch
from torch.optim.optimizer import ParamsT
from torch.utils.hooks import RemovableHandle

from . import _native, _state, _tensors
from ._arguments import Group, number, one_of, whole
from ._state import Buffers, Ledger, Shielded, State

#: Of what `state_dict` returns. Each group carries it, since some tools keep nothing else.
FORMAT_KEY, FORMAT = "smallbatch_format", 2


class Options(TypedDict, total=False):
    """The keyword arguments that `Optimizer` describes."""

    maximize: bool
    stochastic_rounding: bool
    seed: int
    state: Literal["wide", "q8"]
    force_operators: bool
    foreach: bool | None
    fused: bool | None
    capturable: bool
    differentiable: bool


OPTIONS = Options(
    maximize=False,
    stochastic_rounding=True,
    seed=0,
    state="wide",
    force_operators=False,
    foreach=None,
    fused=None,
    capturable=False,
    differentiable=False,
)


class Settings(NamedTuple):
    """A group's values for one step, checked."""

    rule: _native.Rule
    lr: float
    #: `None` if there is a half-life, and no count to decay it by.
    tokens: int | None
    seed: int | None
    gradient_scale: float = 1.0


class Fused:
    """What `Optimizer.fuse_into_backward` returns. It is also a context manager."""

    def __init__(self) -> None:
        self.hooks: list[RemovableHandle] = []
        self.is_active = True

    def remove(self) -> None:
        """Goes back to stepping in `step`."""
        while self.hooks:
            self.hooks.pop().remove()
        self.is_active = False

    def __enter__(self) -> "Fused":
        return self

    def __exit__(self, *_: object) -> None:
        self.remove()


class Optimizer(torch.optim.Optimizer):
    """The base of smallbatch's optimizers. An argument with PyTorch's name has PyTorch's meaning.

    Each also takes these, for all parameters or in a group:

    - `tokens_per_step`: the tokens behind each gradient, by which half-lives decay. Count examples if there are none.
    - `stochastic_rounding` (True): whether bf16 and f16 weights are rounded so that no update is lost on average.
    - `seed` (0): of the rounding noise, which otherwise depends only on a parameter's place and its step. So
      replicas stay identical, and PyTorch's generator is not touched.
    - `state` ("wide"): "q8" keeps each average in a little over one byte a weight. It needs CPU tensors.
    - `force_operators` (False): steps CPU tensors in PyTorch's operators, as those on other devices are.

    `foreach` and `fused` are accepted, and change nothing. `capturable` and `differentiable` must be False.

    State is f32, or f64 beside f64 weights. A weight that is listed twice takes one step. A sparse gradient gives the
    step of its dense form. A step that raises `ValueError` has changed nothing.

    NaN and infinity never reach a weight or the state: that element is skipped, or under Adafactor and Muon that
    tensor. See `skipped_steps`.
    """

    #: A key that only the groups of this kind of optimizer have, here and in PyTorch.
    _MARK: ClassVar[str]
    _fused: Fused | None = None

    def __init__(self, params: ParamsT, defaults: Group, options: Options) -> None:
        if unknown := options.keys() - OPTIONS.keys():
            raise ValueError(f"{type(self).__name__} has no argument `{min(unknown)}`")
        defaults = {**defaults, **OPTIONS, **options, FORMAT_KEY: FORMAT}
        self._settings(defaults)
        self._ledgers: dict[torch.Tensor, Ledger] = {}
        super().__init__(params, defaults)

    def _rule(self, group: Group) -> _native.Rule:
        raise NotImplementedError

    def _buffers(self, group: Group, sizes: tuple[int, ...]) -> Buffers:
        raise NotImplementedError

    def _fill_decays(self, group: Group) -> None:
        """Completes a group that gives a rate or a half-life of its own."""
        raise NotImplementedError

    def _rescale_decays(self, group: Group, old: int, new: int) -> None:
        """Gives a group its decays at the batch size `new`."""
        raise NotImplementedError

    def _check_parameter(self, group: Group, parameter: torch.Tensor) -> None:
        """Refuses a parameter as it is added."""

    def _has_half_life(self, group: Group) -> bool:
        return group["half_life"] is not None

    def _for_parameter(self, settings: Settings, group: Group, state: State, steps: int) -> Settings:
        return settings

    def _shape(self, group: Group, parameter: torch.Tensor, weights: torch.Tensor) -> _native.Shape:
        if "axes" in group and parameter.is_complex():
            raise ValueError(f"{type(self).__name__} does not take complex parameters")
        return _native.Shape(weights.shape, group.get("axes"))

    def _settings(self, group: Group, tokens: int | None = None) -> Settings:
        one_of(group, "capturable", False)
        one_of(group, "differentiable", False)
        rule = self._rule(group)
        if one_of(group, "state", "wide", "q8") == "q8":
            rule = rule.with_packed_state()
        if tokens is None and group["tokens_per_step"] is not None:
            tokens = whole("tokens_per_step", group["tokens_per_step"])
        if tokens is None and not self._has_half_life(group):
            tokens = 1
        seed = whole("seed", group["seed"], least=0)
        return Settings(rule, number("lr", group["lr"]), tokens, seed if group["stochastic_rounding"] else None)

    def _places(self) -> Iterator[tuple[int, int, torch.Tensor]]:
        """Each parameter once, after its group's number and its own."""
        seen: set[int] = set()
        for which, group in enumerate(self.param_groups):
            for parameter in group["params"]:
                if id(parameter) not in seen:
                    yield which, len(seen), parameter
                    seen.add(id(parameter))

    def _prepare(self, group: Group, settings: Settings, place: int, parameter: torch.Tensor) -> Callable[[], None]:
        """Checks all that can be refused, and returns the parameter's step."""
        if settings.tokens is None:
            raise ValueError("a half-life needs a count of tokens: pass `tokens_per_step=n`, or call `step(tokens=n)`")
        assert parameter.grad is not None
        try:
            gradient, state = parameter.grad.detach(), self.state.get(parameter, {})
            weights = _tensors.weights_of(parameter, gradient)
            shape, wanted = self._shape(group, parameter, weights), self._buffers(group, tuple(weights.shape))
            is_in_place = weights.is_cpu and not group["force_operators"]
            if not is_in_place and settings.rule.packs_state(shape):
                raise ValueError(
                    f'`state="q8"` is for tensors that are stepped in place on the CPU, not on {weights.device}'
                )
            ledger = self._ledgers.get(parameter)
            if ledger and (
                is_in_place
                or (ledger.numbers.device, ledger.numbers.dtype) != (weights.device, _tensors.state_dtype(weights))
            ):
                _state.settle(state, self._ledgers.pop(parameter))
                ledger = None
            new, buffers, counted = _state.ready(state, wanted, settings.rule, shape, weights, settings.tokens)
            if counted.skipped_in_a_row >= _native.MOST_SKIPS_IN_A_ROW and not _tensors.is_finite(weights, gradient):
                raise ValueError(f"the run has diverged: {counted.skipped_in_a_row} steps in a row met NaN or infinity")
            rule, lr, _, seed, scale = self._for_parameter(settings, group, state, counted.steps)
            job = _native.Job(rule, shape, counted, None if seed is None else (seed, place), lr, settings.tokens, scale)
        except ValueError as error:
            raise ValueError(f"{_name(group, place, parameter)}: {error}") from None

        def step() -> None:
            operands = job, weights, gradient, buffers, bool(group["maximize"])
            if is_in_place:
                counters = _tensors.step_in_place(*operands)
            else:
                if ledger and ledger.steps == counted.steps:
                    numbers = ledger.numbers
                else:
                    numbers = weights.new_zeros(_native.LEDGER_LEN, dtype=_tensors.state_dtype(weights))
                counters = _tensors.step_in_operators(*operands, numbers)
                self._ledgers[parameter] = Ledger(counters.steps, numbers)
            _state.record(new, counters)
            state.clear()
            state.update(new)
            self.state[parameter] = state

        return step

    @overload
    def step(self, closure: None = None, *, tokens: int | None = None) -> None: ...

    @overload
    def step(self, closure: Callable[[], float], *, tokens: int | None = None) -> float: ...

    def step(self, closure: Callable[[], float] | None = None, *, tokens: int | None = None) -> float | None:
        """Steps each parameter that has a gradient. `tokens` replaces `tokens_per_step` for this step."""
        if tokens is not None:
            tokens = whole("tokens", tokens)
            if self._fused and self._fused.is_active:
                raise ValueError("a fused step is over by now: set the groups' `tokens_per_step` before `backward`")
        with torch.enable_grad():
            loss = None if closure is None else closure()
        with torch.no_grad():
            settings = [self._settings(group, tokens) for group in self.param_groups]
            steps = [
                self._prepare(self.param_groups[which], settings[which], place, parameter)
                for which, place, parameter in self._places()
                if parameter.grad is not None
            ]
            for step in steps:
                step()
        return loss

    def add_param_group(self, param_group: Group) -> None:
        """As in PyTorch. A parameter that joins late has its own bias correction."""
        if isinstance(param_group, dict):
            self._fill_decays(param_group)
            self._settings({**self.defaults, **param_group})
        super().add_param_group(param_group)
        try:
            for parameter in param_group["params"]:
                self._check_parameter(param_group, parameter)
        except ValueError:
            self.param_groups.pop()
            raise
        if self._fused and self._fused.is_active:
            self._hook(self._fused, len(self.param_groups) - 1)

    def fuse_into_backward(self) -> Fused:
        """From now on, `backward` steps each parameter as soon as its gradient is whole, and frees the gradient.

        Each `backward` is then one step, and no gradient is left to clip, accumulate or unscale. `step` may still
        be called for a scheduler's sake, and takes the parameters that were frozen at this call.
        """
        if self._fused and self._fused.is_active:
            return self._fused
        ranks = torch.distributed
        if ranks.is_available() and ranks.is_initialized() and ranks.get_world_size() > 1:
            raise ValueError("a fused step would come before the ranks have summed their gradients")
        self._fused = Fused()
        for which in range(len(self.param_groups)):
            self._hook(self._fused, which)
        return self._fused

    def _hook(self, fused: Fused, only: int) -> None:
        for which, place, parameter in self._places():

            def step(parameter: torch.Tensor, place: int = place) -> None:
                # Looked up now, since loading replaces the groups.
                group = self.param_groups[only]
                if parameter.grad is not None:
                    with torch.no_grad():
                        self._prepare(group, self._settings(group), place, parameter)()
                    parameter.grad = None

            if which == only and parameter.requires_grad:
                fused.hooks.append(parameter.register_post_accumulate_grad_hook(step))

    def rescale(self, batch_size: int, new_batch_size: int) -> None:
        """Moves every group from the batch size that it was tuned for to another, by the paper's rules.

        The second moment keeps its half-life, as far as beta2 ≥ beta1², and the first its rate. `lr` follows the batch
        size to the power 0.158.
        Weight decay is dropped at batch size 1, and otherwise shrinks the weights as much for each token.
        Call this before making a scheduler, which keeps its own copy of `lr`.
        """
        old, new = whole("batch_size", batch_size), whole("new_batch_size", new_batch_size)
        groups = [dict(group) for group in (self.defaults, *self.param_groups)]
        for group in groups:
            _, growth, weight_decay = self._settings(group).rule.rescaled(old, new)
            group.update({key: group[key] * growth for key in ("lr", "initial_lr") if key in group})
            self._rescale_decays(group, old, new)
            group["weight_decay"] = weight_decay
            if group["tokens_per_step"] is not None:
                group["tokens_per_step"] = max(1, round(int(group["tokens_per_step"]) * new / old))
        for group, changed in zip((self.defaults, *self.param_groups), groups, strict=True):
            group.update(changed)

    def _settle(self) -> None:
        while self._ledgers:
            parameter, ledger = self._ledgers.popitem()
            _state.settle(self.state.get(parameter, {}), ledger)

    def skipped_steps(self) -> int:
        """The most steps in which one parameter has skipped NaN or infinity. This waits for the device.

        After 100 such steps in a row, the next raises `ValueError`. Off the CPU that may come 100 steps later.
        """
        self._settle()
        return max((_state.counters_of(state, []).skipped for state in self.state.values()), default=0)

    def state_dict(self) -> dict[str, Any]:
        """As in PyTorch."""
        self._settle()
        return super().state_dict()

    def __getstate__(self) -> dict[str, Any]:
        self._settle()
        return super().__getstate__()

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """As in PyTorch, but f32 state stays f32. It also takes the state of PyTorch's optimizer of this name."""

        def shield(_: torch.optim.Optimizer, saved: dict[str, Any]) -> dict[str, Any]:
            if not isinstance(saved.get("state"), dict) or "param_groups" not in saved:
                raise ValueError("this is no optimizer's `state_dict`: it lacks `state` or `param_groups`")
            if not all(isinstance(state, dict) for state in saved["state"].values()):
                raise ValueError("a parameter's state is not a dict")
            return {**saved, "state": {key: Shielded(state) for key, state in saved["state"].items()}}

        with self.register_load_state_dict_pre_hook(shield):
            super().load_state_dict(state_dict)

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "defaults" not in state:
            state = self._loaded(state["state"], state["param_groups"])
        super().__setstate__(state)
        self._ledgers = {}

    def _loaded(self, shielded: dict[Any, Shielded], groups: list[Group]) -> dict[str, Any]:
        """Checks all of a saved state before any of it is taken."""
        states: dict[Any, State] = defaultdict(dict, {key: copy.deepcopy(each.state) for key, each in shielded.items()})
        for group, present in zip(groups, self.param_groups, strict=True):
            if group.get(FORMAT_KEY, FORMAT) not in (1, FORMAT):
                raise ValueError(f"the state has format {group[FORMAT_KEY]!r}, which needs a newer smallbatch")
            group[FORMAT_KEY] = FORMAT
            if self._MARK not in group:
                raise ValueError(f"the state is not {type(self).__name__}'s: its groups have no `{self._MARK}`")
            self._fill_decays(group)
            # PyTorch's own groups lack our keys.
            group.update({key: value for key, value in present.items() if key in self.defaults and key not in group})
            rule, _, tokens, *_ = self._settings(group)
            for parameter in filter(states.get, group["params"]):
                weights = _tensors.as_real(parameter.detach())
                shape, wanted = self._shape(group, parameter, weights), self._buffers(group, tuple(weights.shape))
                states[parameter], buffers, counted = _state.ready(
                    states[parameter], wanted, rule, shape, weights, tokens or 1
                )
                for buffer, values in zip(wanted, buffers, strict=False):
                    if buffer and values is not None and not values.is_meta and not values.isfinite().all():
                        raise ValueError(f"the state's `{buffer.name}` holds NaN or infinity")
                _state.record(states[parameter], counted)
        return {"state": states, "param_groups": groups}


def _name(group: Group, place: int, parameter: torch.Tensor) -> str:
    names = (
        name for name, other in zip(group.get("param_names", ()), group["params"], strict=False) if other is parameter
    )
    return f"parameter {next(names, place)} of shape {tuple(parameter.shape)}"
