// SGD, with or without momentum. A thread takes a quad.

struct Parameters {
    update: Update,
    momentum: Average,
    nesterov: u32,
}

@compute @workgroup_size(256)
fn main(@builtin(workgroup_id) id: vec3<u32>, @builtin(local_invocation_index) lane: u32) {
    let p = frame.parameters;
    let quad = group_index(id) * 256u + lane;
    if quad >= ceil_div(len_weights(), 4u) || !gate_is_open() {
        return;
    }
    let g = seen_quad(p.update, quad, quad_gradient(quad));
    var direction = g;
    if p.momentum.is_used != 0u {
        let m = blend(p.momentum, quad_momentum(quad), g, p.update.offset + 4u * quad);
        set_quad_momentum(quad, m);
        direction = select(m, look_ahead(p.momentum, m, g), p.nesterov != 0u);
    }
    write_weights(p.update, quad, direction);
}
