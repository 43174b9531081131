// Adds a multiple of a gradient to a sum, or starts the sum with it. A thread takes a quad.

struct Parameters {
    scale: f32,
    overwrites: u32,
}

@compute @workgroup_size(256)
fn main(@builtin(workgroup_id) id: vec3<u32>, @builtin(local_invocation_index) lane: u32) {
    let quad = group_index(id) * 256u + lane;
    if quad >= ceil_div(len_sum(), 4u) {
        return;
    }
    var total = quad_gradient(quad) * frame.parameters.scale;
    if frame.parameters.overwrites == 0u {
        total += quad_sum(quad);
    }
    set_quad_sum(quad, total);
}
