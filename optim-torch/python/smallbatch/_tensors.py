"""Which tensors can be stepped, and the two routes that step them."""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch.utils.dlpack import to_dlpack

from . import _native
from ._operators import DTYPES, Library

Buffers = Sequence[torch.Tensor | None]


class Counters(NamedTuple):
    """optim-core's `Counters`."""

    steps: int
    bias_correction: list[float]
    bound: float
    momentum_scale: float
    rms_floor: float
    skipped: int
    skipped_in_a_row: int


def as_real(tensor: torch.Tensor) -> torch.Tensor:
    """A complex number is stepped as two real ones, as in PyTorch."""
    return torch.view_as_real(tensor.resolve_conj()) if tensor.is_complex() else tensor


def state_dtype(weights: torch.Tensor) -> torch.dtype:
    return torch.float64 if weights.dtype == torch.float64 else torch.float32


def check_memory(name: str, tensor: torch.Tensor) -> None:
    """A storage can be resized under its tensor, as sharding libraries do."""
    if type(tensor).__torch_dispatch__ is not torch.Tensor.__torch_dispatch__:
        raise ValueError(f"the {name} is a {type(tensor).__name__}, and only plain tensors can be stepped")
    if tensor.is_sparse and tensor.is_cpu and tensor._nnz():
        # PyTorch does not check these by default, and writes where they point.
        indices = tensor._indices()
        if indices.min() < 0 or any(int(axis.max()) >= size for axis, size in zip(indices, tensor.shape, strict=False)):
            raise ValueError(f"the sparse {name} has an index outside its shape")
    if tensor.layout != torch.strided or not tensor.numel():
        return
    last = tensor.numel() - 1
    if not tensor.is_contiguous():
        last = sum((size - 1) * stride for size, stride in zip(tensor.shape, tensor.stride(), strict=True))
    if (int(tensor.storage_offset()) + last + 1) * tensor.element_size() > tensor.untyped_storage().nbytes():
        raise ValueError(f"the {name}'s storage is smaller than its shape")


def weights_of(parameter: torch.Tensor, gradient: torch.Tensor) -> torch.Tensor:
    """The parameter's own memory as real numbers, if the two can be stepped."""
    check_memory("parameter", parameter)
    check_memory("gradient", gradient)
    if parameter.layout != torch.strided or parameter.is_conj() or parameter.is_neg():
        raise ValueError("the parameter is sparse, or a conjugate or negative view")
    if (gradient.shape, gradient.device, gradient.is_complex()) != (
        parameter.shape,
        parameter.device,
        parameter.is_complex(),
    ):
        describe = "{0.dtype} {0.shape} on {0.device}".format
        raise ValueError(f"the gradient is {describe(gradient)}, but the parameter is {describe(parameter)}")
    weights = as_real(parameter.detach())
    if weights.dtype not in DTYPES:
        raise ValueError(f"a parameter of type {parameter.dtype} cannot be stepped")
    if not weights.is_contiguous() and any(
        stride == 0 and size > 1 for size, stride in zip(weights.shape, weights.stride(), strict=True)
    ):
        raise ValueError("the parameter is an expanded view, whose elements share memory")
    return weights


def capsule(tensor: torch.Tensor) -> object:
    return to_dlpack(tensor.view(torch.float32) if tensor.dtype == torch.int32 else tensor)


def _dense(weights: torch.Tensor, gradient: torch.Tensor, negates: bool) -> torch.Tensor:
    """In the weights' type or in the state's: narrowed, a gradient could overflow or vanish."""
    if gradient.layout != torch.strided:
        # Repeated indices are summed, which must not happen in 16 bits.
        gradient = (gradient if gradient.is_complex() else gradient.to(state_dtype(weights))).to_dense()
    gradient = as_real(gradient).resolve_neg()
    if gradient.dtype != weights.dtype:
        gradient = gradient.to(state_dtype(weights))
    return -gradient if negates else gradient


def is_finite(weights: torch.Tensor, gradient: torch.Tensor) -> bool:
    return bool(_dense(weights, gradient, negates=False).isfinite().all())


def step_in_place(
    job: _native.Job, weights: torch.Tensor, gradient: torch.Tensor, buffers: Buffers, negates: bool
) -> Counters:
    rows = None
    if gradient.is_sparse and not gradient.is_complex() and (gradient.dim(), gradient.sparse_dim()) == (2, 1):
        rows, gradient = capsule(gradient._indices().contiguous()), gradient._values()
        check_memory("gradient", gradient)
    gradient, target = _dense(weights, gradient, negates).contiguous(), weights.contiguous()
    if abs(gradient.data_ptr() - target.data_ptr()) < max(gradient.nbytes, target.nbytes) and (
        gradient.untyped_storage().data_ptr() == target.untyped_storage().data_ptr()
    ):
        gradient = gradient.clone()
    state = [buffer if buffer is None else capsule(buffer) for buffer in buffers]
    counted = _native.step_in_place(job, capsule(target), capsule(gradient), rows, state, torch.get_num_threads())
    if target is weights:
        torch.autograd.graph.increment_version(weights)
    else:
        weights.copy_(target)
    return Counters(*counted)


@functools.cache
def _composer(device: torch.device) -> _native.Composer:
    return _native.Composer(Library(device))


def step_in_operators(
    job: _native.Job,
    weights: torch.Tensor,
    gradient: torch.Tensor,
    buffers: Buffers,
    negates: bool,
    ledger: torch.Tensor,
) -> Counters:
    return Counters(*_composer(weights.device).step(job, weights, _dense(weights, gradient, negates), buffers, ledger))
