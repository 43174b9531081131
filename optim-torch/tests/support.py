"""What the tests share."""

import importlib.util
import os
import sys
import tempfile
from datetime import timedelta
from pathlib import Path

import pytest
import torch
from torch import distributed

import smallbatch

HAS_TRITON = importlib.util.find_spec("triton") is not None

#: Each with state and weight decay, so that all of its rule runs.
KINDS = {
    "Adam": dict(lr=0.01, weight_decay=0.1),
    "AdamW": dict(lr=0.01),
    "Adafactor": dict(lr=0.01, weight_decay=0.1),
    "SGD": dict(lr=0.01, momentum=0.9, weight_decay=0.1),
    "Muon": dict(lr=0.01),
    "Lion": dict(lr=0.01, weight_decay=0.1),
}

every_kind = pytest.mark.parametrize("kind", KINDS)
both_routes = pytest.mark.parametrize("route", ["native", "operators"])


def make(kind, params, **arguments):
    return getattr(smallbatch, kind)(params, **{**KINDS[kind], **arguments})


def random(shape, seed, dtype=torch.float64):
    wide = torch.complex128 if dtype.is_complex else torch.float64
    return torch.randn(shape, dtype=wide, generator=torch.Generator().manual_seed(seed)).to(dtype)


def parameters(*shapes, dtype=torch.float64):
    return [random(shape, place, dtype).requires_grad_() for place, shape in enumerate(shapes or [(5, 7), (40, 33)])]


def give_gradients(params, step):
    for place, parameter in enumerate(params):
        parameter.grad = random(parameter.shape, 1000 * (step + 1) + place, parameter.dtype)


def run(optimizer, params, steps, **arguments):
    """Returns the parameters, after the steps of these numbers."""
    for step in steps:
        give_gradients(params, step)
        optimizer.step(**arguments)
    return params


def assert_close(found, expected, tolerance=1e-12):
    torch.testing.assert_close(found, expected, rtol=0, atol=tolerance)


def assert_same(found, expected):
    assert_close(found, expected, 0)


def as_rank(rank, ranks, folder, work, arguments):
    os.environ.update(GLOO_SOCKET_IFNAME="lo0" if sys.platform == "darwin" else "lo", MASTER_ADDR="127.0.0.1")
    os.environ.update(RANK=str(rank), LOCAL_RANK=str(rank), WORLD_SIZE=str(ranks), LOCAL_WORLD_SIZE=str(ranks))
    torch.set_num_threads(1)
    store, patience = (folder / "store").as_uri(), timedelta(seconds=120)
    distributed.init_process_group("gloo", init_method=store, timeout=patience, rank=rank, world_size=ranks)
    torch.save(work(*arguments), folder / str(rank))
    distributed.barrier()
    distributed.destroy_process_group()


def launch(ranks, work, *arguments):
    """What `work(*arguments)` returns in each of so many processes."""
    with tempfile.TemporaryDirectory() as folder:
        torch.multiprocessing.spawn(as_rank, (ranks, Path(folder), work, arguments), nprocs=ranks)
        return [torch.load(Path(folder) / str(rank)) for rank in range(ranks)]
