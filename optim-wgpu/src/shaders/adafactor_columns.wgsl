// Updates each column's mean from its bands, and notes the root of its mean of g²/(r·c).
// A thread takes one column of one matrix.

struct Parameters {
    average: Average,
    epsilon: f32,
    rows: u32,
    columns: u32,
    band_rows: u32,
    // The columns' noise comes after that of all rows.
    total_rows: u32,
}

@compute @workgroup_size(256)
fn main(@builtin(workgroup_id) id: vec3<u32>, @builtin(local_invocation_index) lane: u32) {
    let p = frame.parameters;
    let index = group_index(id) * 256u + lane;
    if index >= len_column_means() || !gate_is_open() {
        return;
    }
    let layer = index / p.columns;
    var sums = vec2(0.0);
    for (var band = layer * p.rows / p.band_rows; band * p.band_rows < (layer + 1u) * p.rows; band++) {
        let slot = (band + layer) * p.columns + index % p.columns;
        sums += vec2(at_band_sums(2u * slot), at_band_sums(2u * slot + 1u));
    }
    let latest = sums / f32(p.rows);
    let next = blend(p.average, vec4(at_column_means(index)), vec4(latest.x + p.epsilon), p.total_rows + index);
    let mean = at_least(next, p.epsilon).x;
    set_column_means(index, mean);
    set_relative_roots(index, sqrt(latest.y) * inverseSqrt(mean));
}
