// A product plus a multiple of another matrix.

fn finish(place: u32, value: f32) -> f32 {
    return value + frame.parameters.finish.x * at_beside(place);
}
