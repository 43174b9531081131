// Copies the gradient, as Muon sees it, to `x`, and notes whether it is finite. A thread takes a quad.

struct Parameters {
    ledger: Ledger,
    update: Update,
}

@compute @workgroup_size(256)
fn main(@builtin(workgroup_id) id: vec3<u32>, @builtin(local_invocation_index) lane: u32) {
    let quad = group_index(id) * 256u + lane;
    if quad >= ceil_div(len_x(), 4u) {
        return;
    }
    let g = seen_quad(frame.parameters.update, quad, quad_gradient(quad));
    set_quad_x(quad, g);
    if !all(is_finite(g)) {
        note_skip();
    }
}
