//! A case together with the way to run it, and what comes out.

use anyhow::{Context, Result};
use optim_core::elementwise::Slot;
use optim_core::{Counters, Error, Optimizer, Rounding, Shape, Step};

pub use crate::case::Dtype;
use crate::case::{Case, CaseStep, Config};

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
    /// Whether the state is read out and written back before each step.
    pub reloads: bool,
    /// In place of the backend's own choice.
    pub threads: Option<usize>,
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
            reloads: false,
            threads: None,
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

/// What a backend may have beside its rules and its types.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Feature {
    /// A number of threads that can be chosen, or rayon's.
    Threads,
    /// Sparse gradients, or gradients in blocks. Without it, a trial's [`Delivery`] makes no difference.
    GradientForms,
    /// Weights in Q8_0 blocks, and 8-bit state.
    OneByte,
}

/// A backend's refusal of a rule or an option as a whole.
#[derive(Debug)]
pub struct Lacking(pub String);

impl std::fmt::Display for Lacking {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str(&self.0)
    }
}

impl std::error::Error for Lacking {}

/// A backend under test. Any [`Tensors`](crate::Tensors) is one.
pub trait Runner: Sync {
    /// The weight types that the backend has.
    fn dtypes(&self) -> &'static [Dtype];

    fn features(&self) -> &'static [Feature];

    fn run(&self, trial: Trial<'_>) -> Result<Outcome>;

    /// f32, unless the backend has only f64.
    fn full_precision(&self) -> Dtype {
        if self.dtypes().contains(&Dtype::F32) { Dtype::F32 } else { Dtype::F64 }
    }

    /// Why the backend cannot step under `config`, or under `rule` in its place. Any other error is a fault.
    fn lack(&self, config: Config, rule: Option<Optimizer>) -> Option<String> {
        let step = CaseStep { lr: 0.0, gradient: vec![1.0; 4], tokens: 1 };
        let case = Case::new(config, &[2, 2], vec![1.0; 4], vec![step]);
        let error = self.run(Trial { rule, ..Trial::new(&case, self.full_precision()) }).err()?;
        let is_lack = |cause: &&(dyn std::error::Error + 'static)| {
            cause.is::<Lacking>() || matches!(cause.downcast_ref(), Some(Error::Unsupported { .. }))
        };
        error.chain().find(is_lack).map(ToString::to_string)
    }
}
