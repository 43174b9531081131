// Each matrix's paired squares of rms u and rms w. A workgroup takes a matrix, and leaves its √(mean r) in
// place of its first relative root.

struct Parameters {
    rows: u32,
    columns: u32,
}

@compute @workgroup_size(64)
fn main(@builtin(workgroup_id) id: vec3<u32>, @builtin(local_invocation_index) lane: u32) {
    let p = frame.parameters;
    let layer = group_index(id);
    if layer >= frame.groups.x {
        return;
    }
    var means = 0.0;
    var squares = vec4(0.0);
    for (var row = layer * p.rows + lane; row < (layer + 1u) * p.rows; row += 64u) {
        means += at_row_means(row);
        squares += paired_squares(vec2(0.0, at_weight_roots(row)));
    }
    for (var column = lane; column < p.columns; column += 64u) {
        squares += paired_squares(vec2(at_relative_roots(layer * p.columns + column), 0.0));
    }
    let root_mean = sqrt(workgroup_sum(lane, vec4(means)).x / f32(p.rows));
    squares = workgroup_sum(lane, squares);
    if lane == 0u {
        let direction = min(root_mean * paired_roots(squares, inverseSqrt(f32(p.columns))).x, 3e38);
        set_quad_pieces(layer, paired_squares(vec2(direction, paired_roots(squares, inverseSqrt(f32(p.rows))).y)));
        set_relative_roots(layer * p.columns, root_mean);
    }
}
