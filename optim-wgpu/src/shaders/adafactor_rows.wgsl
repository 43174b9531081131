// Updates each row's mean, and notes the rms of its weights. A workgroup takes a row.

struct Parameters {
    update: Update,
    average: Average,
    limit: f32,
    epsilon: f32,
    columns: u32,
}

@compute @workgroup_size(64)
fn main(@builtin(workgroup_id) id: vec3<u32>, @builtin(local_invocation_index) lane: u32) {
    let p = frame.parameters;
    let row = group_index(id);
    if row >= frame.groups.x {
        return;
    }
    var gradient_squares = 0.0;
    var weight_squares = vec4(0.0);
    for (var index = row * p.columns + lane; index < (row + 1u) * p.columns; index += 64u) {
        let g = seen_element(p.update, index, at_gradient(index), p.limit);
        gradient_squares += g * g;
        weight_squares += paired_squares(vec2(0.0, at_weights(index)));
    }
    let totals = workgroup_sum(lane, vec4(gradient_squares, weight_squares.yzw));
    if lane == 0u && gate_is_open() {
        let mean = vec4(totals.x / f32(p.columns) + p.epsilon);
        let next = blend(p.average, vec4(at_row_means(row)), mean, p.update.offset / p.columns + row);
        set_row_means(row, at_least(next, p.epsilon).x);
        set_weight_roots(row, paired_roots(totals, inverseSqrt(f32(p.columns))).y);
    }
}
