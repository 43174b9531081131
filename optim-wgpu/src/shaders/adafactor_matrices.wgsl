// Each matrix's quad of Σ u², Σ w² and √(mean r). A workgroup takes a matrix.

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
    var sums = vec4(0.0);
    for (var row = layer * p.rows + lane; row < (layer + 1u) * p.rows; row += 64u) {
        sums += vec4(0.0, at_weight_squares(row), at_row_means(row), 0.0);
    }
    for (var column = lane; column < p.columns; column += 64u) {
        sums.x += at_relative_squares(layer * p.columns + column);
    }
    sums = workgroup_sum(lane, sums);
    if lane == 0u {
        let mean = sums.z / f32(p.rows);
        set_quad_pieces(layer, vec4(mean * sums.x, sums.y, sqrt(mean), 0.0));
    }
}
