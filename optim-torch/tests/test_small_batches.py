"""What the package adds: half-lives, stochastic rounding, 8-bit state, the fused step and rescaling."""

import pytest
import torch

import smallbatch
from support import assert_close, assert_same, both_routes, every_kind, make, parameters, run


@pytest.mark.parametrize(
    ("kind", "by_tokens", "by_rate"),
    [
        ("AdamW", dict(half_lives=(128, 640)), dict(betas=(0.5**0.5, 0.5**0.1))),
        ("AdamW", {}, dict(betas=(0.9, 0.5 ** (64 / 10e6)))),
        ("Adam", dict(betas=(0.6, None), half_lives=(None, 64)), dict(betas=(0.6, 0.5))),
        ("SGD", dict(half_life=64), dict(momentum=0.5)),
        ("Muon", dict(half_life=32), dict(momentum=0.25)),
    ],
)
def test_a_half_life_is_the_rate_of_its_tokens(kind, by_tokens, by_rate):
    results = []
    for arguments in (dict(by_tokens, tokens_per_step=64), by_rate):
        params = parameters()
        results.append(run(getattr(smallbatch, kind)(params, **arguments), params, range(4)))
    assert_close(*results)


def test_adafactor_has_the_default_half_life_once_it_knows_the_tokens():
    assert smallbatch.Adafactor(parameters(), tokens_per_step=64).param_groups[0]["half_life"] == 10e6


@both_routes
def test_uneven_batches_decay_by_their_own_tokens(route):
    weight = torch.zeros(1, dtype=torch.float64)
    weight.grad = torch.ones_like(weight)
    optimizer = smallbatch.AdamW([weight], half_lives=(100, 400), implementation=route)
    for tokens in (30, 170, 200):
        optimizer.step(tokens=tokens)
    state = optimizer.state[weight]
    assert_close([state["exp_avg"].item(), state["exp_avg_sq"].item()], [1 - 0.5**4, 0.5])


@both_routes
@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16])
@pytest.mark.parametrize(("options", "expected"), [({}, 1 - 2e-4), (dict(stochastic_rounding=False), 1.0)])
def test_small_updates_are_kept_on_average(dtype, options, expected, route):
    weight, generator = torch.ones(200_000, dtype=dtype), torch.get_rng_state()
    weight.grad, optimizer = torch.ones_like(weight), smallbatch.SGD([weight], 1e-4, implementation=route, **options)
    optimizer.step()
    optimizer.step()
    assert_close(weight.double().mean().item(), expected, 1e-5)
    assert_same(torch.get_rng_state(), generator)


@both_routes
def test_the_noise_depends_on_the_seed_and_the_parameter(route):
    def stepped(seed):
        params = [torch.ones(1000, dtype=torch.bfloat16) for _ in range(2)]
        for parameter in params:
            parameter.grad = torch.ones_like(parameter)
        smallbatch.SGD(params, 2e-3, seed=seed, implementation=route).step()
        return params

    assert_same(stepped(0), stepped(0))
    assert not torch.equal(*stepped(0))
    assert not torch.equal(stepped(0)[0], stepped(1)[0])


@every_kind
def test_the_count_of_threads_changes_no_bit(kind):
    results, before = [], torch.get_num_threads()
    for threads in (1, 3):
        torch.set_num_threads(threads)
        params = parameters((300, 200), dtype=torch.bfloat16)
        results.append(run(make(kind, params), params, range(2)))
    torch.set_num_threads(before)
    assert_same(*results)


