//! What a trainer changes in mid-run: groups, parameters, freezing and clipping.

use alloc::vec::Vec;

use super::entry::{Entry, Training};
use super::error::ModelError;
use super::optimizer::ModelOptimizer;
use super::parameter::{Group, Key, Parameter};
use crate::backend::{Kernel, MOST_SLOTS, Plan, Storage};
use crate::error::Error;
use crate::optimizer::Optimizer;
use crate::state::State;
use crate::step::check_max_norm;

/// What a parameter's next group needs, allocated before anything is changed.
#[allow(clippy::large_enum_variant, reason = "nearly every change is one of the large ones")]
enum Change<S> {
    DropState,
    Fresh(Training<S>),
    /// The state stays, with new buffers for the slots that are switched on.
    Keep {
        optimizer: Optimizer,
        plan: Plan,
        learning_rate_factor: f64,
        joining: [Option<S>; MOST_SLOTS],
    },
}

impl<S> ModelOptimizer<S> {
    /// Adds a parameter, and returns its place. It has its own step count, and so its own bias correction.
    ///
    /// ```
    /// # use optim_core::model::{ModelOptimizer, Parameter};
    /// # use optim_core::{Adam, Cpu, Shape};
    /// # let mut cpu = Cpu::<f32>::new();
    /// # let mut optimizer = ModelOptimizer::new(&mut cpu, [Parameter::new("body", Shape::vector(4)?)], Adam::default())?;
    /// let place = optimizer.add(&mut cpu, Parameter::new("new head", Shape::matrix(3, 4)?), Adam::default())?;
    /// assert_eq!(optimizer.state(place).unwrap().steps(), 0);
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn add<B: Storage<Owned = S>>(
        &mut self,
        backend: &mut B,
        parameter: Parameter,
        group: impl Into<Group>,
    ) -> Result<usize, ModelError<B::Error>> {
        if self.by_name.contains_key(&parameter.name) {
            return Err(ModelError::DuplicateName(parameter.name));
        }
        let mut entry = Entry::new(parameter);
        self.change_for(backend, &entry, group.into())?.apply_to(&mut entry);
        self.by_name.insert(entry.parameter.name.clone(), self.entries.len());
        self.entries.push(entry);
        Ok(self.entries.len() - 1)
    }

    /// A parameter's group, unless the parameter is unknown. [`freeze`](Self::freeze) does not change it.
    pub fn group(&self, key: impl Key) -> Option<Group> {
        self.index_of::<Error>(&key).ok().map(|index| self.entries[index].group())
    }

    /// Moves one parameter to `group`. [`regroup`](Self::regroup) says what becomes of its state.
    pub fn set_group<B: Storage<Owned = S>>(
        &mut self,
        backend: &mut B,
        key: impl Key,
        group: impl Into<Group>,
    ) -> Result<(), ModelError<B::Error>> {
        let index = self.index_of(&key)?;
        self.change_for(backend, &self.entries[index], group.into())?.apply_to(&mut self.entries[index]);
        Ok(())
    }

    /// Moves each parameter to the group that `group_of` makes of its present one, or returns an error and
    /// changes nothing.
    ///
    /// A new learning rate, weight decay, β or ε keeps the state. Momentum that is switched on starts at zero, with its own
    /// bias correction. Another kind of optimizer or type of state starts afresh, as does Adafactor when its factoring
    /// changes, and [`Group::FROZEN`] frees the state. The other form of SGD's momentum is refused.
    ///
    /// ```
    /// # use optim_core::model::{ModelOptimizer, Parameter};
    /// # use optim_core::{Adam, Cpu, Shape};
    /// # let mut cpu = Cpu::<f32>::new();
    /// # let parameters = [Parameter::new("body.0", Shape::vector(4)?), Parameter::new("head", Shape::vector(4)?)];
    /// # let mut optimizer = ModelOptimizer::new(&mut cpu, parameters, Adam::default())?;
    /// optimizer.regroup(&mut cpu, |parameter, group| match parameter.name().starts_with("body") {
    ///     true => group.with_learning_rate_factor(0.1)?.with_weight_decay(0.01),
    ///     false => Ok(group),
    /// })?;
    /// assert_eq!(optimizer.group("body.0").unwrap().learning_rate_factor(), 0.1);
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn regroup<B: Storage<Owned = S>>(
        &mut self,
        backend: &mut B,
        mut group_of: impl FnMut(&Parameter, Group) -> Result<Group, Error>,
    ) -> Result<(), ModelError<B::Error>> {
        let changes = self.entries.iter().map(|entry| {
            let group =
                group_of(&entry.parameter, entry.group()).map_err(|cause| entry.parameter.error(cause))?;
            self.change_for(backend, entry, group)
        });
        let changes = changes.collect::<Result<Vec<_>, _>>()?;
        changes.into_iter().zip(&mut self.entries).for_each(|(change, entry)| change.apply_to(entry));
        Ok(())
    }

