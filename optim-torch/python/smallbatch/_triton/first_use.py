"""A kernel's first use on a device compares it with the CPU's, on a small tensor."""

import warnings

import torch

from .. import _native
from .._tensors import Counters, Work
from .launch import Launch, Target, Variant

_VERDICTS: dict[Variant, bool] = {}


def is_sound(variant: Variant, rule: _native.Rule) -> bool:
    """Warns once if it is not. `rule` is one that gives this variant."""
    if variant not in _VERDICTS:
        try:
            fault = _difference(variant, rule)
        except Exception as error:
            fault = f"it does not run: {type(error).__name__}: {str(error).strip()[-300:]}"
        _VERDICTS[variant] = fault is None
        if fault:
            warnings.warn(
                f"smallbatch steps {variant.weight_dtype} on {variant.device} in PyTorch's operators, which are slower "
                f"than its Triton kernel, because {fault}",
                RuntimeWarning,
                stacklevel=2,
            )
    return _VERDICTS[variant]


def _difference(variant: Variant, rule: _native.Rule) -> str | None:
    """Two steps, of which the first is slow enough for an average to be rounded stochastically."""
    sizes = (9, 264 if variant.is_aligned else 261)
    shape, generator = _native.Shape(sizes, None), torch.Generator().manual_seed(0)
    if variant.source is None:
        rule = rule.with_factoring(variant.is_factored)
    start, *gradients = (torch.randn(sizes, generator=generator, device="cpu", dtype=torch.float32) for _ in range(3))
    results = []
    for device in (None, variant.device):
        weights, counted = (
            start.to(device or "cpu", variant.weight_dtype, copy=True),
            Counters(0, [0.0, 0.0], 0, 0, 0, 0, 0),
        )
        lens = (*rule.buffer_lens(shape), 2 * _native.LEDGER_LEN)
        *buffers, ledger = (weights.new_zeros(length, dtype=torch.float32) if length else None for length in lens)
        assert ledger is not None
        for gradient, tokens in zip(gradients, (1, 1 << 20), strict=True):
            gradient = gradient.to(device or "cpu", variant.gradient_dtype)
            job = _native.Job(rule, shape, counted, (0, 0, 0), 0.125, tokens, 1.0)
            if device is None:
                Work(job, weights, gradient, buffers, False).run_in_place(None)
            else:
                Launch(variant, [Target(job, weights, buffers, ledger, (0, 0, 0))]).run_alone(job, gradient, False)
            assert job.counted is not None
            counted = Counters(*job.counted)
        results.append([each.cpu().float() for each in (weights, *buffers) if each is not None])
    for expected, found in zip(*results, strict=True):
        # Adafactor's sums have another order, which may tip the rounding of a few 16-bit weights.
        is_off = ~torch.isclose(found, expected, rtol=1e-4, atol=1e-6)
        if is_off.float().mean() > 0.01 or not torch.allclose(found, expected, rtol=0.02, atol=0.01):
            return f"{int(is_off.sum())} of its {found.numel()} results differ from the CPU's"
    return None
