"""The two optimizers whose one average is a momentum."""

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Literal

import torch
from torch.optim.optimizer import ParamsT

from ._arguments import Group, decay, number, one_of, whole
from ._native import Decay, Rule
from ._optimizer import Optimizer, Options
from ._rules import Settings
from ._state import Buffer, Buffers, State

if TYPE_CHECKING:
    from typing_extensions import Unpack


class _WithMomentum(Optimizer):
    _RATE = "momentum"

    @classmethod
    def _momentum(cls, group: Group) -> Decay:
        return decay(("momentum", "half_life"), group["momentum"], group["half_life"])

    @classmethod
    def _buffers(cls, group: Group, sizes: tuple[int, ...]) -> Buffers:
        return (Buffer("momentum_buffer", sizes, may_join=True),)

    @classmethod
    def _rescale_decays(cls, group: Group, old: int, new: int) -> None:
        if group["half_life"] is not None:
            group["half_life"] = group["half_life"] * (new / old)


class SGD(_WithMomentum):
    """`torch.optim.SGD`, whose weight decay is added to the gradient. See `Optimizer` for further arguments.

    A `half_life` in tokens may take the place of `momentum`, which is 0 by default. Unlike in PyTorch, `momentum`
    must be below 1.
    """

    _MARK = "dampening"

    def __init__(
        self,
        params: ParamsT,
        lr: float | torch.Tensor = 1e-3,
        momentum: float | None = None,
        dampening: float = 0.0,
        weight_decay: float | torch.Tensor = 0.0,
        nesterov: bool = False,
        *,
        half_life: float | None = None,
        tokens_per_step: int | None = None,
        **options: "Unpack[Options]",
    ) -> None:
        momentum = 0.0 if momentum is None and half_life is None else momentum
        defaults: Group = dict(lr=lr, momentum=momentum, dampening=dampening, weight_decay=weight_decay)
        defaults.update(nesterov=nesterov, half_life=half_life, tokens_per_step=tokens_per_step)
        if nesterov and not (momentum or half_life):
            raise ValueError("`nesterov` needs a `momentum`")
        super().__init__(params, defaults, options)

    @classmethod
    def _rule(cls, group: Group) -> Rule:
        if number("dampening", group["dampening"], most=1.0) and group["nesterov"]:
            raise ValueError("`nesterov` needs a `dampening` of 0")
        return Rule.sgd(cls._momentum(group), bool(group["nesterov"]))

    @classmethod
    def _usual_decay_form(cls, group: Group) -> str:
        return "coupled"

    @classmethod
    def _for_parameter(cls, settings: Settings, group: Group, state: State, steps: int, sizes: torch.Size) -> Settings:
        # PyTorch starts the momentum at the whole gradient.
        if (
            not group["dampening"]
            or state.get("momentum_buffer") is None
            or not (group["momentum"] or group["half_life"])
        ):
            return settings
        gain = 1.0 - float(group["dampening"])
        rule = settings.rule.with_weight_decay_times(gain if cls._decay_form(group) == "coupled" else 1.0)
        return settings._replace(rule=rule, gradient_scale=gain)


class Muon(_WithMomentum):
    """`torch.optim.Muon`, for hidden matrices. See `Optimizer` for further arguments.

    A `half_life` in tokens may take the place of `momentum`, which is 0.95 by default. A tensor of three or more axes
    needs `axes`: it is a "convolution" kernel, or a "stack" of matrices such as experts.

    Unlike PyTorch, it iterates in f32 and not in bf16, and `eps` must keep its default.
    """

    _MARK = "ns_steps"
    _STEPS_SHARDS = _HAS_TRITON_KERNELS = False
    _COEFFICIENTS = (3.4445, -4.7750, 2.0315)

    def __init__(
        self,
        params: ParamsT,
        lr: float | torch.Tensor = 1e-3,
        weight_decay: float = 0.1,
        momentum: float | None = None,
        nesterov: bool = True,
        ns_coefficients: tuple[float, float, float] = _COEFFICIENTS,
        eps: float = 1e-7,
        ns_steps: int = 5,
        adjust_lr_fn: Literal["original", "match_rms_adamw", "spectral_unclamped"] | None = None,
        *,
        half_life: float | None = None,
        tokens_per_step: int | None = None,
        axes: Literal["stack", "convolution"] | None = None,
        **options: "Unpack[Options]",
    ) -> None:
        momentum = 0.95 if momentum is None and half_life is None else momentum
        defaults: Group = dict(lr=lr, weight_decay=weight_decay, momentum=momentum, nesterov=nesterov)
        defaults.update(ns_coefficients=ns_coefficients, eps=eps, ns_steps=ns_steps, adjust_lr_fn=adjust_lr_fn)
        defaults.update(half_life=half_life, tokens_per_step=tokens_per_step, axes=axes)
        super().__init__(params, defaults, options)

    @classmethod
    def _check_parameter(cls, group: Group, parameter: torch.Tensor) -> None:
        if parameter.dim() < 2:
            raise ValueError(f"Muon needs matrices, but a parameter is {tuple(parameter.shape)}: give vectors to AdamW")
        if parameter.dim() > 2 and group["axes"] is None:
            raise ValueError(
                f"a parameter of {tuple(parameter.shape)} may be a convolution kernel or a stack of matrices: "
                'pass `axes="convolution"` or `axes="stack"`'
            )

    @classmethod
    def _rule(cls, group: Group) -> Rule:
        if not isinstance(given := group["ns_coefficients"], Sequence) or len(given) != 3:
            raise ValueError(f"`ns_coefficients` must be three numbers, but is {given!r}")
        coefficients = [number("ns_coefficients", each, least=-math.inf) for each in given]
        one_of(group, "eps", 1e-7)
        steps = whole("ns_steps", group["ns_steps"], least=0)
        one_of(group, "axes", None, "stack", "convolution")
        scale = one_of(group, "adjust_lr_fn", None, "original", "match_rms_adamw", "spectral_unclamped")
        return Rule.muon(cls._momentum(group), bool(group["nesterov"]), scale == "match_rms_adamw", steps, coefficients)

    @classmethod
    def _for_parameter(cls, settings: Settings, group: Group, state: State, steps: int, sizes: torch.Size) -> Settings:
        if group["adjust_lr_fn"] != "spectral_unclamped" or not sizes.numel():
            return settings
        # "original" without its floor of 1, which is not to reach the weight decay.
        outputs, inputs = (sizes[0], sizes[1:].numel()) if group["axes"] == "convolution" else sizes[-2:]
        share = min(1.0, math.sqrt(outputs / inputs))
        growth = 1.0 if cls._decay_form(group) == "coupled" else 1 / share
        return settings._replace(rule=settings.rule.with_weight_decay_times(growth), lr=settings.lr * share)
