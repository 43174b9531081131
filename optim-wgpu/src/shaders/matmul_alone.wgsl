// A product as it is.

fn finish(place: u32, value: f32) -> f32 {
    return value;
}
