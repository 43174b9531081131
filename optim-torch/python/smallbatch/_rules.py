"""What each kind of optimizer says about its rule: how a group's keys become optim-core's config and state."""

from typing import ClassVar, NamedTuple

import torch

from . import _native
from ._arguments import Group, number, one_of, whole
from ._routes import implementation_of
from ._state import Buffers, State


class Settings(NamedTuple):
    """A group's values for one step, checked."""

    rule: _native.Rule
    lr: float
    #: `None` if there is a half-life, and no count to decay it by.
    tokens: int | None
    seed: int | None
    gradient_scale: float = 1.0


class Kind:
    """The methods are the class's, so that one optimizer can give each group to another kind."""

    #: A key that only the groups of this kind of optimizer have, here and in PyTorch.
    _MARK: ClassVar[str]
    #: The key of the rate that `half_life` replaces.
    _RATE: ClassVar[str]
    #: The argument that gives a second moment its half-life, if the rule has one.
    _HALF_LIFE_ARGUMENT: ClassVar[str | None] = None
    #: Whether a rank can step its own rows of a matrix.
    _STEPS_SHARDS: ClassVar[bool] = True
    _HAS_TRITON_KERNELS: ClassVar[bool] = True

    @classmethod
    def _rule(cls, group: Group) -> _native.Rule:
        """Apart from its weight decay."""
        raise NotImplementedError

    @classmethod
    def _buffers(cls, group: Group, sizes: tuple[int, ...]) -> Buffers:
        raise NotImplementedError

    @classmethod
    def _rescale_decays(cls, group: Group, old: int, new: int) -> None:
        """Gives a group its decays at the batch size `new`."""
        raise NotImplementedError

    @classmethod
    def _fill_decays(cls, group: Group, defaults: Group) -> None:
        """A group's own rate replaces the default half-life, and the other way round."""
        for given, other in ((cls._RATE, "half_life"), ("half_life", cls._RATE)):
            if group.get(given) is not None:
                group.setdefault(other, None)

    @classmethod
    def _keep_half_lives(cls, group: Group, present: Group) -> None:
        """Puts the half-lives of `present` in place of the rates of a group of PyTorch's."""
        if present["half_life"] is not None:
            group.update({cls._RATE: None, "half_life": present["half_life"]})

    @classmethod
    def _has_half_life(cls, group: Group) -> bool:
        return group["half_life"] is not None

    @classmethod
    def _usual_decay_form(cls, group: Group) -> str:
        return "decoupled"

    @classmethod
    def _decay_form(cls, group: Group) -> str:
        if group.get("decay_form") is None:
            return cls._usual_decay_form(group)
        return str(one_of(group, "decay_form", "decoupled", "coupled", "cautious"))

    @classmethod
    def _adopt(cls, group: Group) -> None:
        """Adjusts a saved group to this class."""

    @classmethod
    def _check_parameter(cls, group: Group, parameter: torch.Tensor) -> None:
        """Refuses a parameter as it is added."""

    @classmethod
    def _for_parameter(cls, settings: Settings, group: Group, state: State, steps: int, sizes: torch.Size) -> Settings:
        return settings

    @classmethod
    def _settings(cls, group: Group, tokens: int | None = None) -> Settings:
        implementation_of(group)
        one_of(group, "capturable", False)
        one_of(group, "differentiable", False)
        rule = cls._rule(group).with_weight_decay(number("weight_decay", group["weight_decay"]), cls._decay_form(group))
        if one_of(group, "state", "wide", "q8") == "q8":
            rule = rule.with_packed_state()
        if tokens is None and group["tokens_per_step"] is not None:
            tokens = whole("tokens_per_step", group["tokens_per_step"], least=0)
        if tokens is None and not cls._has_half_life(group):
            tokens = 1
        seed = whole("seed", group["seed"], least=0)
        return Settings(rule, number("lr", group["lr"]), tokens, seed if group["stochastic_rounding"] else None)
