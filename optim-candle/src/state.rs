//! Saving and loading, whole or in part.

use candle_core::{Error, Result};
use optim_core::cpu::Real;
use optim_core::model::{LoadReport, Moments};

use crate::CandleOptimizer;
use crate::stepper::with_stepper;

impl CandleOptimizer {
    /// The state as a safetensors file, as [`ModelOptimizer::save`](optim_core::ModelOptimizer::save) writes it.
    pub fn save(&mut self) -> Result<Vec<u8>> {
        self.require_names()?;
        with_stepper!(&mut self.stepper, (model, backend) => model.save(backend).map_err(Error::msg))
    }

    /// [`save`](Self::save) to a writer, with no second copy of the state in memory.
    pub fn save_to(&mut self, writer: impl std::io::Write) -> Result<()> {
        self.require_names()?;
        with_stepper!(&mut self.stepper, (model, backend) => model.save_to(backend, writer).map_err(Error::msg))
    }

    /// The most steps in which one variable has skipped NaN or infinity. On a device this waits.
    pub fn skipped_steps(&mut self) -> Result<u64> {
        let counters = with_stepper!(&mut self.stepper, (model, backend) => model.counters(backend).map_err(Error::msg))?;
        Ok(counters.iter().map(|(_, counters)| counters.skipped).max().unwrap_or(0))
    }

    /// Replaces the state by a saved one, or returns an error and changes nothing.
    pub fn load(&mut self, saved: &[u8]) -> Result<()> {
        self.require_names()?;
        with_stepper!(&mut self.stepper, (model, backend) => model.load(backend, saved).map_err(Error::msg))
    }

    /// Loads the state of each variable that the file has in the same shape, and reports the rest.
    pub fn load_matching(&mut self, saved: &[u8]) -> Result<LoadReport> {
        self.require_names()?;
        with_stepper!(&mut self.stepper, (model, backend) => model.load_matching(backend, saved).map_err(Error::msg))
    }

    /// A copy of one variable's state.
    pub fn moments<R: Real>(&mut self, name: &str) -> Result<Moments<R>> {
        with_stepper!(&mut self.stepper, (model, backend) => model.moments(backend, name).map_err(Error::msg))
    }

    /// Replaces one variable's state, such as by PyTorch's, or returns an error and changes nothing.
    pub fn set_moments<R: Real>(&mut self, name: &str, moments: &Moments<R>) -> Result<()> {
        with_stepper!(&mut self.stepper, (model, backend) => model.set_moments(backend, name, moments).map_err(Error::msg))
    }

    /// Sets the count of steps and [`tokens_seen`](Self::tokens_seen), for a run that moves here.
    pub fn set_progress(&mut self, steps: u64, tokens_seen: u64) {
        with_stepper!(&mut self.stepper, model => model.set_progress(steps, tokens_seen));
    }

    /// `VarMap::all_vars` has another order in every process, so a place in a list identifies nothing.
    fn require_names(&self) -> Result<()> {
        if !self.has_names {
            candle_core::bail!(
                "saved state is found by name: build the optimizer with `from_varmap` or `named`"
            );
        }
        Ok(())
    }
}
