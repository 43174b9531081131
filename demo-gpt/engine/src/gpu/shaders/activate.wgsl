// The activation, or its slope times the gradient already in `output`. A thread takes a quad.

struct Parameters {
    is_backward: u32,
    linear: f32,
    cubic: f32,
}

@compute @workgroup_size(256)
fn main(@builtin(workgroup_id) id: vec3<u32>, @builtin(local_invocation_index) lane: u32) {
    let quad = group_index(id) * 256u + lane;
    if quad >= ceil_div(len_input(), 4u) {
        return;
    }
    let x = quad_input(quad);
    let gate = curve_gate(x);
    if frame.parameters.is_backward == 0u {
        set_quad_output(quad, x * gate);
    } else {
        set_quad_output(quad, quad_output(quad) * curve_slope(x, gate));
    }
}
