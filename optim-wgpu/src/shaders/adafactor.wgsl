// What the kernels that write Adafactor's step share.

struct Scaling {
    limit: f32,
    // One over the root of the count of terms in the squares of u and w.
    to_rms: f32,
    // Zero if the update is not clipped.
    clipping_threshold: f32,
    // Zero if the update is not scaled by the weights.
    least_weight_rms: f32,
    // Zero unless a tensor that starts at zero gets a floor of its own.
    zero_floor: f32,
    epsilon: f32,
    unused: vec2<u32>,
}

// The floor of a tensor that started at zero, or zero, given the paired squares of u and w.
fn floor_of(scaling: Scaling, squares: vec4<f32>) -> f32 {
    return select(min(last_entry(RMS_FLOOR), scaling.zero_floor), scaling.zero_floor, squares.y + squares.w == 0.0);
}

// What u is multiplied by, and what it is divided by, given the paired squares of u and w.
fn scales_of(scaling: Scaling, squares: vec4<f32>) -> vec2<f32> {
    let rms = paired_roots(squares, scaling.to_rms);
    let least = max(scaling.least_weight_rms, floor_of(scaling, squares));
    let by_weights = select(1.0, max(rms.y, least), scaling.least_weight_rms > 0.0);
    let clipping = clamp(rms.x / max(scaling.clipping_threshold, 1e-6), 1.0, LARGEST);
    return vec2(by_weights, select(1.0, clipping, scaling.clipping_threshold > 0.0));
}

fn held_quad(quad: u32) -> vec4<f32> {
    return clip_finite(seen_quad(frame.parameters.update, quad, quad_gradient(quad)), frame.parameters.scaling.limit);
}

// The new v, where `second` is a full moment.
fn averaged_quad(quad: u32, g: vec4<f32>) -> vec4<f32> {
    let p = frame.parameters;
    let square = g * g + p.scaling.epsilon;
    return at_least(blend(made_up(p.average), quad_second(quad), square, p.update.offset + 4u * quad), p.scaling.epsilon);
}

// Writes v and the weights.
fn step_full(quad: u32, scales: vec2<f32>) {
    let g = held_quad(quad);
    let v = averaged_quad(quad, g);
    set_quad_second(quad, v);
    write_weights(frame.parameters.update, quad, settled(g * inverseSqrt(v)) * settled_one(scales.x / scales.y));
}
