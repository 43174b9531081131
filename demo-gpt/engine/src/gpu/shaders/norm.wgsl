// Divides each row by its root mean square, after taking off its mean if it centres. A workgroup takes a row.

struct Parameters {
    columns: u32,
    epsilon: f32,
    centres: u32,
}

@compute @workgroup_size(64)
fn main(@builtin(workgroup_id) id: vec3<u32>, @builtin(local_invocation_index) lane: u32) {
    let columns = frame.parameters.columns;
    let row = group_index(id);
    if row >= frame.groups.x {
        return;
    }
    var centre = 0.0;
    if frame.parameters.centres != 0u {
        for (var index = row * columns + lane; index < (row + 1u) * columns; index += 64u) {
            centre += at_input(index);
        }
        centre = workgroup_sum(lane, vec4(centre)).x / f32(columns);
    }
    var sum = 0.0;
    for (var index = row * columns + lane; index < (row + 1u) * columns; index += 64u) {
        sum += (at_input(index) - centre) * (at_input(index) - centre);
    }
    let scale = inverseSqrt(workgroup_sum(lane, vec4(sum)).x / f32(columns) + frame.parameters.epsilon);
    for (var index = row * columns + lane; index < (row + 1u) * columns; index += 64u) {
        set_output(index, (at_input(index) - centre) * scale);
    }
    if lane == 0u {
        set_scales(row, scale);
    }
}
