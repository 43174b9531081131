// The activation x·σ(linear·x + cubic·x³), where `activation` holds those two. Some drivers overflow inside `tanh`,
// so this uses `exp` on a clamped argument.

fn activation_sigmoid(activation: vec2<f32>, x: f32) -> f32 {
    let near = clamp(x, -80.0, 80.0);
    return 1.0 / (1.0 + exp(clamp(-(activation.x + activation.y * near * near) * near, -80.0, 80.0)));
}

fn activation_slope(activation: vec2<f32>, x: f32, gate: f32) -> f32 {
    let near = clamp(x, -80.0, 80.0);
    return gate + gate * (1.0 - gate) * near * (activation.x + 3.0 * activation.y * near * near);
}
