//! The shaders that are written out. Those of the elementwise rules are printed from their formulas.

crate::kernels! {
    "shaders/";
    ADAFACTOR_BANDS: "adafactor_bands" + "average" + "update" + "ledger" + "norm", [weights, gradient, old_row_means, row_means, weight_roots, band_sums, gate, ledger].first_in_quads(2).unzeroed();
    ADAFACTOR_COLUMNS: "adafactor_columns" + "average" + "ledger" + "norm", [band_sums, column_means, root_means, pieces, row_means, new_row_means, gate, ledger].unzeroed();
    ADAFACTOR_FULL: "adafactor_full" + "average" + "update" + "ledger" + "norm" + "adafactor", [weights, gradient, second, pieces, gate, ledger].first_in_quads(4).unzeroed();
    ADAFACTOR_APPLY: "adafactor_apply" + "average" + "update" + "ledger" + "norm" + "adafactor", [weights, gradient, second, pieces, row_means, root_means, gate, ledger].first_in_quads(4).unzeroed();
    MUON_READ: "muon_read" + "average" + "update" + "ledger", [weights, gradient, x, gate, ledger].first_in_quads(3);
    MUON_MOMENTUM: "muon_momentum" + "average" + "ledger", [gradient, momentum, x, gate, ledger].first_in_quads(3);
    MUON_NORMALIZE: "muon_normalize" + "norm", [x, totals];
    MUON_APPLY: "muon_apply" + "average" + "update" + "ledger", [weights, x, gate, ledger].first_in_quads(2);
    MATMUL: "matmul_alone", [].after_matmul();
    MATMUL_PLUS: "matmul_plus", [].after_matmul();
    SUM_PARTS: "sum_parts", [parts, out];
    CLEAR: "clear", [words].in_quads();
    COPY: "copy", [source, copy];
    ACCUMULATE: "accumulate", [sum, gradient].in_quads();
    SCATTER: "scatter", [block, indices, values, status];
    PIECE_SQUARES: "piece_squares" + "norm", [values, pieces].unzeroed();
    SUM_PIECES: "sum_pieces", [pieces, totals].in_quads().unzeroed();
    JOIN_SQUARES: "join_squares", [total, a, b, c, d, e, f, g].in_quads();
    WIDEN_WEIGHTS: "widen_weights", [blocks, wide];
    NARROW_WEIGHTS: "narrow_weights" + "average" + "blocks", [wide, blocks, gate];
    WIDEN_STATE: "widen_state", [first, second, wide_first, wide_second];
    NARROW_STATE: "narrow_state" + "average" + "blocks", [wide, packed, gate];
    CLIP: "clip" + "norm", [totals, gate, status];
}
