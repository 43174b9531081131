"""FSDP2 and other `DTensor`s, on gloo over loopback. One launch of the ranks serves many tests."""

import functools
import itertools
from unittest import mock

import pytest
import torch
from torch import distributed, nn
from torch.distributed import checkpoint
from torch.distributed.checkpoint.state_dict import get_state_dict, set_state_dict
from torch.distributed.device_mesh import init_device_mesh
from torch.distributed.fsdp import fully_shard
from torch.distributed.tensor import Replicate, Shard, distribute_tensor

import smallbatch
from support import HAS_TRITON, KINDS, assert_close, assert_same, launch, make, parameters, random

# An older PyTorch's FSDP2 needs a GPU. With no names, its tests show as skipped.
NAMES = ["adafactor", "adamw", "adam", "muon", "lion", "sgd"] if hasattr(torch.cpu.Stream, "record_event") else []
#: Of three ranks, the last has fewer rows of the first, and none of the second and the third.
SHAPES = [(131, 300), (2, 9), (4, 5, 6), (1, 3, 4), (7,)]
LAYOUTS = {"rows": Shard(0), "columns": Shard(-1), "replicas": Replicate()}
STEPPED = [
    *itertools.product(KINDS, ["native", "operators"], ["rows"], [torch.float64, torch.bfloat16]),
    *itertools.product(["AdamW", "Adafactor"], ["native"], ["columns", "replicas"], [torch.bfloat16]),
    *itertools.product(["AdamW", "Adafactor"], ["triton"] if HAS_TRITON else [], ["rows"], [torch.bfloat16]),
]


def stepped(kind, route, dtype, spread=torch.clone):
    """The second step meets NaN in the first rank's rows, and the last tensor starts at zero."""
    params = [each.detach() for each in parameters(*SHAPES[: 4 if kind == "Muon" else None], dtype=dtype)]
    params = [spread(each) for each in (*params[:-1], 0 * params[-1])]
    axes = {"axes": "stack"} if kind == "Muon" else {}
    optimizer = make(kind, params, tokens_per_step=8, implementation=route, **axes)
    for step in range(4):
        for place, parameter in enumerate(params):
            gradient = random(parameter.shape, 10 * step + place + 9, dtype)
            gradient.view(-1)[0] = torch.nan if step == 1 else 1.0
            parameter.grad = spread(gradient)
        optimizer.step()
    return params


def network():
    torch.manual_seed(0)
    return nn.Sequential(nn.Embedding(11, 8), nn.Linear(8, 13), nn.LayerNorm(13), nn.Linear(13, 2)).double()


def sharded_network():
    model = network()
    for part in (model[1], model[3], model):
        fully_shard(part, mesh=init_device_mesh("cpu", (distributed.get_world_size(),)))
    return model


def optimizer_of(model, name):
    decays = {"adafactor": dict(half_life=50), "sgd": dict(momentum=0.9)}.get(name, dict(half_lives=(None, 50)))
    return smallbatch.for_model(model, name, lr=0.01, weight_decay=0.1, **decays)


def train(model, optimizer, steps):
    """Each step has six examples, of which each rank takes its share."""
    rank, ranks = (distributed.get_rank(), distributed.get_world_size()) if distributed.is_initialized() else (0, 1)
    for step in steps:
        batch = torch.randint(11, (6, 3), generator=torch.Generator().manual_seed(step)).chunk(ranks)[rank]
        optimizer.count_tokens(batch)
        model(batch).square().mean().backward()
        optimizer.step()
        optimizer.zero_grad()
    return whole(model.parameters()), optimizer.tokens_seen


def whole(params):
    return [(each.full_tensor() if hasattr(each, "full_tensor") else each).detach() for each in params]


def resumed(model, name, folder):
    optimizer = optimizer_of(model, name)
    state = dict(zip(("model", "optimizer"), get_state_dict(model, optimizer), strict=True))
    checkpoint.load(state, checkpoint_id=folder / name)
    set_state_dict(model, optimizer, model_state_dict=state["model"], optim_state_dict=state["optimizer"])
    return train(model, optimizer, range(2, 4))


def save_as_rank(folder):
    for name in NAMES:
        train(model := sharded_network(), optimizer := optimizer_of(model, name), range(2))
        state = dict(zip(("model", "optimizer"), get_state_dict(model, optimizer), strict=True))
        checkpoint.save(state, checkpoint_id=folder / name)


def step_as_rank(folder):
    mesh, results = init_device_mesh("cpu", (3,)), {}
    for kind, route, layout, dtype in STEPPED:
        params = stepped(kind, route, dtype, lambda each, at=LAYOUTS[layout]: distribute_tensor(each, mesh, [at]))
        results[kind, route, layout, str(dtype)] = whole(params)
    for name in NAMES:
        results[name, "resumed"] = resumed(sharded_network(), name, folder)
        for way in ("plain", "fused"):
            optimizer = optimizer_of(model := sharded_network(), name)
            if way == "fused":
                optimizer.fuse_into_backward()
            results[name, way] = train(model, optimizer, range(4))

    weight = distribute_tensor(random((131, 300), 0), mesh, [Shard(0)])
    weight.grad, optimizer = weight.clone(), smallbatch.Adafactor([weight])
    optimizer.step()
    with (
        mock.patch.object(distributed, "all_reduce", wraps=distributed.all_reduce) as reduced,
        mock.patch.object(type(weight), "redistribute", side_effect=AssertionError),
    ):
        optimizer.step()
    results["numbers reduced"] = [call.args[0].numel() for call in reduced.call_args_list]
    return results


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    launch(2, save_as_rank, folder := tmp_path_factory.mktemp("saved_at_two_ranks"))
    return folder


@pytest.fixture(scope="module")
def at_three_ranks(folder):
    return launch(3, step_as_rank, folder)[0]


@pytest.mark.parametrize(("kind", "route", "layout", "dtype"), STEPPED, ids=str)
def test_shards_give_one_processes_weights(at_three_ranks, kind, route, layout, dtype, request):
    # As on the ranks, since the order of the sums in PyTorch's matmul may follow its threads.
    request.addfinalizer(functools.partial(torch.set_num_threads, torch.get_num_threads()))
    torch.set_num_threads(1)
    found, expected = at_three_ranks[kind, route, layout, str(dtype)], stepped(kind, route, dtype)
    if (kind, layout) != ("Adafactor", "rows"):
        assert_same(found, expected)
    elif dtype == torch.float64:
        assert_close(found, expected)
    else:
        # The sums have another order, which now and then tips a rounding. Other noise would change a third.
        assert sum((one != other).sum() for one, other in zip(found, expected, strict=True)) < 20


def test_adafactor_reduces_only_two_sums_for_each_column(at_three_ranks):
    assert at_three_ranks["numbers reduced"] == [2 * 300 + 3]


@pytest.mark.parametrize("way", ["plain", "fused", "resumed"])
@pytest.mark.parametrize("name", NAMES)
def test_fsdp2_trains_as_one_process_does(at_three_ranks, name, way):
    assert_close(at_three_ranks[name, way], train(model := network(), optimizer_of(model, name), range(4)), 1e-10)


@pytest.mark.filterwarnings("ignore:torch.distributed is")
@pytest.mark.parametrize("name", NAMES)
def test_one_process_resumes_from_two_ranks(folder, name):
    assert_close(
        resumed(network(), name, folder), train(model := network(), optimizer_of(model, name), range(4)), 1e-10
    )
