//! What a trainer changes in mid-run. Each method is `ModelOptimizer`'s of the same name.

use candle_core::{DType, Error, Result, Var, bail};
use optim_core::model::{Group, Parameter};

use crate::stepper::with_stepper;
use crate::{CandleOptimizer, parameter};

impl CandleOptimizer {
    /// Trains one more variable, which gets its own bias correction.
    pub fn add(&mut self, name: impl Into<String>, variable: Var, group: impl Into<Group>) -> Result<()> {
        let (name, dtype) = (name.into(), variable.dtype());
        if self.variables.iter().any(|known| known.id() == variable.id()) {
            bail!("`{name}` is already trained: a tied weight is added once");
        }
        if !dtype.is_float() || (dtype == DType::F64) != self.stepper.is_double() {
            bail!("`{name}` is {dtype:?}, which cannot share an optimizer with the other variables");
        }
        let parameter = parameter(name, &variable, &self.axes_of)?;
        with_stepper!(&mut self.stepper, (model, backend) => model.add(backend, parameter, group).map_err(Error::msg))?;
        self.variables.push(variable.into_inner());
        Ok(())
    }

    /// A variable's group, unless the name is unknown.
    pub fn group(&self, name: &str) -> Option<Group> {
        with_stepper!(&self.stepper, model => model.group(name))
    }

    /// Moves one variable to `group`.
    pub fn set_group(&mut self, name: &str, group: impl Into<Group>) -> Result<()> {
        with_stepper!(&mut self.stepper, (model, backend) => model.set_group(backend, name, group).map_err(Error::msg))
    }

    /// Moves each variable to the group that `group_of` makes of its present one.
    /// [`ModelOptimizer::regroup`](optim_core::ModelOptimizer::regroup) says what becomes of the state.
    pub fn regroup(
        &mut self,
        group_of: impl FnMut(&Parameter, Group) -> std::result::Result<Group, optim_core::Error>,
    ) -> Result<()> {
        with_stepper!(&mut self.stepper, (model, backend) => model.regroup(backend, group_of).map_err(Error::msg))
    }

    /// Stops training a variable, and keeps its state.
    pub fn freeze(&mut self, name: &str) -> Result<()> {
        with_stepper!(&mut self.stepper, model => model.freeze(name).map_err(Error::msg))
    }

    /// Undoes [`freeze`](Self::freeze).
    pub fn unfreeze(&mut self, name: &str) -> Result<()> {
        with_stepper!(&mut self.stepper, model => model.unfreeze(name).map_err(Error::msg))
    }

    /// Clears a variable's averages and its step count.
    pub fn reset(&mut self, name: &str) -> Result<()> {
        with_stepper!(&mut self.stepper, (model, backend) => model.reset(backend, name).map_err(Error::msg))
    }

    /// Sets the joint norm to clip at, or with `None` switches clipping off.
    pub fn set_clipping(&mut self, max_norm: Option<f64>) -> Result<()> {
        with_stepper!(&mut self.stepper, model => model.set_clipping(max_norm).map_err(Error::msg))
    }
}
