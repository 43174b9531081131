// What the two backward kernels share. They make each probability again from its softmax's logarithm.

fn d_mixed_or_zero(at: Place, position: u32, element: u32) -> f32 {
    if is_inside(position, element) {
        return at_d_mixed(head_index(at, position) * frame.parameters.head_size + element);
    }
    return 0.0;
}

// A pair's probability and its score's gradient, given the score and the probability's gradient.
fn through_softmax(at: Place, query: u32, key: u32, pair_score: f32, d_share: f32) -> vec2<f32> {
    if !sees(query, key) || !is_inside(query, 0u) {
        return vec2(0.0);
    }
    let share = exp(pair_score - at_log_sums(head_index(at, query)));
    return vec2(share, share * (d_share - at_expected(head_index(at, query))) * frame.parameters.scale);
}
