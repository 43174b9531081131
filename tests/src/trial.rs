//! A case together with the way to run it, and what comes out.

use anyhow::{Context, Result};
use optim_core::elementwise::Slot;
use optim_core::{Counters, Error, Optimizer, Rounding, Shape, Step};

use crate::case::{Case, CaseStep};

#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum)]
pub enum Dtype {
    F64,
    F32,
    Bf16,
    F16,
    /// No runner lists it, as it holds no vector and few values exactly.
    #[value(skip)]
    Q8,
}

/// The form in which each gradient is handed over.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Delivery {
    Dense,
    /// The rows that are not zero, first to last.
    SortedRows,
    /// A sparse gradient's rows, last to first, and then each again as zeros.
    RepeatedRows,
    /// Each row as this many equal parts.
    RowsInParts(usize),
    Blocks(usize),
}

#[derive(Clone, Copy, Debug)]
pub struct Trial<'a> {
    pub case: &'a Case,
    /// In place of the case's optimizer.
    pub rule: Option<Optimizer>,
    pub dtype: Dtype,
    /// Whether 16-bit weights get a gradient of their own type, or an f32 one.
    pub narrow_gradient: bool,
    pub delivery: Delivery,
    pub rounding: Rounding,
    pub guarded: bool,
    /// Whether to go on after a step that is refused.
    pub skips_refused: bool,
}

impl<'a> Trial<'a> {
    pub fn new(case: &'a Case, dtype: Dtype) -> Self {
        Self {
            case,
            rule: None,
            dtype,
            narrow_gradient: false,
            delivery: Delivery::Dense,
            rounding: Rounding::default(),
            guarded: false,
            skips_refused: false,
        }
    }

    pub fn step(&self, step: &CaseStep) -> Result<Step> {
        step.step().map(|step| if self.guarded { step.guarded() } else { step })
    }

    /// Checked before any state is made, so that a wrong shape cannot ask for terabytes.
    pub fn optimizer_and_shape(&self) -> Result<(Optimizer, Shape)> {
        let (optimizer, shape) =
            (self.rule.map_or_else(|| self.case.optimizer.build(), Ok)?, self.case.shape()?);
        Error::check_length("weights", shape.len(), self.case.weights.len())?;
        Ok((optimizer, shape))
    }

    /// Takes the result of the step at `index`.
    pub fn note(&self, index: usize, stepped: Result<()>, refused: &mut Vec<usize>) -> Result<()> {
        if self.skips_refused {
            refused.extend(stepped.err().map(|_| index));
            return Ok(());
        }
        stepped.with_context(|| format!("step {}", index + 1))
    }
}

impl Delivery {
    /// The row indices and values that stand for `dense`, under one of the sparse deliveries.
    pub fn sparse(self, dense: &[f64], columns: usize) -> (Vec<u32>, Vec<f64>) {
        let mut rows: Vec<_> = (0..)
            .zip(dense.chunks(columns.max(1)))
            .filter(|(_, row)| row.iter().any(|&g| g != 0.0))
            .collect();
        let zeros = vec![0.0; columns.min(dense.len())];
        if self == Self::RepeatedRows {
            rows.reverse();
            rows.extend(rows.clone().into_iter().map(|(index, _)| (index, zeros.as_slice())));
        }
        let parts = if let Self::RowsInParts(parts) = self { parts } else { 1 };
        let rows = rows.repeat(parts);
        (
            rows.iter().map(|(index, _)| *index).collect(),
            rows.iter().flat_map(|(_, row)| *row).map(|value| value / parts as f64).collect(),
        )
    }
}

#[derive(Clone, Debug, PartialEq)]
pub struct Outcome {
    pub weights: Vec<f64>,
    /// The first moment or the row means, and then all other slots. Packed state is decoded.
    pub state: [Vec<f64>; 2],
    /// How many steps skipped NaN or infinity.
    pub skipped: u64,
    /// The steps that were errors.
    pub refused: Vec<usize>,
}

impl Outcome {
    pub fn new(
        weights: Vec<f64>,
        slots: impl IntoIterator<Item = (Slot, Vec<f64>)>,
        counters: Counters,
        refused: Vec<usize>,
    ) -> Self {
        let mut state = [Vec::new(), Vec::new()];
        for (slot, values) in slots {
            state[usize::from(!["momentum_buffer", "exp_avg", "row_var"].contains(&slot.name()))]
                .extend(values);
        }
        Self { weights, state, skipped: counters.skipped, refused }
    }
}

/// A backend under test.
pub trait Runner {
    /// The weight types that the backend has.
    fn dtypes(&self) -> &'static [Dtype];

    fn run(&self, trial: Trial<'_>) -> Result<Outcome>;
}
