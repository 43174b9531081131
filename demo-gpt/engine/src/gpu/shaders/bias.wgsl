// Adds the bias to its columns. A workgroup takes a row.

struct Parameters {
    stride: u32,
    first_column: u32,
}

@compute @workgroup_size(64)
fn main(@builtin(workgroup_id) id: vec3<u32>, @builtin(local_invocation_index) lane: u32) {
    let row = group_index(id);
    for (var column = lane; column < len_biases() && row < frame.groups.x; column += 64u) {
        let place = row * frame.parameters.stride + frame.parameters.first_column + column;
        set_output(place, at_output(place) + at_biases(column));
    }
}
