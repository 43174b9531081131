"""What the optimizers share."""

import copy
from collections import defaultdict
from collections.abc import Callable, Iterator
from typing import Any, Literal, TypedDict, overload

import torch
from torch._compile import _disable_dynamo
from torch.optim.optimizer import ParamsT

from . import _bounds, _conflicts, _fusing, _sharding, _state
from ._arguments import Group, whole
from ._batch import Batch, SkipWatch
from ._fusing import Fused, Fusion
from ._loading import FORMAT, FORMAT_KEY, load_group
from ._rules import Kind, Settings
from ._state import Ledger, Shielded, State
from ._step import ParameterStep, Place, takes_of
from ._tokens import tokens_in


class Options(TypedDict, total=False):
    """The keyword arguments that `Optimizer` describes."""

    maximize: bool
    decay_form: Literal["decoupled", "coupled", "cautious"]
    stochastic_rounding: bool
    seed: int
    state: Literal["wide", "q8"]
    implementation: Literal["auto", "native", "triton", "operators"]
    foreach: bool | None
    fused: bool | None
    capturable: bool
    differentiable: bool


OPTIONS = Options(
    maximize=False,
    stochastic_rounding=True,
    seed=0,
    state="wide",
    foreach=None,
    fused=None,
    capturable=False,
    differentiable=False,
)


#: The keys that only some rules have. In another rule's group they would do nothing.
_KEYS_OF_RULES = frozenset(
    ("betas", "half_lives", "half_life", "momentum", "dampening", "nesterov", "eps", "amsgrad", "axes")
    + ("decoupled_weight_decay", "beta2_decay", "d", "min_dim_to_factor", "scale_by_weights")
    + ("ns_steps", "ns_coefficients", "adjust_lr_fn")
)


