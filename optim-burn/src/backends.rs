//! The backends of one family of optimizers.

use std::sync::{Mutex, MutexGuard, PoisonError};

use burn::tensor::Device;
use optim_core::Cpu;
use optim_core::cpu::Real;
use optim_core::operators::{Composed, Counts};

use crate::operators::BurnOperators;

pub fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

/// Backends that no step is using. A step takes one out: holding a lock while it waits for rayon's threads would
/// hang when they run another step.
#[derive(Default)]
pub struct Idle<R: 'static> {
    on_host: Mutex<Vec<Cpu<'static, R>>>,
    on_devices: Mutex<Vec<Composed<BurnOperators, R>>>,
}

impl<R: Real> Idle<R> {
    pub fn with_cpu<T>(&self, work: impl FnOnce(&mut Cpu<'static, R>) -> T) -> T {
        let mut cpu = lock(&self.on_host).pop().unwrap_or_default();
        let result = work(&mut cpu);
        lock(&self.on_host).push(cpu);
        result
    }

    pub fn with_device<T>(
        &self,
        device: Device,
        work: impl FnOnce(&mut Composed<BurnOperators, R>) -> T,
    ) -> T {
        let idle = lock(&self.on_devices).extract_if(.., |backend| backend.operators().0 == device).next();
        let mut backend = idle.unwrap_or_else(|| Composed::new(BurnOperators(device)));
        let result = work(&mut backend);
        lock(&self.on_devices).push(backend);
        result
    }

    pub fn add_counts_to(&self, total: &mut Counts) {
        for counts in lock(&self.on_devices).iter().map(Composed::counts) {
            total.operations += counts.operations;
            total.uploads += counts.uploads;
            total.downloads += counts.downloads;
        }
    }
}
