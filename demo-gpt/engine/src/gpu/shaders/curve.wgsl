// The activation x·σ(linear·x + cubic·x³). Some drivers overflow inside `tanh`, so this uses `exp` on a
// clamped argument.

fn curve_gate(x: vec4<f32>) -> vec4<f32> {
    let near = clamp(x, vec4(-80.0), vec4(80.0));
    let power = -(frame.parameters.linear + frame.parameters.cubic * near * near) * near;
    return 1.0 / (1.0 + exp(clamp(power, vec4(-80.0), vec4(80.0))));
}

fn curve_slope(x: vec4<f32>, gate: vec4<f32>) -> vec4<f32> {
    let near = clamp(x, vec4(-80.0), vec4(80.0));
    return gate + gate * (1.0 - gate) * near * (frame.parameters.linear + 3.0 * frame.parameters.cubic * near * near);
}
