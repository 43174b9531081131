"""What the optimizers with two decays share."""

import torch

from ._arguments import Group, decay, pair
from ._native import Decay
from ._optimizer import Optimizer

Rates = tuple[float | torch.Tensor | None, float | torch.Tensor | None]
HalfLives = tuple[float | None, float | None]


def completed(given: Group, betas: Rates, half_lives: HalfLives) -> Group:
    """`given`'s rates and half-lives, and these for each moment that has neither."""
    own = (pair(key, (None, None) if given.get(key) is None else given[key]) for key in ("betas", "half_lives"))
    moments = [
        (betas[moment], half_lives[moment]) if beta is None and half_life is None else (beta, half_life)
        for moment, (beta, half_life) in enumerate(zip(*own, strict=True))
    ]
    return dict(zip(("betas", "half_lives"), zip(*moments, strict=True), strict=True))


class WithBetas(Optimizer):
    """Each decay is a rate in `betas` or a half-life in `half_lives`."""

    @classmethod
    def _decays(cls, group: Group) -> tuple[Decay, Decay]:
        betas, half_lives = pair("betas", group["betas"]), pair("half_lives", group["half_lives"])
        first = decay(("betas[0]", "half_lives[0]"), betas[0], half_lives[0])
        return first, decay(("betas[1]", "half_lives[1]"), betas[1], half_lives[1])

    @classmethod
    def _has_half_life(cls, group: Group) -> bool:
        return any(half_life is not None for half_life in group["half_lives"])

    @classmethod
    def _fill_decays(cls, group: Group, defaults: Group) -> None:
        group.update(completed(group, defaults["betas"], defaults["half_lives"]))

    @classmethod
    def _keep_half_lives(cls, group: Group, present: Group) -> None:
        group.update(completed({"half_lives": present["half_lives"]}, group["betas"], (None, None)))

    @classmethod
    def _rescale_decays(cls, group: Group, old: int, new: int) -> None:
        (beta1, beta2), (first, second) = group["betas"], group["half_lives"]
        if beta2 is not None:
            # Adam's floor under the new beta2 needs beta1 as a rate.
            rule, _, tokens, *_ = cls._settings(group)
            rate = 0.0 if not tokens else rule.betas(tokens)[0] or 0.0
            rule = cls._rule({**group, "betas": (rate, beta2), "half_lives": (None, None)})
            group["betas"] = beta1, rule.rescaled(old, new)[0].betas(1)[1]
        group["half_lives"] = None if first is None else first * (new / old), second
