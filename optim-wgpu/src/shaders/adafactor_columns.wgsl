// Updates the column means from the bands' sums, and stores the new row means.
// A workgroup takes eight columns of one matrix, with eight
// threads for each, and leaves their share of the paired squares of rms u and rms w. A matrix's first also
// leaves its √(mean r).

struct Parameters {
    ledger: Ledger,
    average: Average,
    epsilon: f32,
    rows: u32,
    columns: u32,
    height: u32,
    // The columns' noise comes after that of all rows.
    total_rows: u32,
}

var<workgroup> shares: array<vec2<f32>, 64>;

// A column's sums over every `step`th band of a matrix.
fn band_total(layer: u32, column: u32, first: u32, step: u32) -> vec2<f32> {
    let p = frame.parameters;
    var sums = vec2(0.0);
    for (var band = layer * p.rows / p.height + first; band * p.height < (layer + 1u) * p.rows; band += step) {
        let slot = (band + layer) * (p.columns + 2u) + column;
        sums += vec2(at_band_sums(2u * slot), at_band_sums(2u * slot + 1u));
    }
    return sums;
}

@compute @workgroup_size(64)
fn main(@builtin(workgroup_id) id: vec3<u32>, @builtin(local_invocation_index) lane: u32) {
    let p = frame.parameters;
    let group = group_index(id);
    if group >= frame.groups.x {
        return;
    }
    let layer = group / ceil_div(p.columns, 8u);
    let strip = group % ceil_div(p.columns, 8u);
    let column = 8u * strip + lane % 8u;
    shares[lane] = band_total(layer, min(column, p.columns - 1u), lane / 8u, 8u);
    workgroupBarrier();
    // The root of this column's mean of g²/(r·c).
    var relative_root = 0.0;
    if lane < 8u && column < p.columns && is_live() {
        var sums = vec2(0.0);
        for (var other = lane; other < 64u; other += 8u) {
            sums += shares[other];
        }
        let latest = sums / f32(p.rows);
        let index = layer * p.columns + column;
        let next = blend(made_up(p.average), vec4(at_column_means(index)), vec4(latest.x + p.epsilon), p.total_rows + index);
        let mean = at_least(next, p.epsilon).x;
        set_column_means(index, mean);
        relative_root = settled_one(sqrt(latest.y)) * inverseSqrt(mean);
    }
    let strips = ceil_div(p.columns, 8u);
    for (var row = 64u * strip + lane; row < p.rows && is_live(); row += 64u * strips) {
        set_row_means(layer * p.rows + row, at_new_row_means(layer * p.rows + row));
    }
    let means = workgroup_sum(lane, vec4(band_total(layer, p.columns, lane, 64u).x)).x;
    var squares = paired_squares(vec2(relative_root, 0.0));
    if strip == 0u {
        let of_weights = band_total(layer, p.columns + 1u, lane, 64u);
        squares += vec4(0.0, of_weights.x, 0.0, of_weights.y);
    }
    squares = workgroup_sum(lane, squares);
    if lane == 0u {
        let root_mean = settled_one(sqrt(means / f32(p.rows)));
        let direction = min(root_mean * paired_roots(squares, inverseSqrt(f32(p.columns))).x, 3e38);
        set_quad_pieces(group, paired_squares(vec2(direction, paired_roots(squares, inverseSqrt(f32(p.rows))).y)));
        if strip == 0u {
            set_root_means(layer, root_mean);
        }
    }
}
