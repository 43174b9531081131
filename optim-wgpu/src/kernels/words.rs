//! optim-core's scalars as the shaders' structs.

use optim_core::DecayForm;
use optim_core::backend::{Update, ledger};
use optim_core::elementwise::Ema;

use crate::{Word, words};

/// The workgroups for a kernel whose 256 threads each take a quad.
pub(super) fn quad_groups(len: usize) -> usize {
    len.div_ceil(1024)
}

/// The shaders' `Update`, for a run that starts at element `offset`.
pub(super) fn update_words(update: &Update, offset: usize) -> [Word; 12] {
    let [first, second] = update.noise.map_or([0; 2], |noise| noise.seeds());
    let coupled = if update.decay_form == DecayForm::Coupled { update.weight_decay } else { 0.0 };
    let prescale = if update.gradient_scale < f32::MIN_POSITIVE.into() { 0.5_f64.powi(64) } else { 1.0 };
    words![
        update.learning_rate,
        update.weight_decay - coupled,
        coupled,
        update.decay_form == DecayForm::Cautious,
        prescale,
        update.gradient_scale / prescale,
        first,
        second,
        update.noise.is_some(),
        update.saturates,
        offset,
        0_u32
    ]
}

/// The shaders' `Average`. Whichever of β and `1 − β` is smaller has the more digits, and is used.
pub(super) fn average_words(average: &Ema, update: &Update) -> [Word; 8] {
    let Ema { one_minus_beta: forget, gain, noise, .. } = *average;
    let (keep, forget) = if forget < 0.5 { (1.0, forget) } else { (1.0 - forget, 0.0) };
    let [first, second] = noise.map_or([0; 2], |noise| noise.seeds());
    words![keep, forget, gain, 0_u32, first, second, noise.is_some(), update.saturates]
}

/// The shaders' `Ledger`.
pub(super) fn ledger_words(update: &Update) -> [Word; 12] {
    let [a, b, c, d] = [0, 1, 2, 3].map(|slot| update.ledger_shares(slot));
    let [stamp, last_stamp] = [update.step, update.step.wrapping_sub(1)].map(ledger::stamp);
    let page = update.step as usize % 2 * ledger::PAGE;
    words![a[0], b[0], c[0], d[0], a[1], b[1], c[1], d[1], stamp, last_stamp, page, ledger::PAGE - page]
}

/// `update` as Adafactor and Muon take it, which hold an overflow at the largest number.
pub(super) fn saturating(mut update: Update) -> Update {
    update.saturates = true;
    update
}
