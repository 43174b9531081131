// Muon's write to the weights. A thread takes a quad.

struct Parameters {
    ledger: Ledger,
    update: Update,
    scale: f32,
}

@compute @workgroup_size(256)
fn main(@builtin(workgroup_id) id: vec3<u32>, @builtin(local_invocation_index) lane: u32) {
    let quad = group_index(id) * 256u + lane;
    if quad < ceil_div(len_weights(), 4u) && is_live() {
        write_weights(frame.parameters.update, quad, quad_x(quad) * frame.parameters.scale);
    }
}
