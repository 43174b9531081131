"""`replay --against` passes the NumPy example, and fails it with any one bug. Build `replay` first."""

import shlex
import subprocess
import sys
from pathlib import Path

import pytest

EXAMPLES = Path(__file__).parents[1] / "examples"
REPLAY = Path(__file__).parents[3] / "target/debug/replay"
CLEAN = (EXAMPLES / "with_numpy.py").read_text()
NOISE = "rng.random(w.shape)"

#: For each bug: the right text, the wrong one, and what the report has to say.
BUGS = {
    "epsilon_inside": (
        'np.sqrt(v / c2) + o.get("epsilon", 1e-8)',
        'np.sqrt(v / c2 + o.get("epsilon", 1e-8))',
        "ε inside",
    ),
    "epsilon_early": (
        'np.sqrt(v / c2) + o.get("epsilon", 1e-8)',
        '(np.sqrt(v) + o.get("epsilon", 1e-8)) / c2**0.5',
        "ε added before",
    ),
    "epsilon_default": ('"epsilon", 1e-8', '"epsilon", 1e-7', "adam:"),
    "no_correction": ('correction(s, "first", b1), correction(s, "second", b2)', "1, 1", "no bias correction"),
    "correction_by_power": ("state.get(name, 1.0) * b", 'b ** state["step"]', "1 − βᵗ"),
    "correction_one_step_ahead": ("state.get(name, 1.0) * b", "state.get(name, b) * b", "adam:"),
    "correction_stops_at_step_100": ("float(1 - state[name])", '1 - state[name] * (state["step"] < 100)', "step 100:"),
    "no_beta2_floor": ("max(b2, b1 * b1)", "b2", "not raised"),
    "floor_on_a_given_beta2": ('if "t2" in o:', "if True:", "adam:"),
    "half_life_by_e": ("0.5 ** (tokens", "math.e ** (-tokens", "adam:"),
    "tokens_ignored": ('step.get("tokens", 1)', "1", "one token"),
    "tokens_of_the_first_step": ('step.get("tokens", 1)', 'case["steps"][0].get("tokens", 1)', "step 2:"),
    "amsgrad_forgets": ('s.get("largest", 0)', "0", "no maximum"),
    "coupled_decay": ('options.get("decay_form")', '"coupled"', "coupled decay"),
    "decay_without_lr": ('step["lr"] * (u + decay * decaying)', 'step["lr"] * u - decay * decaying', "not multiplied"),
    "decay_after_step": (
        "decay * decaying)",
        'decay * (decaying - step["lr"] * u * (form is None)))',
        "after its step",
    ),
    "cautious_reversed": ("u * w >= 0", "u * w <= 0", "cautious"),
    "adafactor_without_decay": (
        'options.get("weight_decay", 0.0)',
        'options.get("weight_decay", 0) * (rule != adafactor)',
        "no weight decay",
    ),
    "nesterov_ignored": ('+ gain * g if o.get("nesterov")', "+ gain * g if False", "no Nesterov"),
    "sum_not_scaled": ('(1 - b) / s.setdefault("first", 1 - b)', "1", "not scaled"),
    "lion_uses_the_new_momentum": ("np.sign(b1 * m", 'np.sign(b1 * s["m"]', "lion:"),
    "lion_sign_of_zero": ("np.sign(b1 * m + (1 - b1) * g)", "np.where(b1 * m + (1 - b1) * g < 0, -1, 1)", "lion:"),
    "power_as_rate": (
        's["step"] ** -o["decay_power"]',
        '(1 - o["decay_power"]) / correction(s, "p", o["decay_power"])',
        "power rule taken for a rate",
    ),
    "no_rms_floor": ("max(1e-3, rms(w))", "rms(w)", "no floor of 1e-3"),
    "rms_floor_added": ("max(1e-3, rms(w))", "(1e-3 + rms(w))", "adafactor:"),
    "always_clipped": ("max(1, rms(u) / o", "max(1e-30, rms(u) / o", "adafactor:"),
    "threshold_off_by_one": ('>= o.get("min_dim_to_factor", 128)', '> o.get("min_dim_to_factor", 128)', "adafactor:"),
    "default_threshold": ('"min_dim_to_factor", 128', '"min_dim_to_factor", 64', "adafactor:"),
    "row_mean_over_the_stack": ("r.mean(-2, keepdims=True)", "r.mean()", "adafactor:"),
    "adafactor_epsilon": ("g * g + 1e-30", "g * g + 1e-24", "adafactor:"),
    "other_layout": ('o["layout"] == "out_in"', 'o["layout"] != "out_in"', "the other layout"),
    "norm_over_the_stack": ("sum((-2, -1), keepdims=True)", "sum()", "muon:"),
    "coefficient_typo": ("2.0315", "2.0135", "muon:"),
    "nesterov_correction": ('(1 - b * s["first"])', "filled", "muon:"),
    "state_in_f32": ('"f64": (np.float64', '"f64": (np.float32', "sgd:"),
    "truncation": ("np.round(w / ulp)", "np.trunc(w / ulp)", 'f16","shape":[1],'),
    "no_noise": (NOISE, "0.5", "bias"),
    "noise_too_narrow": (NOISE, f"0.9 * {NOISE}", "bias"),
    "noise_of_eight_bits": (NOISE, "rng.integers(256, size=w.shape) / 256", "bias"),
    "centred_noise_of_eight_bits": (NOISE, "(rng.integers(256, size=w.shape) + 0.5) / 256", "bias"),
    "noise_too_wide": (NOISE, f"2 * {NOISE} - 0.5", "smallest"),
    "noise_from_a_short_table": (NOISE, "np.resize(rng.random(16384), w.shape)", "between elements"),
    "noise_reseeded": (NOISE, "np.random.default_rng(1).random(w.shape)", "between steps"),
}


def check(tmp_path, source, dtype="f64"):
    (script := tmp_path / "subject.py").write_text(source)
    command = shlex.join([sys.executable, str(script), dtype])
    return subprocess.run([REPLAY, "--dtype", dtype, "--against", command], capture_output=True, text=True)


@pytest.mark.parametrize("dtype", ["f64", "f32", "bf16"])
def test_the_clean_implementation_passes(tmp_path, dtype):
    run = check(tmp_path, CLEAN, dtype)
    assert run.returncode == 0 and "rounding statistics" in run.stdout, run.stdout + run.stderr


@pytest.mark.parametrize("bug", BUGS)
def test_a_bug_is_found_and_named(tmp_path, bug):
    right, wrong, message = BUGS[bug]
    assert CLEAN.count(right) == 1
    run = check(tmp_path, CLEAN.replace(right, wrong))
    assert run.returncode == 1 and message in run.stdout, run.stdout + run.stderr
