// Adds sparse rows to a dense block. A thread takes one element of one entry.
//
// Of the entries that name a row, the first adds them all, in order. So no atomics are needed, and
// the sum has the same bits every time.

struct Parameters {
    columns: u32,
    first_row: u32,
    total_rows: u32,
}

@compute @workgroup_size(256)
fn main(@builtin(workgroup_id) id: vec3<u32>, @builtin(local_invocation_index) lane: u32) {
    let columns = frame.parameters.columns;
    let index = group_index(id) * 256u + lane;
    if index >= len_values() {
        return;
    }
    let entry = index / columns;
    let row = word_indices(entry);
    if row >= frame.parameters.total_rows {
        set_status(6u, 1.0);
    }
    if row - frame.parameters.first_row >= len_block() / columns {
        return;
    }
    let place = (row - frame.parameters.first_row) * columns + index % columns;
    var sum = at_block(place);
    for (var other = 0u; other < len_indices(); other++) {
        if word_indices(other) == row {
            if other < entry {
                return;
            }
            sum += at_values(other * columns + index % columns);
        }
    }
    set_block(place, sum);
}
