//! Stochastic rounding, judged by its statistics.
//!
//! Each test counts an event over many weights, and fails where Chernoff's bound gives so large a deviation less than
//! its share of [`FALSE_ALARM`]. The bound holds for any independent draws, so no particular noise is asked for.

use optim_conformance::case::{Case, CaseStep, Config, Kind, RoundingKind};
use optim_conformance::{Dtype, naive};

use crate::number_type::NumberType;

/// The most that a whole run can fail a right implementation.
pub const FALSE_ALARM: f64 = 1e-6;
/// More than a run has of the tests of a share, and of those of a distance between elements. Each kind gets half.
const SHARE_TESTS: f64 = 2000.0;
const DISTANCE_TESTS: f64 = 200_000.0;

const COLUMNS: usize = 256;
/// Inside a binade and at its edge, where the neighbour below is nearer.
const STARTS: [f64; 4] = [1.5, -1.5, 1.0, -1.0];

pub struct Experiment {
    pub case: Case,
    number: NumberType,
    /// The steps that each take a weight half way to its neighbour, or none where one step tests for bias.
    half_steps: u32,
}

/// The experiments for one rule and type. `is_thorough` takes eight times the weights, and sees a bias of 2%.
pub fn experiments(config: Config, dtype: Dtype, is_thorough: bool) -> Vec<Experiment> {
    let (number, rows) =
        (NumberType::of(dtype), if is_thorough && config.kind != Kind::Muon { 128 } else { 16 });
    // Each step is so many units in the last place of 1.5.
    let experiment = |rows: usize, ulps: &[f64], half_steps: u32| {
        let start = |index: usize| if half_steps == 0 { STARTS[index % 4] } else { STARTS[0] };
        let slope = |index: usize| if half_steps == 0 && index / COLUMNS % 2 == 1 { -1.0 } else { 1.0 };
        let [weights, gradient] = [&start as &dyn Fn(usize) -> f64, &slope]
            .map(|value| (0..rows * COLUMNS).map(value).collect::<Vec<_>>());
        let mut case = Case::new(config, &[rows, COLUMNS], weights, Vec::new());
        (case.dtype, case.rounding) = (Some(dtype), Some(RoundingKind::Stochastic));
        for ulps in ulps {
            // So many tokens that no half-life leaves `1 − β` to the last bits of an f32.
            let tokens = if config.t1.or(config.t2).is_some() { 1 << 24 } else { 1 };
            let before = naive::run(&case)[0];
            case.steps.push(CaseStep { lr: 1.0, gradient: gradient.clone(), tokens });
            let direction = before - naive::run(&case)[0];
            case.steps.iter_mut().rev().take(1).for_each(|step| step.lr = ulps * number.ulp(1.5) / direction);
        }
        Experiment { case, number, half_steps }
    };
    // Noise of too few bits moves a weight too seldom at the first small step, or too often at the second.
    let biases = [0.3, 0.8, 1.0 / 600.0, 1.0 / 4096.0].map(|ulps| experiment(rows, &[ulps], 0));
    let independence = [
        experiment(16, &[0.0], 0),
        experiment(rows, &[0.5], 1),
        experiment(16, &[0.5, 0.5], 2),
        experiment(16, &[0.5, 0.0, 0.5], 2),
        experiment(16, &[0.5; 8], 8),
    ];
    biases.into_iter().chain(independence).collect()
}

/// Whether `hits` of `count` is too far from a chance within `slack` of `chance`, in one of so many tests.
fn is_unlikely(hits: usize, count: usize, chance: f64, slack: f64, tests: f64) -> bool {
    let share = hits as f64 / count as f64;
    let chance = share.clamp(chance - slack, chance + slack);
    let term = |share: f64, chance: f64| if share == 0.0 { 0.0 } else { share * (share / chance).ln() };
    let kl_divergence = term(share, chance) + term(1.0 - share, 1.0 - chance);
    count as f64 * kl_divergence > (4.0 * tests / FALSE_ALARM).ln()
}

fn percent(share: f64) -> String {
    format!("{:.2}%", 100.0 * share)
}

/// One weight's step.
struct Rounded {
    start: f64,
    exact: f64,
    neighbours: [f64; 2],
    found: f64,
}

impl Experiment {
    /// What is wrong with these weights, if anything.
    pub fn fault(&self, weights: &[f64]) -> Option<String> {
        if weights.len() != self.case.weights.len() {
            return Some(format!(
                "there are {} weights, and should be {}",
                weights.len(),
                self.case.weights.len()
            ));
        }
        let weights: Vec<_> =
            weights.iter().map(|&weight| self.number.printed_as(weight).unwrap_or(weight)).collect();
        if self.half_steps == 0 { self.bias(&weights) } else { self.correlation(&weights) }
    }

