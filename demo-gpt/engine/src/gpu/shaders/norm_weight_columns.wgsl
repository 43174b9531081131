// What the kernels of a norm weight share. The norm weight repeats over `columns` columns of both their matrices.

struct Parameters {
    input_stride: u32,
    output_stride: u32,
    first_column: u32,
    columns: u32,
    adds: u32,
    offset: f32,
}

// An element's place in the input, and in the output or its gradient.
fn places(row: u32, column: u32) -> vec2<u32> {
    let p = frame.parameters;
    return row * vec2(p.input_stride, p.output_stride) + p.first_column + column;
}
