//! The paper's rule for the batch size: the smallest that keeps the hardware busy.

use std::time::{Duration, Instant};

use anyhow::Result;
use gpt_engine::choice;
use gpt_engine::choice::DeviceChoice;
use gpt_engine::decoder::{Batch, Decoder, initialize};
use gpt_engine::shuffle::mix;
use gpt_formats::units::Count;
use optim_core::Step;

use crate::memory;
use crate::settings::{BatchSchedule, Settings};

const LARGEST: u64 = 1024;
const NEAR_BEST: f64 = 0.95;
const TIME_FOR_EACH: Duration = Duration::from_millis(400);

/// Doubles the batch size until two doublings in a row gain nothing, or memory runs out.
pub fn fastest_small_batch(settings: &Settings, choice: DeviceChoice) -> Result<u64> {
    let (available, mut rates) = (memory::available(choice)?, Vec::new());
    let at = |size: u64| Settings { batch_size: BatchSchedule::fixed(size), ..settings.clone() };
    memory::check_fits(&at(1), choice, false, available)?;
    let mut device = choice::open(choice, settings.model, settings.weights, Some(at(1).training()?), None)?;
    initialize(device.as_mut(), &settings.model, settings.seed)?;
    for size in (0..=LARGEST.ilog2()).map(|doublings| 1 << doublings) {
        let has_levelled = rates.len() >= 3 && choose(&rates) <= size / 8;
        if has_levelled || memory::check_fits(&at(size), choice, false, available).is_err() {
            break;
        }
        let rate = tokens_per_second(&at(size), device.as_mut())?;
        eprintln!("batch size {size:>4}: {} tokens/s", Count(rate.round() as u64));
        rates.push((size, rate));
    }
    Ok(choose(&rates))
}

fn choose(rates: &[(u64, f64)]) -> u64 {
    let best = rates.iter().fold(0.0_f64, |best, (_, rate)| best.max(*rate));
    rates.iter().find(|(_, rate)| *rate >= NEAR_BEST * best).map_or(1, |(size, _)| *size)
}

/// From the median of a few steps on random tokens.
fn tokens_per_second(settings: &Settings, device: &mut dyn gpt_engine::device::Device) -> Result<f64> {
    let tokens = settings.room().tokens;
    let model = Decoder::new(device, settings.model, tokens, settings.purpose())?;
    let random: Vec<u32> =
        (0..=tokens as u64).map(|place| (mix(place) % settings.model.vocabulary as u64) as u32).collect();
    let batch = Batch::new(&random[..tokens], &random[1..]);
    let (began, mut times) = (Instant::now(), Vec::new());
    while times.len() < 3 || began.elapsed() < TIME_FOR_EACH {
        let step_began = Instant::now();
        model.step_on(device, Step::new(0.0, tokens as u64)?, &batch)?;
        device.take_losses(true)?;
        times.push(step_began.elapsed());
    }
    times.sort();
    Ok(tokens as f64 / times[times.len() / 2].as_secs_f64())
}

#[cfg(test)]
mod tests {
    #[test]
    fn the_smallest_batch_near_the_best_is_chosen() {
        assert_eq!(super::choose(&[(1, 60.0), (2, 94.0), (4, 96.0), (8, 100.0), (16, 90.0)]), 4);
    }
}
