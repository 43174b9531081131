"""Several ranks, and forks."""

import multiprocessing
import sys
from unittest import mock

import pytest
import torch
from torch import distributed
from torch.nn.parallel import DistributedDataParallel

from support import assert_same, launch, make, parameters, random, run


def train_under_ddp():
    rank, results = distributed.get_rank(), []
    for route in ("native", "operators"):
        torch.manual_seed(rank)
        model = DistributedDataParallel(torch.nn.Linear(64, 64).bfloat16())
        optimizer = make("AdamW", model.parameters(), lr=1e-4, half_lives=(None, 500), implementation=route)
        start = model.module.weight.detach().clone()
        for step in range(5):
            model(random((2, 64), 2 * step + rank, torch.bfloat16)).square().mean().backward()
            optimizer.step(tokens=30 * rank)
            optimizer.zero_grad()
        assert not torch.equal(model.module.weight, start) and optimizer.tokens_seen == 150
        results.append(model.state_dict())
    with pytest.raises(ValueError, match="before the ranks have summed"):
        optimizer.fuse_into_backward()

    with mock.patch.object(distributed, "is_initialized", lambda: False):
        optimizer.fuse_into_backward()
    optimizer.count_tokens(1)
    start = model.module.weight.detach().clone()
    with pytest.raises(ValueError, match="before the ranks have summed"):
        model(random((2, 64), rank, torch.bfloat16)).sum().backward()
    assert_same(model.module.weight, start)
    return results


def test_two_ranks_keep_identical_weights():
    assert_same(*launch(2, train_under_ddp))


def fuse_under_ddp():
    model = DistributedDataParallel(torch.nn.Linear(3, 3))
    (optimizer := make("AdamW", model.parameters())).fuse_into_backward()
    for _ in range(3):
        model(torch.ones(3)).sum().backward()
        optimizer.step()
    return [state["step"] for state in optimizer.state.values()]


def test_ddp_over_one_rank_takes_one_fused_step():
    assert launch(1, fuse_under_ddp) == [[3, 3]]


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux forks")
def test_a_forked_child_can_step():
    params = parameters((300, 200))
    run(optimizer := make("AdamW", params), params, [0])
    child = multiprocessing.get_context("fork").Process(target=optimizer.step, daemon=True)
    child.start()
    child.join(60)
    assert child.exitcode == 0
