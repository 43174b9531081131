// The activation, or its slope times the gradient already in `output`. A thread takes a quad.

struct Parameters {
    is_backward: u32,
    linear: f32,
    cubic: f32,
}

fn activated(x: f32, gradient: f32) -> f32 {
    let activation = vec2(frame.parameters.linear, frame.parameters.cubic);
    let gate = activation_sigmoid(activation, x);
    return select(x * gate, gradient * activation_slope(activation, x, gate), frame.parameters.is_backward != 0u);
}

@compute @workgroup_size(256)
fn main(@builtin(workgroup_id) id: vec3<u32>, @builtin(local_invocation_index) lane: u32) {
    let quad = group_index(id) * 256u + lane;
    if quad >= ceil_div(len_input(), 4u) {
        return;
    }
    let x = quad_input(quad);
    var y = vec4(0.0);
    if frame.parameters.is_backward != 0u {
        y = quad_output(quad);
    }
    set_quad_output(quad, vec4(activated(x.x, y.x), activated(x.y, y.y), activated(x.z, y.z), activated(x.w, y.w)));
}
