//! The containers that examples come in, and which of their rows are used.

use serde_json::json;

use crate::conversations::{chatty, shown};
use crate::pretrained::gemma;
use crate::sandbox::*;

#[test]
fn a_table_reads_the_same_however_it_was_saved() {
    let sandbox = chatty().with_fixture("rows.parquet");
    let forms: [&[u8]; 9] = [
        b"question,answer\n\"a, \"\"b\"\"\nc\",4\n",
        b"\xEF\xBB\xBFQuestion;Answer\r\n;\r\n\"a, \"\"b\"\"\r\nc\";4",
        b"sep=|\nOur data\n\n answer | question \n4|\"a, \"\"b\"\"\nc\"\n",
        b"\"answer\", \"question\"\n4, \"a, \"\"b\"\"\nc\"\n",
        b"# ours\n{\"question\": \"a, \\\"b\\\"\\nc\", \"answer\": 4}\n{\"question\": \"\", \"answer\": 5}\n",
        b"\tleft\tright\n0\t\"a, \"\"b\"\"\nc\"\t4\n",
        b"{\n \"question\": \"a, \\\"b\\\"\\nc\",\n \"answer\": 4, \"score\": NaN\n}\n",
        b"[{\"prompt\": \"a, \\\"b\\\"\\nc\", \"completion\": 4, \"note\": \"\\ud83d ]}\"},]",
        &sandbox.read("rows.parquet"),
    ];
    for form in forms {
        assert_eq!(shown(&sandbox, form, ""), "[u:a, \"b\"\nc][a:⟦4]⟧", "{}", String::from_utf8_lossy(form));
    }
    assert_eq!(shown(&sandbox, "left\tright\n\"So\" I said\t4\n", ""), "[u:\"So\" I said][a:⟦4]⟧");
}

#[test]
fn bad_rows_are_counted_with_their_lines_and_a_bad_file_is_refused() {
    let (sandbox, see) = (
        gemma().with_fixture("rows.parquet"),
        "finetune --model gemma/folder --val-data rows --epochs 0 --accuracy-examples 0 --max-bad-rows 0.5",
    );
    sandbox.write("rows", "q,a\n1,2\n\"3\n3\",4\n\n5,6,7\n8,\n9,0\n");
    assert!(sandbox.notes(see).contains(
        "2 of 5 rows left out: line 6: it has 3 cells, and the header has 2; line 7: the field `a`"
    ));
    let good = "{\"question\": \"a\", \"answer\": \"b\"}\n".repeat(4);
    sandbox
        .write("rows", format!("{good}{{\"text\": \"c\"}}\n{{\"question\": {}\n{{oops\n", "[".repeat(9999)));
    let result = sandbox.json(see);
    assert_eq!([&result["val_examples"], &result["bad_rows"]], [4, 3]);
    sandbox.write("rows", "q,a\n1,2\n3,\"4\n5,6\n");
    assert!(sandbox.notes(see).contains("1 of 3 rows left out: line 3: a quote is never closed"));
    let whole = sandbox.read("rows.parquet");
    sandbox.write("rows", &whole[..whole.len() - 9]);
    sandbox.refuses(see, "cut short or damaged");
}

#[test]
fn pretraining_takes_its_text_from_any_container() {
    let sandbox = Sandbox::new().with_fixture("rows.parquet");
    sandbox.write("set/README.md", "# About");
    sandbox.write("set/a.csv", "id,text\n1,one\n2,\"t,o\"\n3,\n");
    sandbox.write("set/b.json", r#"[{"text": "six"}]"#);
    assert_eq!(sandbox.json("prepare --data set --tokenizer bytes --out shards")["tokens"], 3 * 3 + 2);
    assert_eq!(
        sandbox.json("prepare --data rows.parquet --text-field system --tokenizer bytes --out more")["tokens"],
        1
    );
    std::fs::create_dir(sandbox.path("here")).unwrap();
    let status = sandbox
        .launch("", "prepare --data ../set --tokenizer bytes --out .")
        .current_dir(sandbox.path("here"))
        .output()
        .unwrap()
        .status;
    assert!(
        status.success() && sandbox.read("here/shard_000000.bin") == sandbox.read("shards/shard_000000.bin")
    );
}

#[test]
fn a_special_separator_goes_before_a_word_of_that_name() {
    let sandbox = Sandbox::new();
    sandbox.write("two.jsonl", "{\"text\": \"a\"}\n{\"text\": \"a\"}");
    for (place, separator) in ["</s>", "[SEP]"].into_iter().enumerate() {
        let added = json!({ "id": 2, "content": separator, "special": true, "single_word": false, "lstrip": false, "rstrip": false, "normalized": false });
        let model = json!({ "type": "WordLevel", "unk_token": "a", "vocab": { "a": 0, "<|endoftext|>": 1, separator: 2 } });
        sandbox.write(
            "own.json",
            json!({ "version": "1.0", "added_tokens": [added], "model": model }).to_string(),
        );
        sandbox.notes(&format!("prepare --data two.jsonl --tokenizer own.json --out {place}"));
        assert_eq!(sandbox.read(&format!("{place}/shard_000000.bin"))[1024..], [0, 0, 2, 0, 0, 0]);
    }
}

#[test]
fn wide_ids_without_a_header_are_read_or_refused_and_so_are_slurms_ranks() {
    let (sandbox, ids) = (Sandbox::new(), || (0..999_u32).map(|place| place * 7 % 256));
    sandbox.write("wide.bin", ids().flat_map(u32::to_le_bytes).collect::<Vec<_>>());
    let train = format!("train {SMALL} --tokenizer bytes --tokens 16 --data wide.bin");
    assert!(sandbox.notes(&train).contains(": 999 tokens"));
    if cfg!(not(feature = "mpi")) {
        let output = sandbox.launch("", &train).env("SLURM_STEP_NUM_TASKS", "2").output().unwrap();
        assert!(String::from_utf8_lossy(&output.stderr).contains("2 ranks were started"));
    }
    sandbox.write("wide.bin", ids().flat_map(|id| u64::from(id).to_le_bytes()).collect::<Vec<_>>());
    sandbox.refuses(&train, "ids of 64 bits");
}
