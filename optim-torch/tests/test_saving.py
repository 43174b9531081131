"""`state_dict` and pickling."""

import copy
import io
import pickle
from pathlib import Path

import pytest
import torch
from torch.distributed import checkpoint
from torch.distributed.checkpoint.state_dict import StateDictOptions, get_optimizer_state_dict, set_optimizer_state_dict

import smallbatch
from support import assert_close, assert_same, both_routes, every_kind, make, parameters, run


def through_a_file(value):
    torch.save(value, file := io.BytesIO())
    return torch.load(io.BytesIO(file.getvalue()), weights_only=True)


def assert_resumes(kind, **options):
    params = parameters(dtype=torch.bfloat16)
    run(optimizer := make(kind, params, **options), params, range(3))
    taken, saved = through_a_file([params, optimizer.state_dict()])
    resumed = make(kind, taken, lr=7.0)
    resumed.load_state_dict(saved)
    assert_same(resumed.state_dict()["state"], optimizer.state_dict()["state"])
    assert resumed.tokens_seen == optimizer.tokens_seen
    assert_same(run(resumed, taken, range(3, 6)), run(optimizer, params, range(3, 6)))


@both_routes
@every_kind
def test_a_resume_has_the_same_bits_and_f32_state_beside_bf16(kind, route):
    assert_resumes(kind, implementation=route, seed=5, tokens_per_step=8)


@pytest.mark.parametrize("kind", ["AdamW", "SGD", "Muon"])
def test_eight_bit_state_resumes(kind):
    assert_resumes(kind, state="q8")


@every_kind
@pytest.mark.parametrize("duplicate", [copy.deepcopy, lambda value: pickle.loads(pickle.dumps(value))])
def test_a_copy_goes_on_alike(kind, duplicate):
    params = parameters(dtype=torch.bfloat16)
    run(optimizer := make(kind, params), params, range(2))
    other = duplicate(optimizer)
    assert_same(run(other, other.param_groups[0]["params"], [2, 3]), run(optimizer, params, [2, 3]))


def test_loaded_state_shares_no_memory():
    first, second = parameters(), parameters()
    run(source := make("AdamW", first), first, [0])
    before, optimizer = copy.deepcopy(source.state_dict()), make("AdamW", second)
    optimizer.load_state_dict(source.state_dict())
    run(optimizer, second, [1])
    assert_same(source.state_dict()["state"], before["state"])


@pytest.mark.parametrize(
    ("damage", "cause"),
    [
        (lambda saved: saved.pop("state"), "lacks `state`"),
        (lambda saved: saved["param_groups"][0].update(smallbatch_format=3), "needs a newer smallbatch"),
        (lambda saved: saved["param_groups"][0].pop("betas"), "is not AdamW's"),
        (lambda saved: saved["state"][1].pop("exp_avg_sq"), "has no `exp_avg_sq`"),
        (lambda saved: saved["state"][1].update(exp_avg=torch.zeros(33, 40)), r"must be floats \(40, 33\)"),
        (lambda saved: saved["state"][1].update(exp_avg="zeros"), "not a dense tensor"),
        (lambda saved: saved["state"][1]["exp_avg"].fill_(torch.nan), "holds NaN"),
        (lambda saved: saved["state"][1].update(filled=[0.5]), "`filled` must be"),
        (lambda saved: saved["state"][1].update(step=-1), "`step` must be"),
        (lambda saved: saved["state"].update({1: []}), "is not a dict"),
    ],
)
def test_a_damaged_state_is_refused_and_nothing_is_lost(damage, cause):
    params = parameters()
    run(optimizer := make("AdamW", params), params, [0])
    damage(saved := copy.deepcopy(optimizer.state_dict()))
    run(optimizer, params, [1])
    before = copy.deepcopy(optimizer.state_dict())
    with pytest.raises(ValueError, match=cause):
        optimizer.load_state_dict(saved)
    assert_same(optimizer.state_dict()["state"], before["state"])


STORED = {
    (version, *name.split()): stored
    for version in (1, 2)
    for name, stored in torch.load(Path(__file__).parent / f"fixtures/state-v{version}.pt", weights_only=True).items()
}


@pytest.mark.parametrize(("version", "kind", "state"), STORED)
def test_the_stored_format_resumes(version, kind, state):
    """A fixture is the weights and the state of each of these runs, after two steps."""
    taken, saved = STORED[version, kind, state]
    optimizer = make(kind, taken)
    optimizer.load_state_dict(saved)
    params = parameters((3, 40), dtype=torch.float32)
    run(unbroken := make(kind, params, state=state, tokens_per_step=8), params, range(4))
    assert_close(run(optimizer, taken, [2, 3]), params, 1e-6)
    # A distributed checkpoint has to have the keys of today's state.
    assert saved["state"][0].keys() == unbroken.state[params[0]].keys()
    assert saved["param_groups"][0].keys() >= unbroken.param_groups[0].keys()


