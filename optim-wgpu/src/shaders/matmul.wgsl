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

// Four quads of one of the four factors, so many quads apart. Without a loop or a branch between them, the reads overlap.
fn fetch_whole(factor: u32, first: u32, step: u32) -> mat4x4<f32> {
    let q = first + step * vec4(0u, 1u, 2u, 3u);
    switch factor {
        case 0u: { return mat4x4(quad_left(q.x), quad_left(q.y), quad_left(q.z), quad_left(q.w)); }
        case 1u: { return mat4x4(quad_right(q.x), quad_right(q.y), quad_right(q.z), quad_right(q.w)); }
        case 2u: { return mat4x4(quad_other_left(q.x), quad_other_left(q.y), quad_other_left(q.z), quad_other_left(q.w)); }
        default: { return mat4x4(quad_other_right(q.x), quad_other_right(q.y), quad_other_right(q.z), quad_other_right(q.w)); }
    }
}

// The 4 × 4 of a factor `at` an inner and an outer index, with zeros outside. It reads along whichever is contiguous.
fn fetch_block(factor: u32, strides: vec4<u32>, term: u32, at: vec2<u32>, depth: u32) -> mat4x4<f32> {
    let is_along_inner = strides.z == 1u;
    let counts = min(vec2(depth, strides.w) - min(at, vec2(depth, strides.w)), vec2(4u));
    // Along a read, then between reads.
    let steps = select(strides.yz, strides.zy, is_along_inner);
    let reach = select(counts.yx, counts, is_along_inner);
    let start = term * strides.x + dot(at, strides.zy);
    if all(counts == vec2(4u)) && steps.x == 1u && (start | steps.y) % 4u == 0u {
        return fetch_whole(factor, start / 4u, steps.y / 4u);
    }
    var values = mat4x4<f32>();
    for (var line = select(0u, reach.y, reach.x > 0u); line > 0u; line--) {
        values = mat4x4(fetch(factor, start + (line - 1u) * steps.y, steps.x, reach.x), values[0], values[1], values[2]);
    }
    return values;
}

fn put(read: mat4x4<f32>, is_along_inner: bool, place: u32, line: u32) {
    var values = read;
    if is_along_inner {
        values = transpose(values);
    }
    tiles[place] = values[0];
    tiles[place + line] = values[1];
    tiles[place + 2u * line] = values[2];
    tiles[place + 3u * line] = values[3];
}

fn outer_product(place: vec2<u32>) -> mat4x4<f32> {
    let x = tiles[place.x];
    let y = tiles[place.y];
    return mat4x4(x.x * y, x.y * y, x.z * y, x.w * y);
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
    // The 4 × 4 that this thread stages. Neighbouring threads read neighbouring memory.
    let blocks = vec2(256u / side, quads);
    let index = lane % 64u;
    let block = select(vec2(index / blocks.y, index % blocks.y), vec2(index % blocks.x, index / blocks.x), strides.z == 1u);
    let line = quads + 1u;
    let staged = factor % 2u * TILE + 4u * block.x * line + block.y;
    let teams = 256u / team_size;
    var sums = mat4x4<f32>();
    // A turn's reads are under way while the last turn's tiles are multiplied.
    var term = layer;
    var start = 0u;
    var end = 0u;
    loop {
        let is_over = term == layer + job.summed;
        var read = mat4x4<f32>();
        if lane < 128u && !is_over {
            read = fetch_block(factor, strides, term, vec2(start, outer) + 4u * block, depth);
        }
        // Past the end, the tiles hold zeros.
        for (var inner = lane / team_size; inner < end; inner += 4u * teams) {
            let place = inner * line + own + vec2(0u, TILE);
            sums += outer_product(place);
            sums += outer_product(place + teams * line);
            sums += outer_product(place + 2u * teams * line);
            sums += outer_product(place + 3u * teams * line);
        }
        if is_over {
            break;
        }
        workgroupBarrier();
        if lane < 128u {
            put(read, strides.z == 1u, staged, line);
        }
        workgroupBarrier();
        end = select(0u, min(1024u / side, depth - start), is_inside);
        start += 1024u / side;
        if start >= depth {
            start = 0u;
            term++;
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
