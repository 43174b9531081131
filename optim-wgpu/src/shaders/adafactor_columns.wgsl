// Updates each column's mean from its bands, and notes Σ g²/(r·c). A thread takes one column of one matrix.

struct Parameters {
    average: Average,
    epsilon: f32,
    rows: u32,
    columns: u32,
    band_rows: u32,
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
    let mean = blend(p.average, vec4(at_column_means(index)), vec4(sums.x / f32(p.rows) + p.epsilon)).x;
    set_column_means(index, mean);
    set_relative_squares(index, sums.y / mean);
}
