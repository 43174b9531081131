// One or two products of stacks of strided matrices. A workgroup takes a square tile of one output, and stages
// 1,024 elements of each factor at a time. Each thread keeps 4 × 4 sums in registers. A tile of side 64 needs all
// 256 threads for that; a smaller one has several teams, which share out the inner dimension.

struct Job {
    // Strides between matrices, between rows of `left` or of the output, and along the last of the three axes.
    // `right` counts as its transpose. The fourth numbers are the output's rows, its columns, and a tile's side.
    left: vec4<u32>,
    right: vec4<u32>,
    out: vec4<u32>,
    depth: u32,
    // That of the stack's last product.
    last_depth: u32,
    // The products that are summed into each output.
    summed: u32,
    adds: u32,
    scale: f32,
    groups: u32,
    unused: vec2<u32>,
}

struct Parameters {
    jobs: array<Job, 2>,
    finish: vec4<f32>,
}

// The left factor's tile, then the right's. Each is [inner index][quad of rows or columns], with a spare quad in
// each line so that a column's fall in different banks.
const TILE = 320u;
var<workgroup> tiles: array<vec4<f32>, 2 * TILE>;

// Up to four elements of one of the four factors, so far apart, and zeros for the rest.
fn fetch(factor: u32, start: u32, step: u32, count: u32) -> vec4<f32> {
    if start % 4u == 0u && step == 1u && count == 4u {
        switch factor {
            case 0u: { return quad_left(start / 4u); }
            case 1u: { return quad_right(start / 4u); }
            case 2u: { return quad_other_left(start / 4u); }
            default: { return quad_other_right(start / 4u); }
        }
    }
    var values = vec4(0.0);
    for (var index = count; index > 0u; index--) {
        let at = start + (index - 1u) * step;
        var value: f32;
        switch factor {
            case 0u: { value = at_left(at); }
            case 1u: { value = at_right(at); }
            case 2u: { value = at_other_left(at); }
            default: { value = at_other_right(at); }
        }
        values = vec4(value, values.xyz);
    }
    return values;
}

// Stages the `block`th 4 × 4 of a factor's tile, whose `corner` is an inner and an outer index. It reads along
// whichever of the two is contiguous, and so do neighbouring blocks.
fn stage(factor: u32, block: u32, strides: vec4<u32>, term: u32, corner: vec2<u32>, depth: u32, side: u32) {
    let is_along_inner = strides.z == 1u;
    let blocks = vec2(256u / side, side / 4u);
    let own = select(vec2(block / blocks.y, block % blocks.y), vec2(block % blocks.x, block / blocks.x), is_along_inner);
    let at = corner + 4u * own;
    let counts = min(vec2(depth, strides.w) - min(at, vec2(depth, strides.w)), vec2(4u));
    // Along a read, then between reads.
    let steps = select(strides.yz, strides.zy, is_along_inner);
    let reach = select(counts.yx, counts, is_along_inner);
    if counts.x == 0u || counts.y == 0u {
        return;
    }
    var values = mat4x4<f32>();
    for (var line = reach.y; line > 0u; line--) {
        let start = term * strides.x + dot(at, strides.zy) + (line - 1u) * steps.y;
        values = mat4x4(fetch(factor, start, steps.x, reach.x), values[0], values[1], values[2]);
    }
    if is_along_inner {
        values = transpose(values);
    }
    let place = factor % 2u * TILE + 4u * own.x * (blocks.y + 1u) + own.y;
    tiles[place] = values[0];
    tiles[place + blocks.y + 1u] = values[1];
    tiles[place + 2u * (blocks.y + 1u)] = values[2];
    tiles[place + 3u * (blocks.y + 1u)] = values[3];
}

@compute @workgroup_size(256)
fn main(@builtin(workgroup_id) id: vec3<u32>, @builtin(local_invocation_index) lane: u32) {
    if group_index(id) >= frame.groups.x {
        return;
    }
    let is_other = group_index(id) >= frame.parameters.jobs[0].groups;
    let group = group_index(id) - select(0u, frame.parameters.jobs[0].groups, is_other);
    let job = frame.parameters.jobs[u32(is_other)];
    let size = vec2(job.left.w, job.right.w);
    let side = job.out.w;
    let grid = (size + side - 1u) / side;
    let layer = group / (grid.x * grid.y);
    let corner = side * vec2(group / grid.y % grid.x, group % grid.y);
    let depth = select(job.depth, job.last_depth, (layer + 1u) * grid.x * grid.y == job.groups);
    // The first 64 threads stage the left factor, and the next 64 the right.
    let factor = lane / 64u + 2u * u32(is_other);
    let strides = select(job.right, job.left, lane < 64u);
    let outer = select(corner.y, corner.x, lane < 64u);

    // This thread's sums. In a thin output, most lie outside.
    let quads = side / 4u;
    let team_size = quads * quads;
    let own = vec2(lane / quads % quads, lane % quads);
    let first = corner + 4u * own;
    let is_inside = all(first < size);
    var sums = mat4x4<f32>();
    for (var term = layer; term < layer + job.summed; term++) {
        for (var start = 0u; start < depth; start += 1024u / side) {
            workgroupBarrier();
            if lane < 128u {
                stage(factor, lane % 64u, strides, term, vec2(start, outer), depth, side);
            }
            workgroupBarrier();
            let end = select(0u, min(1024u / side, depth - start), is_inside);
            for (var inner = lane / team_size; inner < end; inner += 256u / team_size) {
                let x = tiles[inner * (quads + 1u) + own.x];
                let y = tiles[TILE + inner * (quads + 1u) + own.y];
                sums += mat4x4(x.x * y, x.y * y, x.z * y, x.w * y);
            }
        }
    }

    // Each round takes the top row, and moves the others up: an index that varies would cost the registers.
    let writes = is_inside && lane < team_size;
    for (var row = 0u; row < min(4u, size.x - corner.x); row++) {
        var values = sums[0];
        sums = mat4x4(sums[1], sums[2], sums[3], values);
        if team_size < 256u {
            workgroupBarrier();
            tiles[lane] = values;
            workgroupBarrier();
            for (var other = lane + team_size; other < 256u && writes; other += team_size) {
                values += tiles[other];
            }
        }
        for (var column = first.y; column < min(first.y + 4u, size.y) && first.x + row < size.x && writes; column++) {
            let place = dot(vec3(layer, first.x + row, column), job.out.xyz);
            var value = job.scale * values.x;
            values = values.yzwx;
            if is_other {
                if job.adds != 0u {
                    value += at_other_out(place);
                }
                set_other_out(place, value);
            } else {
                if job.adds != 0u {
                    value += at_out(place);
                }
                set_out(place, finish(place, value));
            }
        }
    }
}
