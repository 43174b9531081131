// Divides each row by its root mean square. A workgroup takes a row.

struct Parameters {
    columns: u32,
    epsilon: f32,
}

@compute @workgroup_size(64)
fn main(@builtin(workgroup_id) id: vec3<u32>, @builtin(local_invocation_index) lane: u32) {
    let columns = frame.parameters.columns;
    let row = group_index(id);
    if row >= frame.groups.x {
        return;
    }
    var sum = 0.0;
    for (var index = row * columns + lane; index < (row + 1u) * columns; index += 64u) {
        sum += at_input(index) * at_input(index);
    }
    let scale = inverseSqrt(workgroup_sum(lane, vec4(sum)).x / f32(columns) + frame.parameters.epsilon);
    for (var index = row * columns + lane; index < (row + 1u) * columns; index += 64u) {
        set_output(index, at_input(index) * scale);
    }
    if lane == 0u {
        set_scales(row, scale);
    }
}
