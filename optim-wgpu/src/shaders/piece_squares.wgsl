// The squares of each piece of each segment of a tensor. A workgroup takes a piece.

struct Parameters {
    segment_len: u32,
    piece_len: u32,
}

@compute @workgroup_size(64)
fn main(@builtin(workgroup_id) id: vec3<u32>, @builtin(local_invocation_index) lane: u32) {
    let p = frame.parameters;
    let group = group_index(id);
    if group >= frame.groups.x {
        return;
    }
    let pieces = ceil_div(p.segment_len, p.piece_len);
    let start = group % pieces * p.piece_len;
    var sum = vec4(0.0);
    for (var index = start + lane; index < min(start + p.piece_len, p.segment_len); index += 64u) {
        sum += squares_of(at_values(group / pieces * p.segment_len + index));
    }
    sum = workgroup_sum(lane, sum);
    if lane == 0u {
        set_quad_pieces(group, sum);
    }
}
