//! The route for Triton: a step as a row of numbers for each tensor, which `smallbatch._triton` hands to its kernels.

use std::hash::{DefaultHasher, Hash, Hasher};

use optim_core::backend::{
    AdafactorScalars, Backend, Formula, Gradients, Kernels, MuonScalars, Noise, Operands, Outcome, Plan,
    Update, ledger,
};
use optim_core::{DecayForm, Error, Rounding};
use pyo3::prelude::*;
use pyo3::types::PyBytes;

use crate::failure::{Result, refuse};
use crate::job::{Job, rounding_for};
use crate::rule_source::{self, WORDS_OF_AN_EMA};
use crate::shape::Shape;

/// A backend that only writes down its scalars, in the order of `smallbatch/_triton/columns.py`. A buffer is its length.
#[derive(Default)]
struct Recorder {
    words: Vec<i64>,
    negates: bool,
    formula: Option<Formula>,
    muon: Option<MuonScalars>,
}

impl Recorder {
    fn record(&mut self, job: &Job) -> std::result::Result<(), Error> {
        job.run(self, &mut (), &(), job.plan.buffer_lens.map(|len| (len > 0).then_some(len)), None)
    }

    fn reals(&mut self, values: impl IntoIterator<Item = f64>) {
        self.words.extend(values.into_iter().map(|value| i64::from((value as f32).to_bits())));
    }

    fn noise(&mut self, noise: Option<Noise>) {
        let [first, second] = noise.map_or([0; 2], Noise::seeds);
        self.words.extend([noise.is_some().into(), first, second].map(i64::from));
    }

    fn update(&mut self, update: &Update) {
        let decay_form = match update.decay_form {
            _ if update.weight_decay == 0.0 => 0,
            DecayForm::Coupled => 2,
            DecayForm::Cautious => 3,
            _ => 1,
        };
        self.words.extend([(update.step % 2) as i64, decay_form]);
        self.reals([update.step, update.step - 1].map(ledger::stamp));
        let scale = if self.negates { -update.gradient_scale } else { update.gradient_scale };
        self.reals([update.learning_rate, update.weight_decay, scale]);
        self.noise(update.noise);
    }
}

impl Backend for Recorder {
    type Real = f32;
    type Buffer = usize;
    type Error = Error;

    fn buffer_len(&self, buffer: &usize) -> usize {
        *buffer
    }
}

/// Python has checked the tensors, and has read the gradient of a run that is diverging.
impl Gradients<()> for Recorder {
    fn check_gradient(&self, _: optim_core::Shape, (): &()) -> std::result::Result<(), Error> {
        Ok(())
    }

    fn gradient_norm(&mut self, _: optim_core::Shape, (): &()) -> std::result::Result<f64, Error> {
        Ok(0.0)
    }
}

impl Kernels<(), ()> for Recorder {
    fn check_weights(&self, _: optim_core::Shape, (): &()) -> std::result::Result<(), Error> {
        Ok(())
    }

    fn prepare(&mut self, _: &Plan, (): &(), (): &()) -> std::result::Result<(), Error> {
        Ok(())
    }

    fn elementwise(
        &mut self,
        (): &mut (),
        (): &(),
        _: Operands<'_, usize>,
        job: &optim_core::backend::Job<'_, f32>,
    ) -> std::result::Result<Outcome, Error> {
        // The tensors of one recorder differ only in their noise.
        let earlier =
            self.formula.take().filter(|formula| formula.emas.iter().all(|ema| ema.noise.is_none()));
        let formula = earlier.unwrap_or_else(|| job.formula());
        self.update(job.update());
        for ema in &formula.emas {
            let (start, rate_is_beta) = (self.words.len(), ema.one_minus_beta >= 0.5);
            self.noise(ema.noise);
            self.words.push(rate_is_beta.into());
            self.reals([if rate_is_beta { 1.0 - ema.one_minus_beta } else { ema.one_minus_beta }]);
            debug_assert_eq!(self.words.len() - start, WORDS_OF_AN_EMA);
        }
        self.reals(formula.constants.iter().copied());
        self.formula = Some(formula);
        Ok(Outcome::Stepped)
    }

    fn adafactor(
        &mut self,
        (): &mut (),
        (): &(),
        operands: Operands<'_, usize>,
        scalars: &AdafactorScalars,
    ) -> std::result::Result<Outcome, Error> {
        self.update(&scalars.update);
        self.noise(scalars.second_moment.noise);
        self.reals([
            scalars.second_moment.gain,
            scalars.gradient_limit(operands.shape, f32::MAX.into()),
            scalars.epsilon,
            scalars.clipping_threshold.unwrap_or(0.0),
            scalars.least_weight_rms.unwrap_or(0.0),
            scalars.zero_floor,
        ]);
        self.reals(scalars.update.ledger_shares(1));
        Ok(Outcome::Stepped)
    }

    fn muon(
        &mut self,
        (): &mut (),
        (): &(),
        _: Operands<'_, usize>,
        scalars: &MuonScalars,
    ) -> std::result::Result<Outcome, Error> {
        self.muon = Some(*scalars);
        Ok(Outcome::Stepped)
    }
}

/// Counts a step of Muon as taken, and gives the scalars with which to take it.
pub fn muon_scalars(job: &Job) -> Result<MuonScalars> {
    let mut recorder = Recorder::default();
    recorder.record(job)?;
    recorder.muon.map_or_else(|| refuse("this is no step of Muon"), Ok)
}

/// One tensor of a launch, apart from what changes from step to step.
#[pyclass(frozen)]
pub struct Member {
    /// The columns that Python fills.
    words: Vec<i64>,
    plan: Plan,
    whole: Option<optim_core::Shape>,
    rounding: Rounding,
    offset: usize,
}

#[pymethods]
impl Member {
    /// `job` is any step of the tensor, and `whole` the shape of which it is a shard.
    #[new]
    fn new(words: Vec<i64>, job: &Job, noise: (Option<u64>, u64, usize), whole: Option<&Shape>) -> Self {
        let (seed, place, offset) = noise;
        Self {
            words,
            plan: job.plan,
            whole: whole.map(|whole| whole.0),
            rounding: rounding_for(seed, place),
            offset,
        }
    }
}

/// The rows of `members`, which share the rule and the counters of `job`, and a hash of the rule's formula.
#[pyfunction]
pub fn table_rows<'py>(
    python: Python<'py>,
    job: &Job,
    members: Vec<Bound<'py, Member>>,
    gradients: Vec<i64>,
    negates: bool,
) -> Result<(Bound<'py, PyBytes>, u64)> {
    let (mut recorder, mut hasher) = (Recorder { negates, ..Recorder::default() }, DefaultHasher::new());
    for (member, gradient) in members.iter().map(Bound::get).zip(gradients) {
        recorder.words.extend(member.words.iter().copied().chain([gradient]));
        let own = job.for_tensor(member.plan, member.whole, member.rounding, member.offset)?;
        recorder.record(&own)?;
        job.count_as(&own);
    }
    recorder.formula.map(|formula| (formula.nodes, formula.direction, formula.state)).hash(&mut hasher);
    Ok((PyBytes::new(python, bytemuck::cast_slice(&recorder.words)), hasher.finish()))
}

/// The Triton function of an elementwise rule, or `None` for Adafactor.
#[pyfunction]
pub fn triton_source(job: &Job) -> Result<Option<String>> {
    let (mut recorder, own) = (Recorder::default(), job.for_tensor(job.plan, None, Rounding::Nearest, 0)?);
    recorder.record(&own)?;
    Ok(recorder.formula.as_ref().map(rule_source::printed))
}
