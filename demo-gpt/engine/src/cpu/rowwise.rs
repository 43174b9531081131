//! Kernels that treat each token's row alone: RMSNorm and LayerNorm, RoPE, the activation and the loss.

use fearless_simd::prelude::*;

use super::vector::{LANES, Vector, dot, exp, load, softmax, store};
use crate::model::Norm;

#[inline(always)]
fn inverse_rms<S: Simd>(simd: S, epsilon: f32, row: &[f32]) -> f32 {
    1.0 / (dot(simd, row, row) / row.len() as f32 + epsilon).sqrt()
}

#[inline(always)]
fn mean<S: Simd>(simd: S, row: &[f32]) -> f32 {
    let mut sums = Vector::splat(simd, 0.0);
    for chunk in row.chunks(LANES) {
        sums += load(simd, chunk, 0.0);
    }
    sums.reduce_sum() / row.len() as f32
}

#[inline(always)]
pub fn norm<S: Simd>(simd: S, norm: Norm, input: &[f32], output: &mut [f32], scale: &mut f32) {
    let centre = if norm.is_layer_norm { mean(simd, input) } else { 0.0 };
    output.iter_mut().zip(input).for_each(|(output, input)| *output = input - centre);
    let factor = inverse_rms(simd, norm.epsilon, output);
    output.iter_mut().for_each(|output| *output *= factor);
    *scale = factor;
}

/// With y the output, `dx = scale·(dy − y·mean(dy·y))`, so the input need not be kept. A centring norm also
/// takes off the mean of dy.
#[inline(always)]
pub fn norm_backward<S: Simd>(
    simd: S,
    norm: Norm,
    output: &[f32],
    scale: f32,
    d_output: &[f32],
    d_input: &mut [f32],
    adds: bool,
) {
    let along = dot(simd, output, d_output) / output.len() as f32;
    let centre = if norm.is_layer_norm { mean(simd, d_output) } else { 0.0 };
    for ((d_input, y), dy) in d_input.iter_mut().zip(output).zip(d_output) {
        *d_input = if adds { *d_input } else { 0.0 } + scale * (dy - centre - y * along);
    }
}

/// `norm_weights` repeat along the row.
#[inline(always)]
pub fn norm_weight(input: &[f32], offset: f32, norm_weights: &[f32], output: &mut [f32], adds: bool) {
    for (input, output) in
        input.chunks_exact(norm_weights.len()).zip(output.chunks_exact_mut(norm_weights.len()))
    {
        for ((output, input), norm_weight) in output.iter_mut().zip(input).zip(norm_weights) {
            *output = if adds { *output } else { 0.0 } + input * (offset + norm_weight);
        }
    }
}

#[inline(always)]
pub fn add_norm_weight_gradient(input: &[f32], d_output: &[f32], sums: &mut [f32]) {
    for (input, d_output) in input.chunks_exact(sums.len()).zip(d_output.chunks_exact(sums.len())) {
        for ((sum, input), d_output) in sums.iter_mut().zip(input).zip(d_output) {
            *sum += input * d_output;
        }
    }
}

/// Multiplies one head by `scale`, and turns each pair `(i, i + half)` by its angle times `direction`.
#[inline(always)]
pub fn rope(head: &mut [f32], angles: &[f32], direction: f32, scale: f32) {
    let half = head.len() / 2;
    let ((low, high), (cosines, sines)) = (head.split_at_mut(half), angles.split_at(half));
    for (((low, high), cosine), sine) in low.iter_mut().zip(high).zip(cosines).zip(sines) {
        let (cosine, sine) = (cosine * scale, sine * (scale * direction));
        (*low, *high) = (*low * cosine - *high * sine, *high * cosine + *low * sine);
    }
}

/// One scale for each head of q and k, which come first in the row.
#[inline(always)]
pub fn qk_norm_and_rope<S: Simd>(simd: S, epsilon: f32, qkv: &mut [f32], scales: &mut [f32], angles: &[f32]) {
    for (head, scale) in qkv.chunks_exact(angles.len()).zip(scales.iter_mut()) {
        *scale = inverse_rms(simd, epsilon, head);
    }
    for (head, scale) in qkv.chunks_exact_mut(angles.len()).zip(scales) {
        rope(head, angles, 1.0, *scale);
    }
}

/// RoPE keeps dot products, so the norm's backward pass can run on the rotated values.
#[inline(always)]
pub fn qk_norm_and_rope_backward<S: Simd>(
    simd: S,
    qkv: &[f32],
    scales: &[f32],
    d_qkv: &mut [f32],
    angles: &[f32],
) {
    let size = angles.len();
    for ((head, gradient), scale) in qkv.chunks_exact(size).zip(d_qkv.chunks_exact_mut(size)).zip(scales) {
        let along = dot(simd, head, gradient) / size as f32;
        gradient.iter_mut().zip(head).for_each(|(gradient, y)| *gradient -= y * along);
        rope(gradient, angles, -1.0, *scale);
    }
}

