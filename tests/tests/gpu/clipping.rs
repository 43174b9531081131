//! Clipping by the global norm where the gradients come one at a time, or are vast.

use optim_core::model::Parameter;
use optim_core::{ModelOptimizer, Sgd, Shape, Step};
use optim_wgpu::{Gpu, StateBuffer};

use crate::SHARED;
use crate::support::assert_close;

/// Both weights after a fused step from zero, with the gradients `[3, 4]·size` clipped to `limit`.
fn fused_step(gpu: &mut Gpu, size: f32, limit: f64) -> (ModelOptimizer<StateBuffer>, [f64; 2]) {
    let parameters = ["a", "b"].map(|name| Parameter::new(name, Shape::vector(1).unwrap()));
    let mut model = ModelOptimizer::new(gpu, parameters, Sgd::new()).unwrap().with_clipping(limit).unwrap();
    let [mut weights, gradients] =
        [[0.0; 2], [3.0, 4.0]].map(|pair| pair.map(|value: f32| gpu.upload(&[value * size]).unwrap()));
    let read_before = gpu.counts().bytes_read;
    let mut measuring = model.begin_measuring(Step::new(1.0 / limit, 1).unwrap());
    (0..2).for_each(|index| measuring.measure(gpu, index, &gradients[index]).unwrap());
    let mut stepping = measuring.finish(gpu).unwrap();
    assert_eq!(stepping.norm(), None);
    (0..2).for_each(|index| stepping.update(gpu, index, &mut weights[index], &gradients[index]).unwrap());
    assert_eq!(gpu.counts().bytes_read, read_before);
    (model, weights.map(|weight| gpu.download::<f32>(&weight).unwrap()[0].into()))
}

pub fn a_fused_step_is_clipped_on_the_device() {
    let gpu = &mut *SHARED.lock().unwrap();
    let (mut model, weights) = fused_step(gpu, 1.0, 1.0);
    model.set_clipping(None).unwrap();
    assert_close(&weights, &[-0.6, -0.8], 1e-6, "clipped");

    let (mut weight, gradient) = (gpu.upload(&[0.0_f32]).unwrap(), gpu.upload(&[3.0_f32]).unwrap());
    model.step(gpu, &mut [("a", &mut weight, &gradient)], Step::new(1.0, 1).unwrap()).unwrap();
    assert_eq!(gpu.download::<f32>(&weight).unwrap(), [-3.0]);
}

pub fn a_norm_beyond_f32_is_clipped() {
    let gpu = &mut *SHARED.lock().unwrap();
    let (_, weights) = fused_step(gpu, 8e37, 1e-6);
    assert_close(&weights, &[-0.6, -0.8], 1e-6, "clipped");
}
