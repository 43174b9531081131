// Updates each row's mean, and notes the squares of its weights. A workgroup takes a row.

struct Parameters {
    average: Average,
    gradient_scale: f32,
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
    let scale = p.gradient_scale * gate_scale();
    var sums = vec2(0.0);
    for (var column = lane; column < p.columns; column += 64u) {
        let pair = vec2(at_gradient(row * p.columns + column) * scale, at_weights(row * p.columns + column));
        sums += pair * pair;
    }
    let totals = workgroup_sum(lane, vec4(sums, 0.0, 0.0));
    if lane == 0u && gate_is_open() {
        let mean = totals.x / f32(p.columns) + p.epsilon;
        set_row_means(row, blend(p.average, vec4(at_row_means(row)), vec4(mean)).x);
        set_weight_squares(row, totals.y);
    }
}
