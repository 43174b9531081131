// Leaves each piece's paired squares of u and w under a full second moment, and notes whether the gradient is finite.
// A workgroup takes a piece.
//
// Pieces start afresh in each band, so that they do not depend on how the gradient is delivered.

struct Parameters {
    ledger: Ledger,
    update: Update,
    average: Average,
    scaling: Scaling,
    band_len: u32,
    piece_len: u32,
    // Whether the one piece is the whole tensor, whose moment and weights are then written too.
    applies: u32,
}

@compute @workgroup_size(64)
fn main(@builtin(workgroup_id) id: vec3<u32>, @builtin(local_invocation_index) lane: u32) {
    let p = frame.parameters;
    let group = group_index(id);
    if group >= frame.groups.x {
        return;
    }
    let pieces = ceil_div(p.band_len, p.piece_len);
    let band = group / pieces * p.band_len;
    let start = band + group % pieces * p.piece_len;
    let end = min(min(start + p.piece_len, band + p.band_len), len_second());
    var sums = vec4(0.0);
    var not_finite = vec4(0.0);
    for (var quad = start / 4u + lane; 4u * quad < end; quad += 64u) {
        let g = held_quad(quad);
        let w = quad_weights(quad);
        let u = settled(g * inverseSqrt(averaged_quad(quad, g)));
        not_finite += vec4<f32>(!is_finite(g));
        sums += paired_squares(vec2(u.x, w.x)) + paired_squares(vec2(u.y, w.y));
        sums += paired_squares(vec2(u.z, w.z)) + paired_squares(vec2(u.w, w.w));
    }
    sums = workgroup_sum(lane, sums);
    let is_stepped = all(workgroup_sum(lane, not_finite) == vec4(0.0)) && gate_is_open();
    if lane == 0u {
        set_quad_pieces(group, sums);
        if p.applies != 0u {
            write_page(is_stepped, select(0.0, floor_of(p.scaling, sums), is_stepped));
        } else if !is_stepped {
            note_skip();
        }
    }
    for (var quad = lane; 4u * quad < end && p.applies != 0u && is_stepped; quad += 64u) {
        step_full(quad, scales_of(p.scaling, sums));
    }
}
