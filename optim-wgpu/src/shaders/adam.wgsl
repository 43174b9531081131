// Adam, in one pass over memory. A thread takes a quad.

struct Parameters {
    update: Update,
    first: Average,
    second: Average,
    // Both bias corrections are in these two.
    correction: f32,
    epsilon: f32,
}

@compute @workgroup_size(256)
fn main(@builtin(workgroup_id) id: vec3<u32>, @builtin(local_invocation_index) lane: u32) {
    let p = frame.parameters;
    let quad = group_index(id) * 256u + lane;
    if quad >= ceil_div(len_weights(), 4u) || !gate_is_open() {
        return;
    }
    let g = quad_gradient(quad) * p.update.gradient_scale * gate_scale();
    var m = g;
    if p.first.is_used != 0u {
        m = blend(p.first, quad_first(quad), g);
        set_quad_first(quad, m);
    }
    // A square that overflows would turn into NaN at the next decay. Squaring a root keeps a compiler
    // from reordering the product into one that overflows sooner.
    let root = g * sqrt(p.second.gain);
    let v = min(add_to_average(p.second, quad_second(quad), root * root), vec4(3.4028234e38));
    set_quad_second(quad, v);
    write_weights(p.update, quad, m / (sqrt(v) + p.epsilon) * p.correction);
}