@pytest.mark.parametrize("kind", ["AdamW", "SGD", "Muon"])
def test_eight_bit_state_is_small_and_steps_nearly_alike(kind):
    start, wide, narrow = (parameters((64, 64), dtype=torch.float32) for _ in range(3))
    run(make(kind, wide), wide, range(10))
    run(optimizer := make(kind, narrow, state="q8"), narrow, range(10))
    assert 0 < (narrow[0] - wide[0]).norm() < 0.15 * (wide[0] - start[0]).norm()
    buffers = [each for each in optimizer.state[narrow[0]].values() if torch.is_tensor(each) and each.dim()]
    assert {buffer.nbytes for buffer in buffers} == {64 * 64 * 9 // 8}


def test_the_states_type_changes_in_mid_run():
    params = parameters((4, 45), dtype=torch.float32)
    run(optimizer := make("SGD", params), params, range(2))
    before = optimizer.state[params[0]]["momentum_buffer"].clone()
    params[0].grad.zero_()
    for state in ("q8", "wide"):
        optimizer.param_groups[0].update(state=state, weight_decay=0.0)
        optimizer.step()
    torch.testing.assert_close(optimizer.state[params[0]]["momentum_buffer"], 0.81 * before, rtol=0.27, atol=1e-3)


def test_rescaling_keeps_the_second_moments_half_life():
    groups = [{"params": parameters(), "betas": (0.9, 0.95)}]
    optimizer = smallbatch.AdamW(groups, lr=0.01, weight_decay=0.1, tokens_per_step=512 * 1024)
    optimizer.rescale(512, 1)
    group = optimizer.param_groups[0]
    assert_close(group["betas"], (0.9, 0.99989982), 1e-8)
    # Threefold for ten doublings.
    assert_close(group["lr"], 0.01 / 3**0.9)
    assert (group["weight_decay"], group["tokens_per_step"]) == (0, 1024)


@both_routes
@pytest.mark.parametrize("arguments", [dict(betas=(0.9, 0.95)), dict(tokens_per_step=250_000)])
def test_a_derived_beta2_never_lets_the_step_grow(arguments, route):
    weight = torch.zeros(1, dtype=torch.float64)
    optimizer = smallbatch.AdamW([weight], weight_decay=0.0, implementation=route, **arguments)
    optimizer.rescale(1, 16)
    for step in range(200):
        weight.zero_().grad = torch.full_like(weight, step == 0)
        optimizer.step()
        assert weight.abs() <= optimizer.param_groups[0]["lr"]


@both_routes
@every_kind
@pytest.mark.parametrize("bad", [torch.nan, torch.inf])
def test_nan_and_infinity_are_skipped_and_counted_until_the_run_has_diverged(kind, bad, route):
    (weight,) = params = parameters((5, 7), dtype=torch.float32)
    run(optimizer := make(kind, params, implementation=route), params, [0])
    before, weight.grad[2, 3] = weight.detach().clone(), bad
    optimizer.step()
    assert (weight == before).sum() == (35 if kind in ("Adafactor", "Muon") else 1)
    assert all(each.isfinite().all() for each in (weight, *optimizer.state[weight].values()) if torch.is_tensor(each))
    assert optimizer.skipped_steps() == 1
    with pytest.raises(ValueError, match="diverged"):
        for _ in range(201):
            optimizer.step()
    assert optimizer.skipped_steps() >= 100


@both_routes
def test_adafactor_trains_a_tensor_that_starts_at_zero_across_a_resume(route):
    weight, saved = torch.zeros(256, 16), None
    weight.grad = -torch.ones_like(weight)
    for _ in range(3):
        optimizer = smallbatch.Adafactor([weight], lr=0.01, tokens_per_step=8, implementation=route)
        if saved:
            optimizer.load_state_dict(saved)
        optimizer.step()
        saved = optimizer.state_dict()
    assert_close(weight, torch.full_like(weight, 0.03 / 16**0.5), 1e-8)


@both_routes
def test_cautious_decay_never_acts_against_the_step(route):
    weight = torch.tensor([1.0, 1.0], dtype=torch.float64)
    weight.grad = torch.tensor([1.0, -1.0], dtype=torch.float64)
    smallbatch.SGD([weight], 0.1, weight_decay=0.5, decay_form="cautious", implementation=route).step()
    assert_close(weight.tolist(), [0.85, 1.1])


IDS = torch.ones(2, 5, dtype=torch.int64)
MASK = torch.tensor([[1, 1, 1, 1, 1], [1, 1, 0, 0, 0]])


@pytest.mark.parametrize(
    ("batch", "tokens"),
    [
        (dict(input_ids=IDS, attention_mask=MASK, labels=IDS), 7),
        (dict(input_ids=IDS, attention_mask=None), 10),
        (dict(input_ids=IDS, attention_mask=torch.diag_embed(MASK.log())[:, None]), 7),
        (dict(chosen_input_ids=IDS, chosen_attention_mask=MASK, rejected_input_ids=IDS), 17),
        (dict(pixel_values=torch.ones(3, 2, 2), labels=IDS), 3),
        ((IDS, IDS), 10),
        (IDS, 10),
        (MASK.sum(), 7),
        (4, 4),
    ],
)
def test_a_steps_tokens_are_those_of_its_batches(batch, tokens):
    counted, told = (smallbatch.AdamW(parameters(), half_lives=(None, 500)) for _ in range(2))
    for step in range(3):
        smallbatch.count_tokens(counted, batch)
        counted.count_tokens(step)
        run(counted, counted.param_groups[0]["params"], [step])
        run(told, told.param_groups[0]["params"], [step], tokens=tokens + step)
    assert_same(counted.state_dict()["state"], told.state_dict()["state"])
    assert counted.tokens_seen == told.tokens_seen == 3 * tokens + 3


@every_kind
def test_a_step_of_no_tokens_moves_nothing(kind):
    with_it, without = (make(kind, parameters(), tokens_per_step=8) for _ in range(2))
    params = run(with_it, with_it.param_groups[0]["params"], [5], tokens=0)
    assert_same(run(with_it, params, [0]), run(without, without.param_groups[0]["params"], [0]))
    assert with_it.tokens_seen == 8
