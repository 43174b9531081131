//! What any faithful implementation can answer to a case.
//!
//! The naive version runs many times, with random errors well above the type's own wherever a program would round.
//! Their spread is the tolerance, so it is wide only where the case is ill-conditioned: where `1 − β` cancels, where
//! Newton–Schulz inflates a small singular value, or where a sign is about to flip.

use std::fmt;

use optim_conformance::Dtype;
use optim_conformance::case::{Case, StateKind};
use optim_conformance::naive::{self, Noise, Variant};

use crate::number_type::NumberType;

const RUNS: u64 = 16;
/// The errors of arithmetic and of a β, in units of roundoff.
const ARITHMETIC: f64 = 16.0;
const BETA: f64 = 8.0;
/// The tolerance over the largest deviation seen.
const MARGIN: f64 = 2.0;

pub struct Expected {
    number: NumberType,
    exact: Vec<f64>,
    /// The least and the greatest that each weight may be.
    bounds: Vec<[f64; 2]>,
}

#[derive(Clone, Debug)]
pub enum Miss {
    Error(String),
    Length { found: usize, expected: usize },
    Weight { index: usize, found: f64, exact: f64, bounds: [f64; 2] },
    NotOfTheType { index: usize, found: f64 },
}

impl Expected {
    /// `dtype` holds unless the case has its own.
    pub fn of(case: &Case, dtype: Dtype, variant: Option<Variant>) -> Self {
        let number = NumberType::of(case.dtype.unwrap_or(dtype));
        let (roundoff, config) = (number.arithmetic().unit_roundoff(), case.optimizer);
        let bf16_roundoff = NumberType::of(Dtype::Bf16).unit_roundoff();
        let noise = Noise {
            arithmetic: ARITHMETIC * roundoff,
            beta: BETA * roundoff,
            matmul: if config.allow_bf16 == Some(true) { 2.0 * bf16_roundoff } else { ARITHMETIC * roundoff },
            state: if config.state == Some(StateKind::Q8) { 0.125 } else { 0.0 },
            weights: number.unit_roundoff() * if case.is_stochastic() { 2.0 } else { 1.0 },
            least_normal_weight: number.least_normal,
            ..Noise::default()
        };
        let exact = naive::run_with(case, variant, &Noise::default());
        let mut spreads = vec![0.0_f64; exact.len()];
        for seed in 0..RUNS {
            let perturbed = naive::run_with(case, variant, &Noise { seed, ..noise.clone() });
            for ((spread, found), exact) in spreads.iter_mut().zip(perturbed).zip(&exact) {
                *spread = spread.max(if found.is_finite() { (found - exact).abs() } else { f64::MAX / 8.0 });
            }
        }
        let bounds = exact.iter().zip(spreads).map(|(exact, spread)| {
            let [least, greatest] = [exact - MARGIN * spread, exact + MARGIN * spread];
            match number.is_16_bit() && !case.is_stochastic() {
                true => [number.nearest(least), number.nearest(greatest)],
                false => [number.below(least), number.above(greatest)],
            }
        });
        Self { number, bounds: bounds.collect(), exact }
    }

    /// Whether the case is worth asking: a good share of the weights that move could not have stayed where they were.
    pub fn is_telling(&self, start: &[f64]) -> bool {
        let moving = || (0..start.len()).filter(|&index| self.exact[index] != start[index]);
        let is_tight = |&index: &usize| {
            let [least, greatest] = self.bounds[index];
            (greatest - least) / 2.0 < (self.exact[index] - start[index]).abs()
        };
        4 * moving().filter(is_tight).count() >= moving().count()
    }

    /// The weight that is furthest outside its bounds, if any is.
    pub fn miss(&self, weights: &[f64]) -> Option<Miss> {
        if weights.len() != self.exact.len() {
            return Some(Miss::Length { found: weights.len(), expected: self.exact.len() });
        }
        let mut worst = (0.0, None);
        for (index, (&found, &bounds)) in weights.iter().zip(&self.bounds).enumerate() {
            let held = match self.number.printed_as(found) {
                _ if !self.number.is_16_bit() || !found.is_finite() => found,
                Some(held) => held,
                None => return Some(Miss::NotOfTheType { index, found }),
            };
            let excess =
                if found.is_finite() { (bounds[0] - held).max(held - bounds[1]) } else { f64::INFINITY };
            if excess > worst.0 {
                worst = (excess, Some(Miss::Weight { index, found, exact: self.exact[index], bounds }));
            }
        }
        worst.1
    }
}

impl Miss {
    pub fn index(&self) -> usize {
        match *self {
            Self::Weight { index, .. } | Self::NotOfTheType { index, .. } => index,
            Self::Error(_) | Self::Length { .. } => 0,
        }
    }
}

impl fmt::Display for Miss {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Error(message) => write!(f, "the answer to this valid case is the error {message:?}"),
            Self::Length { found, expected } => {
                write!(f, "there are {found} weights, and should be {expected}")
            }
            Self::Weight { index, found, exact, bounds: [least, greatest] } => {
                let within = (greatest - exact).max(exact - least);
                write!(f, "weight {index} is {found:?}, and should be {exact:?} within {within:.1e}")
            }
            Self::NotOfTheType { index, found } => write!(
                f,
                "weight {index} is {found:?}, which the case's 16-bit type does not hold. \
                 If you have no such type, answer {{\"unsupported\": \"dtype\"}}"
            ),
        }
    }
}