class Optimizer(torch.optim.Optimizer, Kind):
    """The base of smallbatch's optimizers. An argument with PyTorch's name has PyTorch's meaning.

    Each also takes these, for all parameters or in a group:

    - `tokens_per_step`: the tokens behind each gradient, on all ranks together, by which half-lives decay. Count
      examples if there are none. For batches of uneven length, see `count_tokens`.
    - `decay_form`: "decoupled" as in AdamW, "coupled" as in SGD, or "cautious", which is decoupled but never against
      the step. The default is that of PyTorch's optimizer.
    - `stochastic_rounding` (True): whether bf16 and f16 weights are rounded so that no update is lost on average.
    - `seed` (0): of the rounding noise, which otherwise depends only on a parameter's place and its step. So
      replicas stay identical, and PyTorch's generator is not touched.
    - `state` ("wide"): "q8" keeps each average in a little over one byte a weight. It needs CPU tensors.
    - `implementation` ("auto"): "native" for optim-core's kernels on the CPU, "triton" for fused kernels on a GPU, or
      "operators" for PyTorch's own on any device. "auto" takes the first that fits. Muon has no Triton kernel.

    `foreach` and `fused` are accepted, and change nothing. `capturable` and `differentiable` must be False.

    State is f32, or f64 beside f64 weights. A weight that is listed twice takes one step. A sparse gradient gives the
    step of its dense form. A step that raises `ValueError` has changed nothing.

    NaN and infinity never reach a weight or the state: that element is skipped, or under Adafactor and Muon that
    tensor. See `skipped_steps`.
    """

    #: The tokens of all steps so far, on all ranks. It is saved with the state.
    tokens_seen: int
    #: The ranks whose tokens are summed, by default all. Under tensor parallelism, set it to the data-parallel group.
    process_group: "torch.distributed.ProcessGroup | None" = None
    _fusion: Fusion | None = None
    #: Whether the groups' `initial_lr` came from a file, and not from a scheduler that is running.
    _has_loaded_schedule = False

    def __init__(self, params: ParamsT, defaults: Group, options: Options) -> None:
        if unknown := options.keys() - Options.__annotations__.keys():
            raise ValueError(f"{type(self).__name__} has no argument `{min(unknown)}`")
        defaults = {**defaults, **OPTIONS, **options, FORMAT_KEY: FORMAT}
        self._check_group(defaults, defaults)
        self._start(params, defaults)

    def _start(self, params: ParamsT, defaults: Group) -> None:
        self.tokens_seen = 0
        self._forget_steps()
        super().__init__(params, defaults)

    def _forget_steps(self) -> None:
        self._counts: list[int | torch.Tensor] = []
        self._ledgers: dict[torch.Tensor, Ledger] = {}
        #: That of a whole step under `None`, and that of a fused one under its parameter's place.
        self._batches: dict[int | None, Batch] = {}
        self._skip_watch = SkipWatch()

    def _kind(self, group: Group) -> type[Kind]:
        return type(self)

    def _defaults_for(self, group: Group) -> Group:
        return self.defaults

    def _check_group(self, group: Group, given: Group) -> None:
        kind = self._kind(group)
        kind._settings(group)
        if given.get("tokens_per_step") is not None:
            whole("tokens_per_step", given["tokens_per_step"])
            if kind._HALF_LIFE_ARGUMENT and not kind._has_half_life(group):
                raise ValueError(
                    f"`tokens_per_step` does nothing beside a fixed `{kind._MARK}`: "
                    f"leave out either, or pass `{kind._HALF_LIFE_ARGUMENT}` for a half-life of n tokens"
                )

    def _refuse_foreign_keys(self, group: Group, keys: frozenset[str]) -> None:
        if foreign := (group.keys() & keys) - self._defaults_for(group).keys():
            kind = self._kind(group)
            advice = f": pass `{kind._HALF_LIFE_ARGUMENT}`" if kind._HALF_LIFE_ARGUMENT else ""
            key = min(foreign)
            raise ValueError(f"a group of {kind.__name__} has no `{key}`{advice if key.startswith('half_') else ''}")

    def _all_settings(self, tokens: int | None) -> list[Settings]:
        for group in self.param_groups:
            self._refuse_foreign_keys(group, frozenset(("half_life", "half_lives")))
        # PyTorch's own check of this also asks for `capturable=True`, which is not to be had here.
        if any(each.is_available() and _is_capturing(each) for each in (torch.cuda, torch.xpu)):
            raise RuntimeError("a CUDA graph would replay one step's bias correction and noise: step outside of it")
        return [self._kind(group)._settings(group, tokens) for group in self.param_groups]

    def _places(self) -> Iterator[Place]:
        """Each parameter once."""
        seen: set[int] = set()
        for which, group in enumerate(self.param_groups):
            for parameter in group["params"]:
                if (key := id(parameter)) not in seen:
                    yield which, len(seen), parameter
                    seen.add(key)

    def _prepare(self, settings: list[Settings], place: Place) -> ParameterStep:
        group = self.param_groups[place[0]]
        try:
            return ParameterStep(self._kind(group), group, settings[place[0]], place, self.state, self._ledgers)
        except ValueError as error:
            raise self._refusal(place, error) from None

    def _refusal(self, place: Place, error: ValueError) -> ValueError:
        return ValueError(f"{_name(self.param_groups[place[0]], *place[1:])}: {error}")

    def _takes(self, settings: list[Settings], steps: list[ParameterStep]) -> list[Callable[[int], None]]:
        """`takes_of`, after the one wait for the bounds of all their tensors."""
        for step, bounds in zip(steps, _bounds.measure([step.to_measure() for step in steps]), strict=True):
            try:
                if bounds:
                    step.accept_bounds(settings[step.which], bounds)
            except ValueError as error:
                raise self._refusal((step.which, step.place, step.parameter), error) from None
        return takes_of(steps)

    def _checked_steps(
        self, key: int | None, settings: list[Settings], places: list[Place]
    ) -> list[Callable[[int], None]]:
        """What is left to do, of which nothing will be refused. Each call takes `tokens_seen`."""
        batch = self._batches.get(key)
        others = batch.others(places) if batch else None
        if batch and others is not None and (take := batch.planned(self.param_groups, settings, self.state)):
            steps = [self._prepare(settings, place) for place in others]
            if not any(step.is_batched for step in steps):
                return [take, *self._takes(settings, steps)]
        steps = [self._prepare(settings, place) for place in places]
        takes = self._takes(settings, [step for step in steps if not step.is_batched])
        if batched := [step for step in steps if step.is_batched]:
            batch = self._batches[key] = Batch(batched, self.param_groups)
            take = batch.planned(self.param_groups, settings, self.state)
            assert take is not None
            takes.append(take)
        elif places:
            self._batches.pop(key, None)
        return takes

    def count_tokens(self, batch: Any) -> None:
        """Counts a batch towards the next step, in place of `tokens_per_step`. Call it before `backward`.

        A step's tokens are summed over its batches, and over the ranks. A step of no tokens moves nothing.

        - A dict with `input_ids` has the tokens of its `attention_mask`, or without one all of them.
        - Of any other dict, or a tuple, the first tensor counts: each element if they are ids, and otherwise each row.
        - A number is the count itself.
        """
        self._counts.append(tokens_in(batch))

    def _tokens(self, given: int | None) -> int | None:
        """The step's tokens on all ranks, unless they are left to `tokens_per_step`."""
        if given is not None and self._counts:
            raise ValueError("this step's tokens have been counted by `count_tokens`: leave out `tokens`")
        if given is None and not self._counts:
            return None
        return sum(_sharding.of_all_ranks(sum(map(int, self._counts), given or 0), self.process_group))

    def _count_step(self, tokens: int | None) -> None:
        self._counts = []
        self.tokens_seen += (
            max(int(group["tokens_per_step"] or 0) for group in self.param_groups) if tokens is None else tokens
        )

    @overload
    def step(self, closure: None = None, *, tokens: int | None = None) -> None: ...

    @overload
    def step(self, closure: Callable[[], float], *, tokens: int | None = None) -> float: ...

    # `torch.compile` has nothing to fuse here, and takes the step for one opaque call.
    @_disable_dynamo
    def step(self, closure: Callable[[], float] | None = None, *, tokens: int | None = None) -> float | None:
        """Steps each parameter that has a gradient. `tokens` are this rank's, as if given to `count_tokens`."""
        if tokens is not None:
            tokens = whole("tokens", tokens, least=0)
            self._check_use_for_tokens()
        with torch.enable_grad():
            loss = None if closure is None else closure()
        with torch.no_grad():
            places = self._places_to_step()
            if self._is_probe(places):
                settings = self._all_settings(None)
                for fresh in [self._prepare(settings, place) for place in places]:
                    fresh.create_state()
                return loss
            tokens = self._tokens(tokens)
            settings = self._all_settings(tokens)
            _require_tokens([settings[which] for which, _, _ in places])
            self._watch_skips()
            steps = self._checked_steps(None, settings, [place for place in places if settings[place[0]].tokens])
            if steps or tokens is not None:
                self._count_step(tokens)
            # Each is dropped as it is done, with any copy that it has made.
            steps.reverse()
            while steps:
                steps.pop()(self.tokens_seen)
        return loss

    def _check_use_for_tokens(self) -> None:
        if self._fusion and self._fusion.is_active:
            raise ValueError("a fused step is over by now: call `count_tokens(n)` before `backward`")
        kinds = [self._kind(group) for group in self.param_groups]
        argument = next((kind._HALF_LIFE_ARGUMENT for kind in kinds if kind._HALF_LIFE_ARGUMENT), None)
        if argument and not any(map(lambda kind, group: kind._has_half_life(group), kinds, self.param_groups)):
            raise ValueError(f"`tokens` does nothing without a half-life: make the optimizer with `{argument}`")

    def _places_to_step(self) -> list[Place]:
        fusion = self._fusion if self._fusion and self._fusion.is_active else None
        # DDP over one rank gives zeros in place of the gradients that a fused step has taken.
        done = fusion.stepped if fusion and _sharding.world_size() else set()
        places = []
        for which, place, parameter in self._places():
            if not fusion and _fusing.owner_of(parameter):
                raise ValueError(
                    f"{_name(self.param_groups[which], place, parameter)} is stepped in `backward` by another "
                    "optimizer: delete that one, or fuse this one"
                )
            if parameter.grad is not None and not (done and id(parameter) in done):
                places.append((which, place, parameter))
        return places

    def _is_probe(self, places: list[Place]) -> bool:
        """torch.distributed.checkpoint makes the state by a step on zeros at `lr=0`, which is not to be counted."""
        if self.state or self._counts or not places or any(group["lr"] != 0 for group in self.param_groups):
            return False
        gradients = [_sharding.local(parameter.grad) for _, _, parameter in places]
        return all(each.layout == torch.strided and (each.is_meta or not each.any()) for each in gradients)

    def add_param_group(self, param_group: Group) -> None:
        """As in PyTorch. A parameter that joins late has its own bias correction."""
        if isinstance(param_group, dict):
            self._refuse_foreign_keys(param_group, _KEYS_OF_RULES)
            defaults = self._defaults_for(param_group)
            self._kind(param_group)._fill_decays(param_group, defaults)
            # A group that PyTorch has completed before, as when it moves from another optimizer, gives nothing itself.
            self._check_group({**defaults, **param_group}, {} if FORMAT_KEY in param_group else param_group)
            param_group.update({**defaults, **param_group})
        super().add_param_group(param_group)
        try:
            for parameter in param_group["params"]:
                self._kind(param_group)._check_parameter(param_group, parameter)
        except ValueError:
            self.param_groups.pop()
            raise
        if self._fusion and self._fusion.is_active:
            self._fusion.claim(param_group["params"])

    def fuse_into_backward(self) -> Fused:
        """From now on, `backward` steps each parameter as soon as its gradient is whole, and frees the gradient.

        Each `backward` is then one step, and `step` may still be called for a scheduler's sake. No gradient is left
        to clip, accumulate or unscale, so `backward` raises `ValueError` before any weight moves under DDP, under a
        `GradScaler`, and under a trainer that clips or accumulates.

        It ends when the optimizer is deleted, or when another one is fused to the same parameters.
        """
        parameters = [parameter for _, _, parameter in self._places()]
        _conflicts.refuse_ranks(parameters)
        _conflicts.watch_loss_scaling()
        if not (self._fusion and self._fusion.is_active):
            self._fusion = Fusion(self._begin_fused_step)
        self._fusion.claim(parameters)
        return Fused(self, self._fusion)

    def _begin_fused_step(self) -> _fusing.Stepper:
        places = {id(place[2]): place for place in self._places()}
        _conflicts.refuse_backward(parameter for _, _, parameter in places.values())
        tokens = self._tokens(None)
        settings = self._all_settings(tokens)
        _require_tokens(settings)
        self._watch_skips()
        self._count_step(tokens)

        def step(parameter: torch.Tensor) -> None:
            # A parameter may have been taken out of its group by hand.
            if (place := places.get(id(parameter))) and settings[place[0]].tokens:
                with torch.no_grad():
                    for take in self._checked_steps(place[1], settings, [place]):
                        take(self.tokens_seen)

        return step

    def rescale(self, batch_size: int, new_batch_size: int) -> None:
        """Moves every group from the batch size that it was tuned for to another, by the paper's rules.

        The second moment keeps its half-life, as far as beta2 ≥ beta1², and the first its rate. `lr` follows the batch
        size to the power 0.158.
        Weight decay is dropped at batch size 1, and otherwise shrinks the weights as much for each token.
        It is refused once a scheduler has been made, which keeps its own copy of `lr`.
        """
        old, new = whole("batch_size", batch_size), whole("new_batch_size", new_batch_size)
        if hasattr(self.step, "_wrapped_by_lr_sched") or (self._is_scheduled() and not self._has_loaded_schedule):
            raise ValueError("a scheduler would put the old learning rate back: call `rescale` before making it")
        targets = [*self._all_defaults(), *self.param_groups]
        groups = [dict(group) for group in targets]
        for group in groups:
            kind = self._kind(group)
            _, growth, weight_decay = kind._settings(group).rule.rescaled(old, new)
            group.update({key: group[key] * growth for key in ("lr", "initial_lr") if key in group})
            kind._rescale_decays(group, old, new)
            group["weight_decay"] = weight_decay
            if group["tokens_per_step"] is not None:
                group["tokens_per_step"] = max(1, round(int(group["tokens_per_step"]) * new / old))
        for group, changed in zip(targets, groups, strict=True):
            group.update(changed)

    def _all_defaults(self) -> list[Group]:
        return [self.defaults]

    def _is_scheduled(self) -> bool:
        return any("initial_lr" in group for group in self.param_groups)

    def _watch_skips(self) -> None:
        if self._ledgers and self._skip_watch.has_seen_divergence(self._ledgers):
            self._settle()

    def _settle(self) -> None:
        while self._ledgers:
            parameter, ledger = self._ledgers.popitem()
            _state.settle(self.state.get(parameter, {}), ledger)

    def skipped_steps(self) -> int:
        """The most steps in which one parameter has skipped NaN or infinity. This waits for the device.

        After 100 such steps in a row, the next raises `ValueError`. Off the CPU that may come up to 100 steps later.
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
        """As in PyTorch, but f32 state stays f32, and this optimizer's `tokens_per_step` stays if it has one.

        It also takes the state of PyTorch's optimizer of this name, and then keeps its own half-lives.
        """

        def shield(_: torch.optim.Optimizer, saved: dict[str, Any]) -> dict[str, Any]:
            if not isinstance(saved.get("state"), dict) or "param_groups" not in saved:
                raise ValueError("this is no optimizer's `state_dict`: it lacks `state` or `param_groups`")
            if not all(isinstance(state, dict) for state in saved["state"].values()):
                raise ValueError("a parameter's state is not a dict")
            return {**saved, "state": {key: Shielded(state) for key, state in saved["state"].items()}}

        was_scheduled = self._is_scheduled() and not self._has_loaded_schedule
        with self.register_load_state_dict_pre_hook(shield):
            super().load_state_dict(state_dict)
        self._has_loaded_schedule = self._is_scheduled() and not was_scheduled

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "defaults" not in state:
            # All of a saved state is checked before any of it is taken.
            states: dict[Any, State] = defaultdict(dict)
            states.update({key: copy.deepcopy(each.state) for key, each in state["state"].items()})
            for group, present in zip(state["param_groups"], self.param_groups, strict=True):
                load_group(self._kind(present), group, present, self._defaults_for(present), states)
            state = {**state, "state": states}
        super().__setstate__(state)
        self._forget_steps()
        self.tokens_seen = max(map(_state.tokens_seen_of, self.state.values()), default=0)


def _is_capturing(device_module: Any) -> bool:
    return hasattr(device_module, "is_current_stream_capturing") and device_module.is_current_stream_capturing()


def _require_tokens(settings: list[Settings]) -> None:
    if any(each.tokens is None for each in settings):
        raise ValueError(
            "a half-life needs a count of tokens: pass `tokens_per_step=n`, or call `step(tokens=n)`, "
            "or before `backward`, `smallbatch.count_tokens(optimizer, batch)`"
        )


def _name(group: Group, place: int, parameter: torch.Tensor) -> str:
    names = (
        name for name, other in zip(group.get("param_names", ()), group["params"], strict=False) if other is parameter
    )
    return f"parameter {next(names, place)} of shape {tuple(parameter.shape)}"
