//! Which columns and rows are used. A guess is made only where a person would make the same one.

use serde_json::json;

use crate::conversations::{SEE, chatty, shown};
use crate::pretrained::gemma;
use crate::sandbox::*;

#[test]
fn columns_are_read_as_a_person_would_and_the_others_are_named() {
    let sandbox = chatty();
    let cases = [
        ("id,text,sentiment\na1,Good,up\n", "", "[u:Good][a:⟦up]⟧"),
        (r#"{"assistant": "A", "user": "Q"}"#, "", "[u:Q][a:⟦A]⟧"),
        (r#"{"a": "A", "q": "Q"}"#, "", "[u:Q][a:⟦A]⟧"),
        (
            r#"{"prompt": "Q", "completion": {"z": 1.50, "a": [null, "é"]}}"#,
            "",
            r#"[u:Q][a:⟦{"z": 1.50, "a": [null, "é"]}]⟧"#,
        ),
        (r#"{"prompt": "Q", "completion": [1, 2]}"#, "", "[u:Q][a:⟦[1, 2]]⟧"),
        (
            r#"{"prompt": 1e-05, "completion": 123456789012345678901234567890}"#,
            "",
            "[u:1e-05][a:⟦123456789012345678901234567890]⟧",
        ),
        (r#"{"prompt": "Q", "chosen": "A", "rejected": "B"}"#, "--answer-field chosen", "[u:Q][a:⟦A]⟧"),
        (
            "context,question,answer\n{question} C,Q,A\n",
            r"--prompt {context}\n{{{question}}}",
            "[u:{question} C\n{Q}][a:⟦A]⟧",
        ),
        ("context,question,answer\nC,Q,A\n", "--prompt-field question --system S", "[system:S][u:Q][a:⟦A]⟧"),
        ("text,stars\nQRS,5\n", "--text-field text", "Q⟦RS<|end|>⟧"),
    ];
    for (rows, flags, expected) in cases {
        assert_eq!(shown(&sandbox, rows, flags), expected);
    }
    sandbox.write("rows", "id,question,answer,note\n1,Q,A,\n2,R,B,see\n");
    assert!(
        sandbox
            .notes(SEE)
            .contains("rows   prompts in `question` and answers in `answer`; not used: `id`, `note`\n")
    );
}

#[test]
fn rows_that_could_be_misread_are_refused_with_the_cause() {
    let sandbox = chatty();
    let cases = [
        ("context,question,answer\nC,Q,A\n", r"would lack `context`: give --prompt '{context}\n{question}'"),
        (r#"{"question": "Q", "choices": ["x", "y"], "answer": 1}"#, "would lack `choices`"),
        ("question,A,B,C,D,answer\nQ,w,x,y,z,B\n", "would lack `A`, `B`, `C`, `D`"),
        (r#"{"chosen": "A", "rejected": "B"}"#, "preference data"),
        (r#"{"prompt": "Q", "chosen": "A", "rejected": "B"}"#, "preference data"),
        ("prompt,completion,label\nQ,A,True\nQ,B,False\n", "line 3: it is preference data"),
        ("Capital of France?,Paris\nCapital of Italy?,Rome\n", "looks like an example and not a header"),
        ("Nice,positive\nGreat,positive\n", "looks like an example and not a header"),
        (
            "text,stars\nGood,5\n",
            "name it with --answer-field, or train on the text alone with --text-field text",
        ),
        ("{\"text\": \"a\"}\n{\"text\": \"b\", \"label\": 1}", "its `label` would be dropped"),
        (
            "{\"prompt\": \"a\", \"completion\": \"\"}\n{\"prompt\": \"b\", \"completion\": \"B\"}\n{\"prompt\": \"c\", \"completion\": \" \"}",
            "line 1: its answer is empty; line 3; 2 of 3 rows",
        ),
    ];
    for (rows, cause) in cases {
        sandbox.write("rows", rows);
        sandbox.refuses(SEE, cause);
    }
    sandbox.write("rows", r#"{"chosen": "A", "rejected": "B"}"#);
    sandbox.refuses(&format!("{SEE} --answer-field chosen"), "not clear which fields");
}

#[test]
fn more_than_one_bad_row_in_twenty_needs_a_flag() {
    let sandbox = chatty();
    let write = |bad: usize| {
        sandbox.write("rows", format!("question,answer\n{}{}", "Q,A\n".repeat(40 - bad), "Q,\n".repeat(bad)))
    };
    write(2);
    assert_eq!(sandbox.json(SEE)["bad_rows"], 2);
    write(3);
    sandbox
        .refuses(SEE, "3 of 40 rows cannot be used: mend them, or leave them out with --max-bad-rows 0.08");
    assert_eq!(sandbox.json(&format!("{SEE} --max-bad-rows 0.08"))["val_examples"], 37);
}

#[test]
fn documents_are_cut_into_windows_and_none_of_their_text_is_lost() {
    let (sandbox, letter) =
        (chatty(), "Dear Ana, thanks for the note.\nOn Sunday, we are shut.\nIn August, we open late.\n");
    sandbox.write("set/a.txt", letter);
    sandbox.write("set/b.md", format!("[Home](index.md)\n\n{}", letter.repeat(250)));
    sandbox.write("long.jsonl", json!({ "text": letter.repeat(250) }).to_string());
    let tokenizer =
        gpt_formats::tokenizer::TokenizerChoice::File(sandbox.path("qwen3/folder/tokenizer.json"));
    let count = |text: String| {
        gpt_formats::tokenizer::Tokenizer::open(&tokenizer, None).unwrap().encode(&text).unwrap().len() as f64
    };
    for (data, tokens) in [
        ("set/a.txt", count(letter.into())),
        ("set/b.md", count(sandbox.text("set/b.md"))),
        ("long.jsonl", count(letter.repeat(250))),
    ] {
        let result = sandbox.json(&SEE.replace("rows", data));
        // A piece of a file starts without a loss, as a document does.
        assert_near(&result["val_tokens"], tokens, 1.0);
        assert_eq!(result["bad_rows"], 0);
    }
    assert!(
        sandbox
            .notes("finetune --model qwen3/folder --data set/a.txt --no-save")
            .contains("rows   documents of plain text")
    );
    sandbox.write("saved.txt", "English\tFrench\none\tun\n");
    assert!(sandbox.notes(&SEE.replace("rows", "saved.txt")).contains("prompts in `English`"));
}

#[test]
fn the_context_fits_the_longest_example_and_a_vast_row_costs_little() {
    let sandbox = gemma();
    let mut config = sandbox.object("gemma/folder/config.json");
    config["max_position_embeddings"] = json!(4096);
    sandbox.write("gemma/folder/config.json", config.to_string());
    let rows = [300, 2_000_000].map(|words| json!({ "question": "why? ".repeat(words), "answer": 7 }));
    sandbox.write("rows", format!("{}\n{}\n", rows[0], rows[1]));
    let result = sandbox.json(&format!("{} --max-bad-rows 0.5", SEE.replace("qwen3", "gemma")));
    assert_eq!([&result["val_examples"], &result["val_too_long"]], [1, 1]);
    assert!(result["peak_memory_bytes"].as_u64() < Some(300_000_000), "{result}");
}

/// pyarrow wrote these: `tests/generators/parquet.py`.
#[test]
fn parquet_values_are_spelt_as_pandas_prints_them_and_sizes_have_limits() {
    let sandbox = chatty().with_fixture("parquet");
    let pattern = "--prompt {price}|{naive}|{utc}|{nanos}|{clock}|{day}|{small} --answer-field big";
    assert_eq!(
        shown(&sandbox, sandbox.read("parquet/values.parquet"), pattern),
        "[u:1.50|2024-01-02 03:04:05|2024-01-02 03:04:05.250000+00:00|2024-01-02 03:04:05.000000001|03:04:05|2024-01-02|1e-05][a:⟦12345678901234567890]⟧"
    );
    let see = |name: &str| SEE.replace("rows", &format!("parquet/{name}.parquet"));
    sandbox.refuses(&see("deep"), "nested 10001 deep, and the limit is 128");
    let footer =
        [&b"\x15\x02\x19\xfc\xc0\x84\x3d"[..], &b"\x35\x00\x18\x00\x15\x02\x00".repeat(1_000_000)].concat();
    sandbox.write(
        "parquet/deeper.parquet",
        [b"PAR1", &footer[..], &(footer.len() as u32).to_le_bytes(), b"PAR1"].concat(),
    );
    sandbox.refuses(&see("deeper"), "more than the limit of 100000 fields");
    sandbox.refuses(&see("vast"), "more text than the limit of 2 GiB: take fewer with --val-examples");
    assert_eq!(sandbox.json(&format!("{} --val-examples 1", see("vast")))["val_examples"], 1);
}

#[test]
fn a_tokenizer_that_contradicts_itself_gets_a_message() {
    let sandbox = gemma().with_fixture("mistral");
    let mut tokenizer = sandbox.object("mistral/folder/tokenizer.json");
    tokenizer["post_processor"]["special_tokens"] = json!({});
    sandbox.write("mistral/folder/tokenizer.json", tokenizer.to_string());
    sandbox.refuses("sample mistral/folder", "its post-processor cannot be applied");
}
