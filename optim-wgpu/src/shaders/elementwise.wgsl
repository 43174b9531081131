// Any elementwise rule in one pass over memory, around the function `rule` that is printed from its formula.
// A thread takes a quad.

struct Parameters {
    ledger: Ledger,
    update: Update,
    emas: array<Average, 6>,
    constants: array<vec4<f32>, 9>,
}

struct Stepped {
    direction: vec4<f32>,
    slot0: vec4<f32>,
    slot1: vec4<f32>,
    slot2: vec4<f32>,
    slot3: vec4<f32>,
}

fn first_element(quad: u32) -> u32 {
    return frame.parameters.update.offset + 4u * quad;
}

@compute @workgroup_size(256)
fn main(@builtin(workgroup_id) id: vec3<u32>, @builtin(local_invocation_index) lane: u32) {
    let update = frame.parameters.update;
    let quad = group_index(id) * 256u + lane;
    if quad == 0u {
        write_page(gate_is_open(), 0.0);
    }
    if quad >= ceil_div(len_weights(), 4u) || !gate_is_open() {
        return;
    }
    let old = quad_weights(quad);
    let g = seen_quad(update, quad, quad_gradient(quad));
    let next = rule(quad, old, g);
    let moved = moved_weights(update, old, next.direction);
    let state_is_finite = is_finite(next.slot0) & is_finite(next.slot1) & is_finite(next.slot2) & is_finite(next.slot3);
    let is_stepped = is_finite(g) & state_is_finite & fits_weights(moved);
    store_slot0(quad, next.slot0, is_stepped);
    store_slot1(quad, next.slot1, is_stepped);
    store_slot2(quad, next.slot2, is_stepped);
    store_slot3(quad, next.slot3, is_stepped);
    store_weights(update, quad, select(old, moved, is_stepped));
    // Neither the padding counts, nor a weight that came in infinite.
    let is_inside = 4u * quad + vec4(0u, 1u, 2u, 3u) < vec4(len_weights());
    if any(!is_stepped & is_inside & (is_finite(old) | !is_finite(g))) {
        note_skip();
    }
}
