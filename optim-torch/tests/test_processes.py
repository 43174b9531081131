"""Several ranks, and forks."""

import multiprocessing
import sys

import pytest
import torch
from torch import distributed

from support import assert_same, make, parameters, random, run


def train_as_rank(rank, folder):
    distributed.init_process_group("gloo", init_method=(folder / "store").as_uri(), rank=rank, world_size=2)
    results = []
    for forced in (False, True):
        torch.manual_seed(rank)
        model = torch.nn.parallel.DistributedDataParallel(torch.nn.Linear(64, 64).bfloat16())
        optimizer = make("AdamW", model.parameters(), lr=1e-4, force_operators=forced)
        start = model.module.weight.detach().clone()
        for step in range(5):
            model(random((2, 64), 2 * step + rank, torch.bfloat16)).square().mean().backward()
            optimizer.step()
            optimizer.zero_grad()
        assert not torch.equal(model.module.weight, start)
        results.append(model.state_dict())
    with pytest.raises(ValueError, match="before the ranks have summed"):
        optimizer.fuse_into_backward()
    torch.save(results, folder / str(rank))
    distributed.destroy_process_group()


def test_two_ranks_keep_identical_weights(tmp_path, monkeypatch):
    monkeypatch.setenv("GLOO_SOCKET_IFNAME", "lo0" if sys.platform == "darwin" else "lo")
    torch.multiprocessing.spawn(train_as_rank, (tmp_path,), nprocs=2)
    assert_same(torch.load(tmp_path / "0"), torch.load(tmp_path / "1"))


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux forks")
def test_a_forked_child_can_step():
    params = parameters((300, 200))
    run(optimizer := make("AdamW", params), params, [0])
    child = multiprocessing.get_context("fork").Process(target=optimizer.step, daemon=True)
    child.start()
    child.join(60)
    assert child.exitcode == 0
