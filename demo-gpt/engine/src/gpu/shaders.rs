//! The model's shaders, and the tensors that each takes.

optim_wgpu::kernels! {
    "shaders/";
    EMBED: "embed", [table, tokens, output];
    SCALE: "scale", [values];
    NORM: "norm" + "norm_weights", [normed, scales, input, weighted, norm_weights, later_weights].unzeroed();
    NORM_BACKWARD: "norm_backward" + "norm_weights", [normed, scales, d_weighted, d_input, norm_weights, later_weights].unzeroed();
    NORM_WEIGHT: "norm_weight" + "norm_weight_columns", [input, output, norm_weights];
    NORM_WEIGHT_GRADIENT: "norm_weight_gradient" + "norm_weight_columns" + "column_sums", [input, d_output, gradient].unzeroed();
    BIAS: "bias", [output, biases];
    BIAS_GRADIENT: "bias_gradient" + "norm_weight_columns" + "column_sums", [d_output, gradient].unzeroed();
    ROPE: "rope" + "rope_common", [qkv, ropes];
    QK_NORM_AND_ROPE: "qk_norm_and_rope" + "rope_common", [qkv, scales, ropes].unzeroed();
    QK_NORM_AND_ROPE_BACKWARD: "qk_norm_and_rope_backward" + "rope_common", [qkv, scales, d_qkv, ropes].unzeroed();
    ATTEND: "attend" + "attention", [qkv, mixed, log_sums].first_in_quads(1).unzeroed();
    ATTEND_BACKWARD: "attend_backward" + "attention", [qkv, mixed, d_mixed, log_sums, d_qkv].first_in_quads(3).unzeroed();
    MATMUL_ACTIVATED: "matmul_activated" + "activation", [].after_matmul();
    ACTIVATE: "activate" + "activation", [input, output].in_quads();
    GLU: "glu" + "activation", [input, output];
    CROSS_ENTROPY: "cross_entropy", [logits, targets, losses].unzeroed();
    ADD_LOSSES: "add_losses", [losses, total].unzeroed();
}
