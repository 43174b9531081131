// A product whose activation goes to `beside`. Backward, `beside` holds the activation's input, and the product
// is multiplied by the slope there. The numbers are the curve's two, and 1 for backward.

fn finish(place: u32, value: f32) -> f32 {
    let curve = frame.parameters.finish.xy;
    if frame.parameters.finish.z == 0.0 {
        set_beside(place, value * curve_gate(curve, value));
        return value;
    }
    let x = at_beside(place);
    return value * curve_slope(curve, x, curve_gate(curve, x));
}
