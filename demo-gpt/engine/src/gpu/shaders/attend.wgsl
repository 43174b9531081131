// Causal attention for 16 queries, with a softmax that is rescaled as each tile of keys comes in.

const MASKED = -1.0e30;

// The largest of the values of this thread's row.
fn row_max(at: Place, value: f32) -> f32 {
    workgroupBarrier();
    left_tile[17u * at.i + at.j] = value;
    workgroupBarrier();
    let a = 17u * at.i;
    let most = max(max(left_quad(a), left_quad(a + 4u)), max(left_quad(a + 8u), left_quad(a + 12u)));
    return max(max(most.x, most.y), max(most.z, most.w));
}

@compute @workgroup_size(256)
fn main(@builtin(workgroup_id) id: vec3<u32>, @builtin(local_invocation_index) lane: u32) {
    if group_index(id) >= frame.groups.x {
        return;
    }
    let at = place_of(group_index(id), lane);
    let first = first_position(group_index(id));
    var most = MASKED;
    var total = 0.0;
    var sums: array<f32, MOST_SLICES>;
    for (var keys = first_key_of(first); keys < min(first + 16u, frame.parameters.sequence_len); keys += 16u) {
        let is_seen = sees(at.own, keys + at.j);
        let own_score = select(MASKED, score(at, QUERY, keys), is_seen);
        let new_most = max(most, row_max(at, own_score));
        let kept = exp(max(most - new_most, -80.0));
        let share = select(0.0, exp(max(own_score - new_most, -80.0)), is_seen);
        most = new_most;
        total = total * kept + exchange(at, share, 1.0, true);
        for (var slice = 0u; slice < slice_count(); slice++) {
            sums[slice] = sums[slice] * kept + exchange(at, share, qkv_or_zero(at, VALUE, keys + at.i, 16u * slice + at.j), true);
        }
    }
    for (var slice = 0u; is_inside(at.own, 16u * slice + at.j); slice++) {
        set_mixed(head_index(at, at.own) * frame.parameters.head_size + 16u * slice + at.j, sums[slice] / total);
    }
    if at.j == 0u && is_inside(at.own, 0u) {
        set_log_sums(head_index(at, at.own), most + log(total));
    }
}
