//! The model's shaders, and the tensors that each takes.

optim_wgpu::kernels! {
    "shaders/";
    EMBED: "embed", [table, tokens, output];
    SCALE: "scale", [values];
    NORM: "norm" + "gains", [normed, scales, input, gained, gains, later_gains].unzeroed();
    NORM_BACKWARD: "norm_backward" + "gains", [normed, scales, d_gained, d_input, gains, later_gains].unzeroed();
    GAIN: "gain" + "gain_columns", [input, output, gains];
    GAIN_GRADIENT: "gain_gradient" + "gain_columns" + "column_sums", [input, d_output, gradient].unzeroed();
    BIAS: "bias", [output, biases];
    BIAS_GRADIENT: "bias_gradient" + "gain_columns" + "column_sums", [d_output, gradient].unzeroed();
    ROTATE: "rotate" + "rotation", [qkv, rotations];
    NORM_AND_ROTATE: "norm_and_rotate" + "rotation", [qkv, scales, rotations].unzeroed();
    NORM_AND_ROTATE_BACKWARD: "norm_and_rotate_backward" + "rotation", [qkv, scales, d_qkv, rotations].unzeroed();
    ATTEND: "attend" + "attention", [qkv, mixed, log_sums].first_in_quads(1).unzeroed();
    ATTEND_BACKWARD: "attend_backward" + "attention", [qkv, mixed, d_mixed, log_sums, d_qkv].first_in_quads(3).unzeroed();
    MATMUL_ACTIVATED: "matmul_activated" + "curve", [].after_matmul();
    ACTIVATE: "activate" + "curve", [input, output].in_quads();
    GATE: "gate" + "curve", [input, output];
    CROSS_ENTROPY: "cross_entropy", [logits, targets, losses].unzeroed();
    ADD_LOSSES: "add_losses", [losses, total].unzeroed();
}
