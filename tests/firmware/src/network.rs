//! A two-layer network that learns to imitate another. The host and the firmware both run this file.

use optim_core::{Adam, Beta, Cpu, Error, HalfLife, Optimizer, Schedule, Shape, State};

const OUTER: usize = 4;
const HIDDEN: usize = 16;
pub const LAYER: usize = OUTER * HIDDEN;
const STEPS: u64 = 1500;
/// Muon's need, which is the largest. A step that needs more returns an error.
const SCRATCH: usize = 2 * LAYER + 4 * OUTER * OUTER;

pub struct Trained {
    /// `[HIDDEN, OUTER]` and `[OUTER, HIDDEN]`.
    pub weights: [[f32; LAYER]; 2],
    pub first_loss: f32,
    pub last_loss: f32,
}

/// Naming one optimizer's type, and not the enum of all four, leaves the others' kernels out of the flash.
#[cfg(feature = "adam-only")]
pub type Rule = Adam;
#[cfg(not(feature = "adam-only"))]
pub type Rule = Optimizer;
pub const RUNS: usize = if cfg!(feature = "adam-only") { 1 } else { 4 };

pub fn runs() -> Result<[(Rule, f64); RUNS], Error> {
    // Slow enough to be rounded stochastically.
    let adam = Adam::new(Beta::new(0.9)?, HalfLife::new(1e6)?);
    #[cfg(feature = "adam-only")]
    return Ok([(adam, 0.02)]);
    #[cfg(not(feature = "adam-only"))]
    Ok([
        (optim_core::Sgd::new().into(), 0.1),
        (adam.into(), 0.02),
        (optim_core::Adafactor::new(HalfLife::new(500.0)?).with_min_dim_to_factor(2).into(), 0.03),
        (optim_core::Muon::new(optim_core::Layout::OutIn).into(), 0.01),
    ])
}

/// The rule as one of the four.
pub fn described(rule: impl Into<Optimizer>) -> Optimizer {
    rule.into()
}

/// Uniform between −1 and 1.
fn random<const N: usize>(state: &mut u32) -> [f32; N] {
    core::array::from_fn(|_| {
        *state = state.wrapping_mul(1_664_525).wrapping_add(1_013_904_223);
        (*state >> 8) as f32 / (1 << 23) as f32 - 1.0
    })
}

fn forward([first, second]: &[[f32; LAYER]; 2], input: [f32; OUTER]) -> ([f32; HIDDEN], [f32; OUTER]) {
    let dot = |row: &[f32], values: &[f32]| {
        row.iter().zip(values).map(|(weight, value)| weight * value).sum::<f32>()
    };
    let hidden = core::array::from_fn(|unit| dot(&first[unit * OUTER..], &input).max(0.0));
    (hidden, core::array::from_fn(|unit| dot(&second[unit * HIDDEN..], &hidden)))
}

pub fn train(optimizer: Rule, learning_rate: f64) -> Result<Trained, Error> {
    let shapes = [Shape::matrix(HIDDEN, OUTER)?, Shape::matrix(OUTER, HIDDEN)?];
    let (mut first_memory, mut second_memory, mut scratch) =
        ([0.0; 2 * LAYER], [0.0; 2 * LAYER], [0.0; SCRATCH]);
    let mut first_state = State::in_memory(
        optimizer,
        shapes[0],
        &mut first_memory[..described(optimizer).state_len(shapes[0])?],
    )?;
    let mut second_state = State::in_memory(
        optimizer,
        shapes[1],
        &mut second_memory[..described(optimizer).state_len(shapes[1])?],
    )?;
    let (mut cpu, schedule) =
        (Cpu::with_scratch(&mut scratch), Schedule::warmup_cosine(learning_rate, STEPS / 20, STEPS)?);

    let mut seed = 1;
    let [teacher, mut weights] =
        [(); 2].map(|()| [(); 2].map(|()| random::<LAYER>(&mut seed).map(|weight| weight / 2.0)));
    let (mut first_loss, mut last_loss) = (0.0, 0.0);
    for seen in 0..STEPS {
        let input = random(&mut seed);
        let ((hidden, output), (_, target)) = (forward(&weights, input), forward(&teacher, input));
        let error: [f32; OUTER] = core::array::from_fn(|unit| output[unit] - target[unit]);
        let loss = error.iter().map(|error| error * error).sum::<f32>() / 20.0;
        first_loss += if seen < 20 { loss } else { 0.0 };
        last_loss += if seen >= STEPS - 20 { loss } else { 0.0 };

        let back =
            |unit: usize| (0..OUTER).map(|out| error[out] * weights[1][out * HIDDEN + unit]).sum::<f32>();
        let first: [f32; LAYER] = core::array::from_fn(|at| {
            if hidden[at / OUTER] > 0.0 { back(at / OUTER) * input[at % OUTER] } else { 0.0 }
        });
        let second: [f32; LAYER] = core::array::from_fn(|at| error[at / HIDDEN] * hidden[at % HIDDEN]);
        let step = schedule.step(seen, 1)?;
        optimizer.step(&mut cpu, &mut first_state, &mut weights[0], &first, step)?;
        optimizer.step(&mut cpu, &mut second_state, &mut weights[1], &second, step)?;
    }
    Ok(Trained { weights, first_loss, last_loss })
}
