//! From a case that differs to the smallest one that still does.
//!
//! Starting the command may take seconds, so each round tries many edits of every case at once.

use std::ops::Range;

use anyhow::Result;
use optim_conformance::Dtype;
use optim_conformance::case::{Case, Config, Kind};
use rayon::prelude::*;
use serde_json::{Value, json};

use crate::command::{Answer, Subject};
use crate::explain::Explanation;
use crate::tolerance::{Expected, Miss};

const MOST_ROUNDS: usize = 12;

pub struct Difference {
    pub case: Case,
    pub miss: Miss,
    /// Shrinking keeps this true, and so does not slip to another fault.
    pub explanation: Option<&'static Explanation>,
    /// How many cases differ in this way.
    pub count: usize,
}

#[derive(Clone)]
enum Edit {
    KeepSteps(Range<usize>),
    DropStep(usize),
    /// An axis, counted from the last, and the part of it to keep.
    Slice(usize, Range<usize>),
    DropFirstAxis,
    Keys(Value),
    EvenTokens,
    OwnType,
    PlainWeights,
    PlainGradients,
}

impl Edit {
    /// The edited case, if it is valid and smaller.
    fn apply(&self, old: &Case) -> Option<Case> {
        let mut case = old.clone();
        match self {
            Self::KeepSteps(range) => case.steps = old.steps.get(range.clone())?.into(),
            Self::DropStep(index) => _ = (*index < old.steps.len()).then(|| case.steps.remove(*index))?,
            Self::Slice(from_last, range) => {
                let axis = old
                    .shape
                    .len()
                    .checked_sub(1 + from_last)
                    .filter(|&axis| range.end <= old.shape[axis])?;
                let inner: usize = old.shape[axis + 1..].iter().product();
                case.shape[axis] = range.len();
                for values in case.steps.iter_mut().map(|step| &mut step.gradient).chain([&mut case.weights])
                {
                    let parts = values
                        .chunks(old.shape[axis] * inner)
                        .map(|outer| &outer[range.start * inner..range.end * inner]);
                    *values = parts.flatten().copied().collect();
                }
            }
            Self::DropFirstAxis => case.shape = old.shape.strip_prefix(&[1])?.into(),
            Self::Keys(keys) => case.optimizer = old.optimizer.with(keys.clone()).ok()?,
            Self::EvenTokens => case.steps.iter_mut().for_each(|step| step.tokens = 1),
            Self::OwnType => (case.dtype, case.rounding) = (None, None),
            Self::PlainWeights => case.weights.iter_mut().for_each(|weight| *weight = plain(*weight)),
            Self::PlainGradients => {
                case.steps.iter_mut().flat_map(|step| &mut step.gradient).for_each(|g| *g = plain(*g))
            }
        }
        let least_axes = if case.optimizer.kind == Kind::Muon { 2 } else { 1 };
        let is_valid =
            case.shape.len() >= least_axes && !case.steps.is_empty() && case.optimizer.build().is_ok();
        (is_valid && size(&case) < size(old)).then_some(case)
    }
}

/// The nearest power of two.
fn plain(value: f64) -> f64 {
    value.abs().log2().round().exp2().copysign(value)
}

/// Steps come first, so that the last step of the smallest case is the first that differs.
pub fn size(case: &Case) -> impl Ord + use<> {
    let (Config { t1, t2, .. }, text) = (case.optimizer, serde_json::to_string(case).unwrap_or_default());
    let half_lives = [t1, t2].iter().flatten().count();
    (case.steps.len() * case.weights.len(), case.optimizer.options().len(), half_lives, text.len())
}

fn edits(Difference { case, miss, .. }: &Difference) -> Vec<Edit> {
    let steps = case.steps.len();
    let mut ends: Vec<_> =
        (1..4).chain((1..8).map(|eighths| steps * eighths / 8)).chain([steps - 1]).collect();
    ends.sort();
    ends.dedup();
    let mut edits: Vec<_> = ends.into_iter().map(|end| Edit::KeepSteps(0..end)).collect();
    edits.extend([steps - 1, steps / 2].map(|start| Edit::KeepSteps(start..steps)));
    edits.extend((0..steps.min(8)).rev().map(Edit::DropStep));
    let mut rest = miss.index();
    for (from_last, &len) in case.shape.iter().rev().enumerate() {
        let own = rest % len;
        let mut kept = vec![1, 2, len.div_ceil(2), len - len / 4, len - 1];
        kept.dedup();
        for kept in kept.into_iter().filter(|kept| (1..len).contains(kept)) {
            let start = (own + 1).saturating_sub(kept);
            edits.push(Edit::Slice(from_last, start..start + kept));
        }
        rest /= len;
    }
    let removals = case.optimizer.options().into_iter().map(|(key, _)| json!({ key: null }));
    let rates = [
        json!({"t1": null, "beta1": 0.5}),
        json!({"t1": null, "momentum": 0.5}),
        json!({"t2": null, "beta2": 0.75}),
    ];
    edits.extend(removals.chain(rates).map(Edit::Keys));
    edits.extend([
        Edit::DropFirstAxis,
        Edit::EvenTokens,
        Edit::OwnType,
        Edit::PlainWeights,
        Edit::PlainGradients,
    ]);
    edits
}

/// How this answer is wrong, if it is.
pub fn miss(expected: &Expected, answer: &Answer) -> Option<Miss> {
    match answer {
        Answer::Weights(weights) => expected.miss(weights),
        Answer::Error(message) => Some(Miss::Error(message.clone())),
        Answer::Unsupported(_) => None,
    }
}

pub fn shrink(command: &Subject<'_>, dtype: Dtype, differences: &mut [Difference]) -> Result<()> {
    // For each difference that is still shrinking, the edits that kept it in the last round but were not the best.
    let mut promising = vec![Some(Vec::<Edit>::new()); differences.len()];
    for _ in 0..MOST_ROUNDS {
        let mut tries = Vec::new();
        for (owner, difference) in differences.iter().enumerate() {
            let Some(promising) = promising[owner].take() else { continue };
            let mut combined = difference.case.clone();
            for edit in promising {
                let Some(case) = edit.apply(&combined) else { continue };
                tries.push((owner, None, case.clone()));
                combined = case;
            }
            tries.extend(
                edits(difference)
                    .into_iter()
                    .filter_map(|edit| edit.apply(&difference.case).map(|case| (owner, Some(edit), case))),
            );
        }
        let answers = command.ask(&tries.iter().map(|(.., case)| case).collect::<Vec<_>>())?;
        let still_differs = |((owner, edit, case), answer): ((usize, _, Case), Answer)| {
            let found = miss(&Expected::of(&case, dtype, None), &answer)?;
            if let Some(explanation) = differences[owner].explanation {
                explanation.expected(&case, dtype).filter(|other| miss(other, &answer).is_none())?;
            }
            Some((owner, edit, case, found))
        };
        let mut kept: Vec<_> = tries.into_par_iter().zip(answers).filter_map(still_differs).collect();
        kept.sort_by_cached_key(|(_, _, case, _)| size(case));
        for (owner, edit, case, miss) in kept {
            match &mut promising[owner] {
                Some(others) => others.extend(edit),
                best => {
                    (differences[owner].case, differences[owner].miss, *best) = (case, miss, Some(Vec::new()))
                }
            }
        }
    }
    Ok(())
}