    fn bias(&self, weights: &[f64]) -> Option<String> {
        let (number, exact) = (self.number, naive::run(&self.case));
        let all = self.case.weights.iter().zip(exact).zip(weights).map(|((&start, exact), &found)| Rounded {
            start,
            exact,
            neighbours: [number.below(exact), number.above(exact)],
            found,
        });
        let all: Vec<_> = all.collect();
        if let Some(Rounded { start, exact, neighbours, found }) =
            all.iter().find(|each| !each.neighbours.contains(&each.found))
        {
            return Some(format!(
                "wrong neighbour: {start} steps to {exact}, and became {found}, which is neither of {neighbours:?}"
            ));
        }
        // What f32 arithmetic can do to the chance: a few roundings of the weight, and many of the update.
        let slack = (8.0 * number.arithmetic().unit_roundoff() + 2e-3 * (all[0].exact - all[0].start).abs())
            / number.ulp(1.5);
        // Of the weights that are `chosen`, those that went up where `is_up` says, and down elsewhere.
        let test = |name: &str,
                    chosen: &dyn Fn(&Rounded) -> bool,
                    (way, is_up): (&str, fn(&Rounded) -> bool)| {
            let (mut hits, mut count, mut chances) = (0, 0, 0.0);
            for each in all.iter().filter(|each| chosen(each) && each.neighbours[0] < each.neighbours[1]) {
                let up = (each.exact - each.neighbours[0]) / (each.neighbours[1] - each.neighbours[0]);
                hits += usize::from(each.found == each.neighbours[usize::from(is_up(each))]);
                (count, chances) = (count + 1, chances + if is_up(each) { up } else { 1.0 - up });
            }
            (count > 0 && is_unlikely(hits, count, chances / count as f64, slack, SHARE_TESTS)).then(|| {
                let [found, right] = [hits as f64, chances].map(|sum| percent(sum / count as f64));
                format!("bias: of {count} weights {name}, {found} were rounded {way}, and {right} should be")
            })
        };
        let onward: (_, fn(&Rounded) -> bool) = ("onward", |each| each.exact > each.start);
        let grows = |each: &Rounded| each.exact.abs() > each.start.abs();
        let mut alike = (0..4).chain(COLUMNS..COLUMNS + 4).map(|index| &all[index]);
        alike
            .find_map(|one| {
                let is_alike = |each: &Rounded| each.start == one.start && grows(each) == grows(one);
                test(&format!("that step from {} to {}", one.start, one.exact), &is_alike, onward)
            })
            .or_else(|| test("that grow", &grows, onward))
            .or_else(|| test("that shrink", &|each| !grows(each), onward))
            .or_else(|| test("that rise", &|each| each.exact > each.start, onward))
            .or_else(|| test("that fall", &|each| each.exact < each.start, onward))
            .or_else(|| test("in all", &|_| true, onward))
            .or_else(|| test("in all", &|_| true, ("up", |_| true)))
            .or_else(|| test("in all", &|_| true, ("away from zero", |each| each.exact > 0.0)))
    }

    /// Each weight's moves are so many tosses of a fair coin.
    fn correlation(&self, weights: &[f64]) -> Option<String> {
        let (steps, count) = (self.half_steps, weights.len());
        let moves: Vec<f64> =
            weights.iter().map(|weight| (STARTS[0] - weight) / self.number.ulp(1.5)).collect();
        if let Some(index) =
            moves.iter().position(|moves| !(0..=steps).any(|whole| f64::from(whole) == *moves))
        {
            return Some(format!(
                "wrong neighbour: {steps} steps of half a unit in the last place took 1.5 to {}",
                weights[index]
            ));
        }
        let mut chance = 0.5_f64.powi(steps as i32);
        for whole in (0..=steps).map(f64::from) {
            let hits = moves.iter().filter(|&&moves| moves == whole).count();
            if is_unlikely(hits, count, chance, 2e-3 * f64::from(steps), SHARE_TESTS) {
                let (name, found) = (
                    if steps == 1 { "bias" } else { "correlation between steps" },
                    percent(hits as f64 / count as f64),
                );
                let how = format!(
                    "{steps} steps of half a unit in the last place moved {found} of the weights by {whole} units"
                );
                return Some(format!("{name}: {how}, and should move {}", percent(chance)));
            }
            chance *= (f64::from(steps) - whole) / (whole + 1.0);
        }
        (steps == 1).then(|| correlated_elements(&moves)).flatten()
    }
}

/// Tries every distance. Whether two fair coins agree is a fair coin too, and independently so for pairs in a chain.
fn correlated_elements(moves: &[f64]) -> Option<String> {
    let packed = |shift: usize| -> Vec<u64> {
        moves[shift..]
            .chunks_exact(64)
            .map(|word| word.iter().fold(0, |bits, &bit| bits << 1 | bit as u64))
            .collect()
    };
    let shifted: Vec<_> = (0..64).map(packed).collect();
    (1..moves.len() - 1024).find_map(|distance| {
        let later = &shifted[distance % 64][distance / 64..];
        let hits: u32 = shifted[0].iter().zip(later).map(|(one, other)| (one ^ other).count_zeros()).sum();
        is_unlikely(hits as usize, 64 * later.len(), 0.5, 2e-3, DISTANCE_TESTS).then(|| {
            let found = percent(f64::from(hits) / (64 * later.len()) as f64);
            format!("correlation between elements: {found} of the pairs {distance} apart were rounded alike, and 50% should be")
        })
    })
}