    /// Stops training a parameter, and keeps its state for [`unfreeze`](Self::unfreeze).
    ///
    /// Its gradients are ignored, by clipping too. Its state is still saved, but that it is frozen is not.
    /// [`Group::FROZEN`] is for a parameter that should have no state meanwhile.
    ///
    /// ```
    /// # use optim_core::model::{ModelOptimizer, Parameter};
    /// # use optim_core::{Cpu, Sgd, Shape, Step};
    /// # let (mut cpu, mut body, step) = (Cpu::new(), [1.0_f32], Step::new(0.5, 1)?);
    /// # let mut optimizer = ModelOptimizer::new(&mut cpu, [Parameter::new("body", Shape::vector(1)?)], Sgd::new())?;
    /// optimizer.freeze("body")?;
    /// optimizer.step(&mut cpu, &mut [("body", &mut body, &[1.0_f32])], step)?;
    /// optimizer.unfreeze("body")?;
    /// optimizer.step(&mut cpu, &mut [("body", &mut body, &[1.0_f32])], step)?;
    /// assert_eq!(body, [0.5]);
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn freeze(&mut self, key: impl Key) -> Result<(), ModelError> {
        self.entry_mut(&key).map(|entry| entry.is_frozen = entry.training.is_some())
    }

    /// Undoes [`freeze`](Self::freeze). A parameter in [`Group::FROZEN`] has no optimizer to go back to, and
    /// is refused: give it one with [`set_group`](Self::set_group).
    pub fn unfreeze(&mut self, key: impl Key) -> Result<(), ModelError> {
        let entry = self.entry_mut(&key)?;
        entry.is_frozen = false;
        entry.training.as_ref().map(drop).ok_or_else(|| ModelError::NoOptimizer(entry.parameter.name.clone()))
    }

    /// Whether steps change this parameter: it is known, and frozen in neither way.
    pub fn trains(&self, key: impl Key) -> bool {
        self.index_of::<Error>(&key).is_ok_and(|index| self.entries[index].active().is_some())
    }

    /// Clears a parameter's averages and its step count, as for weights that have been initialised again.
    ///
    /// ```
    /// # use optim_core::model::{ModelOptimizer, Parameter};
    /// # use optim_core::{Adam, Cpu, Shape, Step};
    /// # let mut cpu = Cpu::new();
    /// # let mut optimizer = ModelOptimizer::new(&mut cpu, [Parameter::new("head", Shape::vector(1)?)], Adam::default())?;
    /// optimizer.step(&mut cpu, &mut [("head", &mut [1.0_f32], &[1.0_f32])], Step::new(0.1, 1)?)?;
    /// optimizer.reset(&mut cpu, "head")?;
    /// assert_eq!((optimizer.steps(), optimizer.state("head").unwrap().steps()), (1, 0));
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn reset<B: Storage<Owned = S>>(
        &mut self,
        backend: &mut B,
        key: impl Key,
    ) -> Result<(), ModelError<B::Error>> {
        let (index, steps) = (self.index_of(&key)?, self.steps);
        let Entry { parameter, training: Some(training), .. } = &mut self.entries[index] else {
            return Ok(());
        };
        let fresh = State::planned(backend, &training.plan).map_err(|cause| parameter.error(cause))?;
        training.replace_state(fresh.with_rounding(training.state.rounding.restarted_after(steps)));
        Ok(())
    }

