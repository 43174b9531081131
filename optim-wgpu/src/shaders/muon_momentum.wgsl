// Updates Muon's momentum, and leaves what is to be orthogonalised in `x`. A thread takes a quad.

struct Parameters {
    ledger: Ledger,
    momentum: Average,
    nesterov: u32,
    offset: u32,
}

@compute @workgroup_size(256)
fn main(@builtin(workgroup_id) id: vec3<u32>, @builtin(local_invocation_index) lane: u32) {
    let p = frame.parameters;
    let quad = group_index(id) * 256u + lane;
    if quad >= ceil_div(len_x(), 4u) {
        return;
    }
    if quad == 0u {
        write_page(is_live(), 0.0);
    }
    if !is_live() {
        set_quad_x(quad, vec4(0.0));
        return;
    }
    let g = quad_gradient(quad);
    let m = blend(p.momentum, quad_momentum(quad), g, p.offset + 4u * quad);
    set_quad_momentum(quad, m);
    set_quad_x(quad, select(m, look_ahead(p.momentum, m, g), p.nesterov != 0u));
}