ignoring_one_process = pytest.mark.filterwarnings("ignore:torch.distributed is")


def holding(params):
    return torch.nn.ParameterList(each.detach().clone() for each in params)


@ignoring_one_process
def test_a_distributed_checkpoint_of_the_first_format_resumes(tmp_path):
    taken, saved = STORED[1, "AdamW", "wide"]
    groups = [{**saved["param_groups"][0], "params": ["0"]}]
    checkpoint.save({"state": {"0": saved["state"][0]}, "param_groups": groups}, checkpoint_id=tmp_path)
    model = holding(parameters((3, 40), dtype=torch.float32))
    optimizer = make("AdamW", model)
    checkpoint.load(state := get_optimizer_state_dict(model, optimizer), checkpoint_id=tmp_path)
    set_optimizer_state_dict(model, optimizer, state)
    (direct := make("AdamW", taken)).load_state_dict(saved)
    assert_same(optimizer.state_dict()["state"], direct.state_dict()["state"])


@ignoring_one_process
@pytest.mark.parametrize("flattens", [False, True])
@pytest.mark.parametrize("steps", [0, 3])
def test_a_distributed_checkpoint_with_uneven_tokens(tmp_path, flattens, steps):
    options, models = StateDictOptions(flatten_optimizer_state_dict=flattens), [holding(parameters()) for _ in range(3)]
    unbroken, saving, resumed = (smallbatch.AdamW(model, half_lives=(None, 100)) for model in models)
    run(saving, models[1], range(steps), tokens=7)
    checkpoint.save(get_optimizer_state_dict(models[1], saving, options=options), checkpoint_id=tmp_path)
    checkpoint.load(state := get_optimizer_state_dict(models[2], resumed, options=options), checkpoint_id=tmp_path)
    set_optimizer_state_dict(models[2], resumed, state, options=options)
    models[2].load_state_dict(models[1].state_dict())
    run(resumed, models[2], range(steps, 5), tokens=7)
    assert_same(list(models[2]), list(run(unbroken, models[0], range(5), tokens=7)))
    assert resumed.tokens_seen == 35


def size_of_a_step(optimizer, weight):
    before, weight.grad = weight.clone(), torch.ones_like(weight)
    optimizer.step()
    return (before - weight).item() / optimizer.param_groups[0]["lr"]


@both_routes
def test_state_that_is_zeroed_by_hand_starts_afresh(route):
    optimizer = smallbatch.Adam([weight := torch.zeros(1, dtype=torch.float64)], implementation=route)
    for _ in range(50):
        size_of_a_step(optimizer, weight)
    for key in ("step", "exp_avg", "exp_avg_sq"):
        optimizer.state[weight][key].zero_()
    assert_close([size_of_a_step(optimizer, weight) for _ in range(3)], [1.0] * 3, 1e-7)


def test_a_spell_in_pytorchs_optimizer():
    weight, saved = torch.zeros(1, dtype=torch.float64), None
    for kind in (smallbatch.Adam, torch.optim.Adam, smallbatch.Adam):
        optimizer = kind([weight])
        if saved:
            optimizer.load_state_dict(saved)
        assert_close([size_of_a_step(optimizer, weight) for _ in range(20)], [1.0] * 20, 1e-7)
        saved = optimizer.state_dict()


@pytest.mark.parametrize(
    ("kind", "decays"),
    [("AdamW", dict(half_lives=(None, 2e6))), ("Adafactor", dict(half_life=2e6)), ("SGD", dict(half_life=2e3))],
)
def test_a_half_life_outlasts_pytorchs_state_but_not_our_own(kind, decays):
    (key,), theirs = decays, getattr(torch.optim, kind)(params := parameters())
    run(theirs, params, range(2))
    optimizer = getattr(smallbatch, kind)(params, tokens_per_step=512, **decays)
    optimizer.load_state_dict(theirs.state_dict())
    run(optimizer, params, [2])
    assert optimizer.param_groups[0][key] == decays[key]
    other = getattr(smallbatch, kind)(params, tokens_per_step=64)
    other.load_state_dict(optimizer.state_dict())
    assert (other.param_groups[0][key], other.param_groups[0]["tokens_per_step"]) == (decays[key], 64)


def test_adamw_stays_decoupled_after_adams_state():
    results = []
    for module in (smallbatch, torch.optim):
        run(adam := torch.optim.Adam(params := parameters(), weight_decay=0.5), params, range(2))
        (optimizer := module.AdamW(params)).load_state_dict(adam.state_dict())
        results.append(run(optimizer, params, [2]))
    assert_close(*results)
