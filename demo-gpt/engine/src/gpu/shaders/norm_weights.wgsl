// What the norm and its backward pass share. A workgroup takes one stretch that is normalised: a row, or a
// head of one.

struct Parameters {
    columns: u32,
    epsilon: f32,
    is_layer_norm: u32,
    adds: u32,
    // The stretches in a row, and the first of them that takes the later norm weights.
    in_row: u32,
    first_later: u32,
    // Between the rows of what the norm weights' side is.
    weighted_stride: u32,
    weight_offset: f32,
}

fn norm_weight_of(stretch: u32, column: u32) -> f32 {
    let p = frame.parameters;
    if len_norm_weights() == 0u {
        return 1.0;
    }
    if stretch % p.in_row < p.first_later {
        return p.weight_offset + at_norm_weights(column);
    }
    return p.weight_offset + at_later_weights(column);
}

fn weighted_start(stretch: u32) -> u32 {
    let p = frame.parameters;
    return stretch / p.in_row * p.weighted_stride + stretch % p.in_row * p.columns;
}
