// tanh-GELU as x·σ(z). Some drivers overflow inside `tanh`, so this uses `exp` on a clamped argument.

const LINEAR = 1.5957691;
const CUBIC = LINEAR * 0.044715;

fn gelu_gate(x: vec4<f32>) -> vec4<f32> {
    let near = clamp(x, vec4(-10.0), vec4(10.0));
    return 1.0 / (1.0 + exp(min(-(LINEAR + CUBIC * near * near) * near, vec4(80.0))));
}

fn gelu_slope(x: vec4<f32>, gate: vec4<f32>) -> vec4<f32> {
    let near = clamp(x, vec4(-10.0), vec4(10.0));
    return gate + gate * (1.0 - gate) * near * (LINEAR + 3.0 * CUBIC * near * near);
}
