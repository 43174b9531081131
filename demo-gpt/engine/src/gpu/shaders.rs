//! The model's shaders, and the tensors that each takes.

optim_wgpu::kernels! {
    "shaders/";
    EMBED: "embed", [table, tokens, output];
    SCALE: "scale", [values];
    NORM: "norm", [input, output, scales].unzeroed();
    NORM_BACKWARD: "norm_backward", [output, scales, d_output, d_input].unzeroed();
    GAIN: "gain" + "gain_columns", [input, output, gains];
    GAIN_GRADIENT: "gain_gradient" + "gain_columns" + "column_sums", [input, d_output, gradient].unzeroed();
    BIAS: "bias", [output, biases];
    BIAS_GRADIENT: "bias_gradient" + "gain_columns" + "column_sums", [d_output, gradient].unzeroed();
    ROTATE: "rotate" + "rotation", [qkv, rotations];
    NORM_AND_ROTATE: "norm_and_rotate" + "rotation", [qkv, scales, rotations].unzeroed();
    NORM_AND_ROTATE_BACKWARD: "norm_and_rotate_backward" + "rotation", [qkv, scales, d_qkv, rotations].unzeroed();
    ATTEND: "attend" + "attention", [qkv, mixed, log_sums].unzeroed();
    ATTENTION_EXPECTED: "attention_expected", [mixed, d_mixed, expected];
    ATTEND_BACKWARD_QUERIES: "attend_backward_queries" + "attention" + "attention_gradient", [qkv, log_sums, d_mixed, expected, d_qkv].unzeroed();
    ATTEND_BACKWARD_KEYS: "attend_backward_keys" + "attention" + "attention_gradient", [qkv, log_sums, d_mixed, expected, d_qkv].unzeroed();
    ACTIVATE: "activate" + "curve", [input, output].in_quads();
    GATE: "gate" + "curve", [input, output];
    CROSS_ENTROPY: "cross_entropy", [logits, targets, losses].unzeroed();
    ADD_LOSSES: "add_losses", [losses, total].unzeroed();
}
