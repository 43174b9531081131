"""`for_model` and `find_batch_size`."""

import copy
import pickle

import pytest
import torch
from torch import nn

import smallbatch
from smallbatch import _batch_size
from support import assert_same, run


def network():
    torch.manual_seed(0)
    layers = dict(table=nn.Embedding(9, 4), conv=nn.Conv1d(4, 6, 3), norm=nn.LayerNorm((6, 2)), hidden=nn.Linear(6, 5))
    model = nn.ModuleDict({**layers, "frozen": nn.Linear(5, 5).requires_grad_(False), "out": nn.Linear(5, 9)})
    model.experts, model.pos_embed = nn.Parameter(torch.randn(2, 4, 5)), nn.Parameter(torch.randn(1, 3, 4))
    return model


def trained(model):
    return [each for each in model.parameters() if each.requires_grad]


def test_muon_gets_the_hidden_matrices_and_adam_the_rest():
    model, apart = network(), network()
    optimizer = smallbatch.for_model(model, "muon", lr=0.01, weight_decay=0.5, tokens_per_step=8)
    matrices = [dict(params=[apart.hidden.weight]), dict(params=[apart.conv.weight], axes="convolution")]
    muon = smallbatch.Muon(
        [*matrices, dict(params=[apart.experts], axes="stack")], 0.01, 0.5, adjust_lr_fn="match_rms_adamw"
    )
    vectors = [apart.conv.bias, apart.hidden.bias, apart.out.bias, *apart.norm.parameters()]
    groups = [
        dict(params=[apart.table.weight, apart.out.weight, apart.pos_embed]),
        dict(params=vectors, weight_decay=0),
    ]
    adam = smallbatch.AdamW(groups, 0.01, weight_decay=0.5, tokens_per_step=8)
    for step in range(3):
        run(optimizer, trained(model), [step])
        run(muon, trained(apart), [step])
        adam.step()
    assert_same(model.state_dict(), apart.state_dict())


@pytest.mark.parametrize("name", ["adafactor", "adamw", "adam", "muon", "lion", "sgd"])
def test_a_models_optimizer_is_rescaled_saved_and_copied(name):
    optimizer = smallbatch.for_model(model := network(), name, weight_decay=0.1, decay_form="cautious")
    optimizer.rescale(1, 4)
    run(optimizer, trained(model), range(2))
    resumed = smallbatch.for_model(other := copy.deepcopy(model), name)
    resumed.load_state_dict(optimizer.state_dict())
    for each, its_model in (pickle.loads(pickle.dumps((optimizer, model))), (resumed, other)):
        run(each, trained(its_model), [2])
        other, last = its_model, other
    assert_same(run(optimizer, trained(model), [2]), trained(other))
    assert_same(trained(last), trained(other))


def test_an_unknown_name_or_argument_is_refused():
    with pytest.raises(ValueError, match="'adafactor', 'adamw'"):
        smallbatch.for_model(network(), "lamb")
    with pytest.raises(ValueError, match="no argument `beta2`"):
        smallbatch.for_model(network(), "muon", beta2=0.9)


@pytest.mark.parametrize("make", [smallbatch.for_model, lambda model: torch.optim.AdamW(model.parameters())])
@pytest.mark.parametrize(
    ("fits", "largest", "expected", "tried"), [(999, 1024, 16, 64), (5, 1024, 4, 8), (999, 3, 2, 2)]
)
def test_the_smallest_busy_batch_is_found_and_nothing_changes(monkeypatch, make, fits, largest, expected, tried):
    """A step takes a second up to batch size 16, and beyond that as long for each example."""
    model = nn.Sequential(nn.Embedding(9, 4), nn.BatchNorm1d(3), nn.Dropout(), nn.Linear(4, 4))
    optimizer, clock, sizes = make(model), [0.0], []
    monkeypatch.setattr(_batch_size.time, "perf_counter", lambda: clock[0])

    def step(size):
        sizes.append(size)
        optimizer.zero_grad()
        model(torch.randint(9, (size, 3))).square().mean().backward()
        if size > fits:
            torch.empty(2**60, dtype=torch.uint8)
        optimizer.step()
        clock[0] += max(1, size / 16)

    def everything():
        gradients = [each.grad for each in model.parameters()]
        return copy.deepcopy([model.state_dict(), optimizer.state_dict()["state"], gradients, torch.get_rng_state()])

    step(1)
    before, groups = everything(), optimizer.state_dict()["param_groups"]
    assert (smallbatch.find_batch_size(step, model, optimizer, largest=largest), sizes[-1]) == (expected, tried)
    assert_same(everything(), before)
    assert optimizer.state_dict()["param_groups"] == groups
