// Sets the gate from the joint norm: the scale, whether to skip this step, and the steps skipped so far.

struct Parameters {
    limit: f32,
}

@compute @workgroup_size(1)
fn main() {
    let squares = quad_totals(0u);
    let skips = f32(squares.w > 0.0);
    let limit = frame.parameters.limit;
    let norm = norm_of(squares);
    set_quad_gate(0u, vec4(select(1.0, limit / norm, norm > limit), skips, quad_gate(0u).z + skips, 0.0));
}