    /// Sets the joint norm to clip at, or with `None` switches clipping off.
    pub fn set_clipping(&mut self, max_norm: Option<f64>) -> Result<(), Error> {
        self.max_norm = max_norm.map(check_max_norm).transpose()?;
        Ok(())
    }

    /// The joint norm that gradients are clipped at, if any.
    pub fn clipping(&self) -> Option<f64> {
        self.max_norm
    }

    /// Sets [`steps`](Self::steps) and [`tokens_seen`](Self::tokens_seen), for a run that moves here. A parameter
    /// that has taken no step here gets rounding noise that its weights have not had.
    pub fn set_progress(&mut self, steps: u64, tokens_seen: u64) {
        (self.steps, self.tokens_seen) = (steps, tokens_seen);
        let trainings = self.entries.iter_mut().filter_map(|entry| entry.training.as_mut());
        for training in trainings.filter(|training| training.state.steps() == 0) {
            match training.plan.state_len() {
                // With no state, the step count is all that a resume needs.
                0 => training.state.counters.steps = steps,
                _ => training.steps_elsewhere = steps,
            }
        }
    }

    fn change_for<B: Storage<Owned = S>>(
        &self,
        backend: &mut B,
        Entry { parameter, training, .. }: &Entry<S>,
        Group { optimizer, learning_rate_factor }: Group,
    ) -> Result<Change<S>, ModelError<B::Error>> {
        let Some(optimizer) = optimizer else { return Ok(Change::DropState) };
        let mut change = || {
            let plan = optimizer.plan(parameter.shape)?;
            if let Some(old) = training.as_ref().filter(|old| can_keep_state(&old.plan, &plan)) {
                plan.check_momentum_form(&old.state.counters)?;
                let mut joining = [const { None }; MOST_SLOTS];
                for (slot, buffer) in joining.iter_mut().enumerate() {
                    let len = plan.buffer_lens[slot];
                    *buffer = (len > old.plan.buffer_lens[slot]).then(|| backend.zeros(len)).transpose()?;
                }
                return Ok(Change::Keep { optimizer, plan, learning_rate_factor, joining });
            }
            let rounding = training
                .as_ref()
                .map_or(self.rounding.0.for_tensor(&parameter.name), |old| old.state.rounding);
            let state = State::planned(backend, &plan)?
                .with_rounding(rounding.restarted_after(self.steps))
                .with_zero_init_floor();
            Ok(Change::Fresh(Training { optimizer, plan, learning_rate_factor, state, steps_elsewhere: 0 }))
        };
        change().map_err(|cause: B::Error| parameter.error(cause))
    }
}

fn can_keep_state(old: &Plan, new: &Plan) -> bool {
    let kind = |plan: &Plan| (plan.outline.name, plan.slots(), plan.kernel);
    let has_none = |plan: &Plan| plan.kernel == Kernel::Elementwise && plan.state_len() == 0;
    kind(old) == kind(new) && (old.is_packed == new.is_packed || has_none(old) || has_none(new))
}

impl<S> Change<S> {
    fn apply_to(self, entry: &mut Entry<S>) {
        match (self, &mut entry.training) {
            (Self::Fresh(fresh), training) => *training = Some(fresh),
            (Self::Keep { optimizer, plan, learning_rate_factor, joining }, Some(training)) => {
                let State { buffers, counters, .. } = &mut training.state;
                for (slot, buffer) in joining.into_iter().enumerate() {
                    if plan.buffer_lens[slot] != training.plan.buffer_lens[slot] {
                        (buffers[slot], counters.bias_correction[slot]) = (buffer, 0.0);
                        (counters.bound, counters.momentum_scale) = (0.0, 0.0);
                    }
                }
                (training.optimizer, training.plan, training.learning_rate_factor) =
                    (optimizer, plan, learning_rate_factor);
            }
            _ => (entry.training, entry.is_frozen) = (None, false),
        }
    }
}
