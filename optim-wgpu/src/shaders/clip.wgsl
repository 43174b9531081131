// Writes a step's gate from the joint norm.
//
// A gate holds one part of the gradients' scale, whether to skip, a count of skipped steps, and the scale's other
// part. A clip's gate counts skips in a row, and ends with the norm as a divisor and a dividend. The device's
// status is a gate that stays open. It counts all skips, and goes on with three faults: a tensor has diverged,
// clipping has, and a sparse gradient has named a stray row.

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
    let in_a_row = (at_gate(2u) + 1.0) * skips;
    set_quad_gate(0u, vec4(scale.x, skips, in_a_row, scale.y));
    set_quad_gate(1u, vec4(0.0, 0.0, norm));
    set_status(2u, at_status(2u) + skips);
    set_status(5u, f32(in_a_row > 100.0));
}
