// Widens rows of blocks, without their padding. A thread takes an element.

struct Parameters {
    columns: u32,
}

@compute @workgroup_size(256)
fn main(@builtin(workgroup_id) id: vec3<u32>, @builtin(local_invocation_index) lane: u32) {
    let columns = frame.parameters.columns;
    let index = group_index(id) * 256u + lane;
    if index < len_wide() {
        set_wide(index, at_blocks(index / columns * ceil_div(columns, 32u) * 32u + index % columns));
    }
}
