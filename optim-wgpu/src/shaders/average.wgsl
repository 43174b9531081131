// Moving averages, and the gate through which clipping reaches a kernel. It needs the tensor `gate`.

const LEAST_NORMAL = 1.17549435e-38;

// The host works these out in f64: a shader's `pow` is far too coarse near 1.
struct Average {
    keep: f32,
    forget: f32,
    gain: f32,
    is_used: u32,
}

// A subnormal becomes zero, as on the CPU, so that saved state means the same on both.
fn add_to_average(average: Average, old: vec4<f32>, gained: vec4<f32>) -> vec4<f32> {
    let next = old * average.keep + (gained - old * average.forget);
    return select(next, vec4(0.0), abs(next) < vec4(LEAST_NORMAL));
}

fn blend(average: Average, old: vec4<f32>, value: vec4<f32>) -> vec4<f32> {
    return add_to_average(average, old, value * average.gain);
}

// False when clipping has met a norm that is not finite. Nothing may then be written.
fn gate_is_open() -> bool {
    return at_gate(1u) == 0.0;
}

fn gate_scale() -> f32 {
    return at_gate(0u);
}
