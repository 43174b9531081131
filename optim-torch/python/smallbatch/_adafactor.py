"""Adafactor."""

import math
from typing import TYPE_CHECKING, Literal

import torch
from torch.optim.optimizer import ParamsT

from ._arguments import DEFAULT_HALF_LIFE, Group, number, one_of, require_one, whole
from ._native import Decay, Rule
from ._optimizer import Optimizer, Options
from ._rules import Settings
from ._state import Buffer, Buffers, State

if TYPE_CHECKING:
    from typing_extensions import Unpack


class Adafactor(Optimizer):
    """`torch.optim.Adafactor`, where `lr` is relative to each tensor's size. See `Optimizer` for further arguments.

    The average decays by `beta2_decay`, which also caps `lr` at 1/√step as in PyTorch, or by a `half_life` in tokens,
    with no cap. If neither is given, that is -0.8, or with `tokens_per_step` a half-life of 10M tokens.

    - `min_dim_to_factor`: a matrix with a shorter side keeps a whole second moment. Optax and the paper use 128.
    - `scale_by_weights`: False makes `lr` absolute.
    - `axes`: whether a tensor of three or more axes is a "stack" of matrices, as in PyTorch, or a "convolution".

    Unlike PyTorch, `eps` must keep its default, and 1e-30 is added to each squared gradient, as in Optax.
    PyTorch puts a floor under the average at the precision of the weights' type, which slows small gradients.
    With a half-life, a tensor that starts at zero, such as LoRA's B, gets a higher floor than `eps[1]`.
    """

    _MARK = _RATE = "beta2_decay"
    _HALF_LIFE_ARGUMENT = "half_life=n"

    def __init__(
        self,
        params: ParamsT,
        lr: float | torch.Tensor = 1e-2,
        beta2_decay: float | None = None,
        eps: tuple[float | None, float] = (None, 1e-3),
        d: float = 1.0,
        weight_decay: float = 0.0,
        *,
        half_life: float | None = None,
        tokens_per_step: int | None = None,
        min_dim_to_factor: int = 0,
        scale_by_weights: bool = True,
        axes: Literal["stack", "convolution"] = "stack",
        **options: "Unpack[Options]",
    ) -> None:
        if beta2_decay is None and half_life is None:
            beta2_decay, half_life = (-0.8, None) if tokens_per_step is None else (None, DEFAULT_HALF_LIFE)
        defaults: Group = dict(lr=lr, beta2_decay=beta2_decay, eps=eps, d=d, weight_decay=weight_decay)
        defaults.update(half_life=half_life, tokens_per_step=tokens_per_step, axes=axes)
        defaults.update(min_dim_to_factor=min_dim_to_factor, scale_by_weights=scale_by_weights)
        super().__init__(params, defaults, options)

    @classmethod
    def _rule(cls, group: Group) -> Rule:
        one_of(group, "eps", (None, 1e-3), (1e-30, 1e-3))
        one_of(group, "state", "wide")
        one_of(group, "axes", "stack", "convolution")
        require_one(("beta2_decay", "half_life"), group["beta2_decay"], group["half_life"])
        if group["half_life"] is None:
            second, power = None, -number("beta2_decay", group["beta2_decay"], -1.0, 0.0)
        else:
            second, power = Decay.half_life(number("half_life", group["half_life"], most=1e24)), 0.0
        least = whole("min_dim_to_factor", group["min_dim_to_factor"], least=0)
        return Rule.adafactor(second, power, least, bool(group["scale_by_weights"]), number("d", group["d"], least=1.0))

    @classmethod
    def _adopt(cls, group: Group) -> None:
        # Format 1 could hold "q8" here, beside state that was never packed.
        group["state"] = "wide"

    @classmethod
    def _buffers(cls, group: Group, sizes: tuple[int, ...]) -> Buffers:
        matrices = (sizes[0], math.prod(sizes[1:])) if len(sizes) > 2 and group["axes"] == "convolution" else sizes
        if len(sizes) < 2 or min(matrices[-2:]) < group["min_dim_to_factor"]:
            return None, None, Buffer("variance", sizes)
        return Buffer("row_var", (*matrices[:-1], 1)), Buffer("col_var", (*matrices[:-2], 1, matrices[-1]))

    @classmethod
    def _for_parameter(cls, settings: Settings, group: Group, state: State, steps: int, sizes: torch.Size) -> Settings:
        cap = (steps + 1) ** -0.5
        if group["half_life"] is not None or settings.lr <= cap:
            return settings
        # The cap does not reach PyTorch's weight decay.
        growth = 1.0 if cls._decay_form(group) == "coupled" else settings.lr / cap
        return settings._replace(rule=settings.rule.with_weight_decay_times(growth), lr=cap)

    @classmethod
    def _rescale_decays(cls, group: Group, old: int, new: int) -> None:
        """A half-life holds at any batch size, and the power rule has none."""
