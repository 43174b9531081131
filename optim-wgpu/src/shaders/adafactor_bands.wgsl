// Sums g² and g²/r down each column of each band of rows. A thread takes one column of one band.
//
// Bands run through the whole stack. The part of band b that lies in matrix m has the slot b + m,
// which no other part has, since neither number ever falls.

struct Parameters {
    update: Update,
    limit: f32,
    rows: u32,
    columns: u32,
    band_rows: u32,
    first_row: u32,
}

@compute @workgroup_size(256)
fn main(@builtin(workgroup_id) id: vec3<u32>, @builtin(local_invocation_index) lane: u32) {
    let p = frame.parameters;
    let index = group_index(id) * 256u + lane;
    let column = index % p.columns;
    let start = index / p.columns * p.band_rows;
    let end = min(start + p.band_rows, len_row_means());
    var sums = vec2(0.0);
    for (var row = start; row < end; row++) {
        let element = row * p.columns + column;
        let g = seen_element(p.update, element, at_gradient(element), p.limit);
        // Dividing before squaring keeps a gradient of 1e-25 from vanishing while its u is large.
        let pair = vec2(g, g * inverseSqrt(at_row_means(row)));
        sums += pair * pair;
        let place = p.first_row + row;
        if row + 1u == end || (place + 1u) % p.rows == 0u {
            let slot = (place / p.band_rows + place / p.rows) * p.columns + column;
            set_band_sums(2u * slot, sums.x);
            set_band_sums(2u * slot + 1u, sums.y);
            sums = vec2(0.0);
        }
    }
}
