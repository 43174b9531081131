// A matmul whose activation goes to `beside`. Backward, `beside` holds the activation's input, and the matmul
// is multiplied by the slope there. The numbers are the activation's two, and 1 for backward.

fn finish(place: u32, value: f32) -> f32 {
    let activation = frame.parameters.finish.xy;
    if frame.parameters.finish.z == 0.0 {
        set_beside(place, value * activation_sigmoid(activation, value));
        return value;
    }
    let x = at_beside(place);
    return value * activation_slope(activation, x, activation_sigmoid(activation, x));
}
