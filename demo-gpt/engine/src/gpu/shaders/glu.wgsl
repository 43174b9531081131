// SwiGLU or GeGLU: the activation of the first half of each row times its second half. Backward, `output` holds the gradient, and
// `input` is overwritten with its own. A workgroup takes a row.

struct Parameters {
    columns: u32,
    is_backward: u32,
    linear: f32,
    cubic: f32,
}

@compute @workgroup_size(64)
fn main(@builtin(workgroup_id) id: vec3<u32>, @builtin(local_invocation_index) lane: u32) {
    let columns = frame.parameters.columns;
    let activation = vec2(frame.parameters.linear, frame.parameters.cubic);
    let row = group_index(id);
    if row >= frame.groups.x {
        return;
    }
    for (var column = lane; column < columns; column += 64u) {
        let place = 2u * row * columns + column;
        let x = at_input(place);
        let gate = activation_sigmoid(activation, x);
        if frame.parameters.is_backward == 0u {
            set_output(row * columns + column, x * gate * at_input(place + columns));
        } else {
            let gradient = at_output(row * columns + column);
            set_input(place, gradient * at_input(place + columns) * activation_slope(activation, x, gate));
            set_input(place + columns, gradient * x * gate);
        }
    }
}
