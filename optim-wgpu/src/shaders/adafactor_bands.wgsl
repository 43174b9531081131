// A workgroup takes a band of rows. Along them, it works out each row's new mean r, and notes the rms of its weights
// and whether its gradient is finite.
// Down them, it sums g² and g²/r for each column, and in two more columns r and the weights' paired squares.
//
// Bands run through the whole stack. The part of band b that lies in matrix m has the slot b + m,
// which no other part has, since neither number ever falls.

struct Parameters {
    ledger: Ledger,
    update: Update,
    average: Average,
    limit: f32,
    epsilon: f32,
    rows: u32,
    columns: u32,
    // A workgroup's rows, a power of four, and its columns on the way down.
    height: u32,
    width: u32,
    sums_along: u32,
    sums_down: u32,
}

var<workgroup> shares: array<vec4<f32>, 256>;

// g², a count of what is not finite in the third place, and the paired squares of w in the second and fourth.
fn squares_in_row(row: u32, first: u32, step: u32) -> vec4<f32> {
    let p = frame.parameters;
    var sums = vec4(0.0);
    if p.columns % 4u == 0u {
        for (var quad = row * (p.columns / 4u) + first; quad < (row + 1u) * (p.columns / 4u); quad += step) {
            let g = clip_finite(seen_quad(p.update, quad, quad_gradient(quad)), p.limit);
            let w = quad_weights(quad);
            let pairs = paired_squares(w.xy) + paired_squares(w.zw);
            sums += vec4(dot(g, g), pairs.x + pairs.y, f32(!all(is_finite(g))), pairs.z + pairs.w);
        }
    } else {
        for (var index = row * p.columns + first; index < (row + 1u) * p.columns; index += step) {
            let g = seen_element(p.update, index, at_gradient(index), p.limit);
            sums += vec4(g * g, 0.0, f32(!is_finite(vec4(g)).x), 0.0) + paired_squares(vec2(0.0, at_weights(index)));
        }
    }
    return sums;
}

fn sum_along(start: u32, lane: u32) {
    let p = frame.parameters;
    let in_row = 256u / p.height;
    let row = start + lane / in_row;
    var sums = vec4(0.0);
    if row < len_row_means() {
        sums = squares_in_row(row, lane % in_row, in_row);
    }
    shares[lane] = sums;
    for (var stride = in_row / 4u; stride > 0u; stride /= 4u) {
        workgroupBarrier();
        if lane % in_row < stride {
            sums = (sums + shares[lane + stride]) + (shares[lane + 2u * stride] + shares[lane + 3u * stride]);
            shares[lane] = sums;
        }
    }
    if lane % in_row == 0u && row < len_row_means() {
        if sums.z > 0.0 {
            note_skip();
        }
        let mean = vec4(sums.x / f32(p.columns) + p.epsilon);
        let next = blend(made_up(p.average), vec4(at_old_row_means(row)), mean, p.update.offset / p.columns + row);
        set_row_means(row, at_least(next, p.epsilon).x);
        set_weight_roots(row, paired_roots(sums, inverseSqrt(f32(p.columns))).y);
    }
}

fn terms_of(row: u32, column: u32) -> vec2<f32> {
    let p = frame.parameters;
    if column >= p.columns {
        return select(vec2(at_row_means(row), 0.0), paired_squares(vec2(0.0, at_weight_roots(row))).yw, column > p.columns);
    }
    let element = row * p.columns + column;
    let g = seen_element(p.update, element, at_gradient(element), p.limit);
    // Dividing before squaring keeps a gradient of 1e-25 from vanishing while its u is large.
    let pair = vec2(g, settled_one(g * inverseSqrt(at_row_means(row))));
    return pair * pair;
}

fn sum_down(start: u32, column: u32) {
    let p = frame.parameters;
    let end = min(start + p.height, len_row_means());
    let first_row = p.update.offset / p.columns;
    var row = start;
    while row < end {
        let layer = (first_row + row) / p.rows;
        var sums = vec2(0.0);
        for (; row < min(end, (layer + 1u) * p.rows - first_row); row++) {
            sums += terms_of(row, column);
        }
        let slot = ((first_row + start) / p.height + layer) * (p.columns + 2u) + column;
        set_band_sums(2u * slot, sums.x);
        set_band_sums(2u * slot + 1u, sums.y);
    }
}

@compute @workgroup_size(256)
fn main(@builtin(workgroup_id) id: vec3<u32>, @builtin(local_invocation_index) lane: u32) {
    let p = frame.parameters;
    let group = group_index(id);
    if group >= frame.groups.x {
        return;
    }
    let across = ceil_div(p.columns + 2u, p.width);
    let corner = vec2(group / across * p.height, group % across * p.width);
    if p.sums_along != 0u {
        sum_along(corner.x, lane);
        storageBarrier();
    }
    let end = select(0u, min(corner.y + p.width, p.columns + 2u), p.sums_down != 0u);
    for (var column = corner.y + lane; column < end; column += 256u) {
        sum_down(corner.x, column);
    }
}
