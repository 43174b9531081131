// Sets the gate from the joint norm: the scale, whether to skip this step, the steps skipped so far, and a
// second part of the scale.

struct Parameters {
    limit: f32,
}

@compute @workgroup_size(1)
fn main() {
    let squares = quad_totals(0u);
    let skips = f32(squares.w > 0.0);
    let limit = frame.parameters.limit;
    let norm = norm_of(squares);
    let scale = select(vec2(1.0), vec2(limit / norm.y, norm.x), norm.y > limit * norm.x);
    set_quad_gate(0u, vec4(scale.x, skips, quad_gate(0u).z + skips, scale.y));
}
