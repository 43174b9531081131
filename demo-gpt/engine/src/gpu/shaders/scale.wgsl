// Multiplies in place. A workgroup takes a row.

struct Parameters {
    columns: u32,
    factor: f32,
}

@compute @workgroup_size(64)
fn main(@builtin(workgroup_id) id: vec3<u32>, @builtin(local_invocation_index) lane: u32) {
    let p = frame.parameters;
    let row = group_index(id);
    for (var index = row * p.columns + lane; index < min((row + 1u) * p.columns, len_values()); index += 64u) {
        set_values(index, at_values(index) * p.factor);
    }
}