/// The activation `x·σ(linear·x + cubic·x³)`.
#[derive(Clone, Copy)]
pub struct SigmoidActivation(pub [f32; 2]);

impl SigmoidActivation {
    #[inline(always)]
    fn glu<S: Simd>(self, x: Vector<S>) -> Vector<S> {
        let [linear, cubic] = self.0;
        Vector::splat(x.token(), 1.0) / (exp((x * x).mul_add(-cubic, -linear) * x) + 1.0)
    }

    #[inline(always)]
    fn slope<S: Simd>(self, x: Vector<S>, gate: Vector<S>) -> Vector<S> {
        let [linear, cubic] = self.0;
        (gate - gate * gate).mul_add((x * x).mul_add(3.0 * cubic, linear) * x, gate)
    }
}

#[inline(always)]
pub fn activate<S: Simd>(simd: S, activation: SigmoidActivation, input: &[f32], output: &mut [f32]) {
    for (input, output) in input.chunks(LANES).zip(output.chunks_mut(LANES)) {
        let x = load(simd, input, 0.0);
        store(x * activation.glu(x), output);
    }
}

#[inline(always)]
pub fn activate_backward<S: Simd>(
    simd: S,
    activation: SigmoidActivation,
    input: &[f32],
    gradient: &mut [f32],
) {
    for (input, gradient) in input.chunks(LANES).zip(gradient.chunks_mut(LANES)) {
        let x = load(simd, input, 0.0);
        store(load(simd, gradient, 0.0) * activation.slope(x, activation.glu(x)), gradient);
    }
}

#[inline(always)]
pub fn glu<S: Simd>(simd: S, activation: SigmoidActivation, input: &[f32], output: &mut [f32]) {
    let (gates, values) = input.split_at(output.len());
    for ((gates, values), output) in
        gates.chunks(LANES).zip(values.chunks(LANES)).zip(output.chunks_mut(LANES))
    {
        let x = load(simd, gates, 0.0);
        store(x * activation.glu(x) * load(simd, values, 0.0), output);
    }
}

#[inline(always)]
pub fn glu_backward<S: Simd>(simd: S, activation: SigmoidActivation, input: &mut [f32], d_output: &[f32]) {
    let (gates, values) = input.split_at_mut(d_output.len());
    for ((gates, values), d_output) in
        gates.chunks_mut(LANES).zip(values.chunks_mut(LANES)).zip(d_output.chunks(LANES))
    {
        let (x, dy) = (load(simd, gates, 0.0), load(simd, d_output, 0.0));
        let gate = activation.glu(x);
        store(dy * load(simd, values, 0.0) * activation.slope(x, gate), gates);
        store(dy * x * gate, values);
    }
}

/// Returns the loss, and leaves `scale` times its gradient in place of the logits.
#[inline(always)]
pub fn cross_entropy<S: Simd>(simd: S, logits: &mut [f32], target: usize, scale: f32) -> f32 {
    let chosen = logits[target];
    let log_sum = softmax(simd, logits, scale);
    logits[target] -= scale;
    log_sum - chosen
}

#[cfg(test)]
mod tests {
    use fearless_simd::{Level, dispatch};

    use super::*;

    #[test]
    fn gelu_is_right_far_from_zero_and_in_the_tail() {
        let input: Vec<f32> =
            (-150..=150).map(|step| step as f32 / 10.0).chain([44.0, 100.0, -100.0, 1e10]).collect();
        let activation = SigmoidActivation(crate::model::Activation::Gelu.coefficients());
        let (mut output, mut slopes) = (vec![0.0; input.len()], vec![1.0; input.len()]);
        dispatch!(Level::new(), simd => {
            activate(simd, activation, &input, &mut output);
            activate_backward(simd, activation, &input, &mut slopes);
        });
        let exact = |x: f64| {
            0.5 * x * (1.0 + ((2.0 / std::f64::consts::PI).sqrt() * (x + 0.044715 * x.powi(3))).tanh())
        };
        for ((x, found), slope) in input.iter().map(|&x| f64::from(x)).zip(output).zip(slopes) {
            let nudge = 1e-6 * x.abs().max(1.0);
            assert!((f64::from(found) - exact(x)).abs() < 1e-6 * x.abs().max(1.0), "{x}");
            assert!(
                (f64::from(slope) - (exact(x + nudge) - exact(x - nudge)) / (2.0 * nudge)).abs() < 1e-5,
                "{x}"
            );
        }
    }
}
