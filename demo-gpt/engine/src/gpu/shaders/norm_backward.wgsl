// With y the output, dx = scale·(dy − y·mean(dy·y)), less the mean of dy if it centres. A workgroup takes a row.

struct Parameters {
    columns: u32,
    adds: u32,
    centres: u32,
}

@compute @workgroup_size(64)
fn main(@builtin(workgroup_id) id: vec3<u32>, @builtin(local_invocation_index) lane: u32) {
    let columns = frame.parameters.columns;
    let row = group_index(id);
    if row >= frame.groups.x {
        return;
    }
    var sums = vec2(0.0);
    for (var index = row * columns + lane; index < (row + 1u) * columns; index += 64u) {
        sums += vec2(at_output(index), f32(frame.parameters.centres)) * at_d_output(index);
    }
    let means = workgroup_sum(lane, vec4(sums, sums)).xy / f32(columns);
    for (var index = row * columns + lane; index < (row + 1u) * columns; index += 64u) {
        let old = select(0.0, at_d_input(index), frame.parameters.adds != 0u);
        set_d_input(index, old + at_scales(row) * (at_d_output(index) - means.y - at_output(index) * means.x));
    }
}
