// Multiplies by the offset plus the norm weight. A workgroup takes a row.

@compute @workgroup_size(64)
fn main(@builtin(workgroup_id) id: vec3<u32>, @builtin(local_invocation_index) lane: u32) {
    let row = group_index(id);
    if row >= frame.groups.x {
        return;
    }
    for (var column = lane; column < frame.parameters.columns; column += 64u) {
        let at = places(row, column);
        let old = select(0.0, at_output(at.y), frame.parameters.adds != 0u);
        set_output(at.y, old + at_input(at.x) * (frame.parameters.offset + at_norm_weights(column % len_norm_weights())));
    }
}
