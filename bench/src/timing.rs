//! Timing on a machine whose speed drifts: contenders take turns, in several short rounds.

use std::time::{Duration, Instant};

use anyhow::Result;
use rand::{RngExt, SeedableRng};
use rand_pcg::Pcg64Mcg;

const ROUNDS: usize = 9;
/// A turn is as many runs as fit in this time, and at least one. `peers.py` takes turns in the same way.
const TURN: Duration = Duration::from_millis(250);
/// Something slower than this, in milliseconds, sits out the rounds after its first.
const VERY_SLOW: f64 = 15_000.0;

/// Takes one turn, and returns the median milliseconds of its runs.
pub type Contender = Box<dyn FnMut() -> Result<f64>>;

fn median(mut values: Vec<f64>) -> f64 {
    values.sort_by(f64::total_cmp);
    values[values.len() / 2]
}

pub fn contender(mut run: impl FnMut() -> Result<()> + 'static) -> Result<Contender> {
    timed_contender(move || {
        let start = Instant::now();
        run().map(|()| start.elapsed())
    })
}

/// For a run that times only a part of itself. It is run once here, to warm it up.
pub fn timed_contender(mut run: impl FnMut() -> Result<Duration> + 'static) -> Result<Contender> {
    run()?;
    Ok(Box::new(move || {
        let (turn, mut times) = (Instant::now(), Vec::new());
        while turn.elapsed() < TURN {
            times.push(1e3 * run()?.as_secs_f64());
        }
        Ok(median(times))
    }))
}

/// Each contender's median over the rounds, in milliseconds.
pub fn race<const N: usize>(mut contenders: [Option<Contender>; N]) -> Result<[Option<f64>; N]> {
    let mut turns = [(); N].map(|()| Vec::new());
    for _ in 0..ROUNDS {
        for (contender, turns) in contenders.iter_mut().zip(&mut turns) {
            if let Some(contender) = contender.as_mut().filter(|_| turns.iter().all(|&time| time < VERY_SLOW))
            {
                turns.push(contender()?);
            }
        }
    }
    Ok(turns.map(|turns| (!turns.is_empty()).then(|| median(turns))))
}

/// Uniform between −1 and 1.
pub fn random(seed: u64, len: usize) -> Vec<f32> {
    let mut rng = Pcg64Mcg::seed_from_u64(seed);
    (0..len).map(|_| 2.0 * rng.random::<f32>() - 1.0).collect()
}
