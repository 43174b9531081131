"""`state_dict` and pickling."""

import copy
import io
import pickle
from pathlib import Path

import pytest
import torch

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
    assert_same(run(resumed, taken, range(3, 6)), run(optimizer, params, range(3, 6)))


@both_routes
@every_kind
def test_a_resume_has_the_same_bits_and_f32_state_beside_bf16(kind, forced):
    assert_resumes(kind, force_operators=forced, seed=5, tokens_per_step=8)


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
    assert saved["param_groups"][0].keys() == unbroken.param_groups[0].keys()
