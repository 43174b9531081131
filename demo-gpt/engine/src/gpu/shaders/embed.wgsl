// Copies or adds each token's row, if it lies in this slice of the table. A thread takes an element.

struct Parameters {
    columns: u32,
    // The same with any padding.
    stride: u32,
    first_row: u32,
    adds: u32,
}

@compute @workgroup_size(256)
fn main(@builtin(workgroup_id) id: vec3<u32>, @builtin(local_invocation_index) lane: u32) {
    let columns = frame.parameters.columns;
    let index = group_index(id) * 256u + lane;
    if index >= len_output() {
        return;
    }
    let row = word_tokens(index / columns) - frame.parameters.first_row;
    if row < len_table() / frame.parameters.stride {
        set_output(index, select(0.0, at_output(index), frame.parameters.adds != 0u) + at_table(row * frame.parameters.stride + index % columns));
    }
}
