//! Trains a head on a frozen body, unfreezes the body half way, and resumes from saved state to the same bits.
//!
//! The body is bf16 and the head f32, clipped together. The network is `y = head · tanh(body · x)`.

use std::ops::Range;

use optim_core::model::{AnyTensor, Group, Parameter};
use optim_core::{Adam, Beta, Cpu, HalfLife, ModelOptimizer, Schedule, Shape, bf16};

const INPUTS: usize = 3;
const HIDDEN: usize = 8;
const STEPS: u64 = 20_000;

type Result<T> = std::result::Result<T, Box<dyn std::error::Error>>;

#[derive(Clone, PartialEq)]
struct Network {
    body: Vec<bf16>,
    head: Vec<f32>,
}

/// Continues from `saved`, if there is any. Returns the new state, and the mean loss of the last 100 steps.
fn train(network: &mut Network, saved: Option<&[u8]>, steps: Range<u64>) -> Result<(Vec<u8>, f32)> {
    let (mut cpu, adam) = (Cpu::new(), Group::new(Adam::new(Beta::new(0.9)?, HalfLife::new(500.0)?)));
    let (thawed, schedule) =
        (adam.with_learning_rate_factor(0.5)?, Schedule::warmup_cosine(0.1, 100, STEPS)?);

    // Groups are not state, so they are built as they stood when the state was saved.
    let mut optimizer =
        ModelOptimizer::new(&mut cpu, [Parameter::new("head", Shape::vector(HIDDEN)?)], adam)?
            .with_clipping(1.0)?;
    let body = Parameter::new("body", Shape::matrix(HIDDEN, INPUTS)?);
    optimizer.add(&mut cpu, body, if steps.start > STEPS / 2 { thawed } else { Group::FROZEN })?;
    if let Some(saved) = saved {
        optimizer.load(&mut cpu, saved)?;
    }

    let mut loss = 0.0;
    for seen in steps.clone() {
        if seen == STEPS / 2 {
            optimizer.set_group(&mut cpu, "body", thawed)?;
        }
        let x = [1.0, 0.7, 2.3].map(|frequency: f32| (seen as f32 * frequency).sin());
        let unit =
            |row: &[bf16]| row.iter().zip(x).map(|(weight, x)| weight.to_f32() * x).sum::<f32>().tanh();
        let hidden: Vec<f32> = network.body.chunks(INPUTS).map(unit).collect();
        let output: f32 = network.head.iter().zip(&hidden).map(|(weight, hidden)| weight * hidden).sum();
        let error = output - (3.0 * x[0] - 2.0 * x[1] + x[2]).tanh();
        loss += if seen + 100 >= steps.end { error * error / 100.0 } else { 0.0 };

        let d_head: Vec<f32> = hidden.iter().map(|hidden| error * hidden).collect();
        let d_row = |(weight, hidden): (&f32, &f32)| x.map(|x| error * weight * (1.0 - hidden * hidden) * x);
        let d_body: Vec<f32> = network.head.iter().zip(&hidden).flat_map(d_row).collect();
        let tensors = [
            AnyTensor::new("body", &mut network.body, &d_body),
            AnyTensor::new("head", &mut network.head, &d_head),
        ];
        optimizer.step_mixed(&mut cpu, tensors, schedule.step(optimizer.tokens_seen(), 1)?)?;
    }
    Ok((optimizer.save(&mut cpu)?, loss))
}

fn main() -> Result<()> {
    let body =
        (0..HIDDEN * INPUTS).map(|index| bf16::from_f32((index as f32 * index as f32).sin() / 2.0)).collect();
    let start = Network { body, head: vec![0.0; HIDDEN] };

    let mut unbroken = start.clone();
    let (expected, _) = train(&mut unbroken, None, 0..STEPS)?;

    let mut resumed = start.clone();
    let (saved, head_alone) = train(&mut resumed, None, 0..STEPS / 2)?;
    assert!(resumed.body == start.body);
    let (saved, _) = train(&mut resumed, Some(&saved), STEPS / 2..3 * STEPS / 4)?;
    let (saved, whole) = train(&mut resumed, Some(&saved), 3 * STEPS / 4..STEPS)?;

    assert!(resumed == unbroken && saved == expected);
    assert!(whole < head_alone / 10.0, "the loss went from {head_alone} to {whole}");
    println!(
        "loss {head_alone:.5} with the head alone, {whole:.5} with the body; resumed twice, to the same bits"
    );
    Ok(())
}
