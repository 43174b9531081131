use std::io::Write;

use gpt_engine::decoder::Batch;
use gpt_formats::data::{Batches, Corpus, Source, Windows, expand};
use gpt_formats::options::TextOptions;
use gpt_formats::tokenizer::{Tokenizer, TokenizerChoice};
use serde_json::json;

use crate::sandbox::*;

fn corpus(sandbox: &Sandbox, name: &str, options: &TextOptions, tokenizer: &Tokenizer) -> Corpus {
    Corpus::open(
        Source::Files(&expand(&[sandbox.path(name)], |_| false, false).unwrap()),
        options,
        tokenizer,
        tokenizer.vocabulary(),
    )
    .unwrap()
}

fn tokens(corpus: &Corpus) -> Vec<u32> {
    let mut tokens = Vec::new();
    corpus.read(0, corpus.len() as usize, &mut tokens).unwrap();
    tokens
}

fn read_as_text(sandbox: &Sandbox, name: &str, options: &TextOptions) -> String {
    Tokenizer::Bytes.decode(&tokens(&corpus(sandbox, name, options, &Tokenizer::Bytes))).unwrap()
}

fn gzip(bytes: &[u8]) -> Vec<u8> {
    let mut encoder = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::fast());
    encoder.write_all(bytes).unwrap();
    encoder.finish().unwrap()
}

fn shard(header: [u32; 3], tokens: &[u16]) -> Vec<u8> {
    let mut bytes = header.map(u32::to_le_bytes).concat();
    bytes.resize(1024, 0);
    [bytes, tokens.iter().flat_map(|token| token.to_le_bytes()).collect()].concat()
}

#[test]
fn text_as_people_save_it_gives_the_tokens_of_a_clean_copy() {
    // Long enough that characters and line ends straddle the reader's chunks.
    let (sandbox, clean) = (Sandbox::new(), text().repeat(9));
    let windows = format!("\u{feff}{}", clean.replace('\n', "\r\n"));
    let utf16 =
        |text: &str, order: fn(u16) -> [u8; 2]| text.encode_utf16().flat_map(order).collect::<Vec<_>>();
    let (front, back) = clean.as_bytes().split_at(1001);
    let copies = [
        windows.clone().into_bytes(),
        clean.replace('\n', "\r").into_bytes(),
        utf16(&windows, u16::to_le_bytes),
        utf16(&windows, u16::to_be_bytes),
        gzip(&utf16(&windows, u16::to_le_bytes)),
        [gzip(front), gzip(back)].concat(),
    ];
    for (index, copy) in copies.iter().enumerate() {
        sandbox.write("copy.txt", copy);
        assert!(read_as_text(&sandbox, "copy.txt", &TextOptions::default()) == clean, "copy {index}");
    }
    sandbox.write("legacy.txt", encoding_rs::WINDOWS_1252.encode(&clean).0);
    assert!(
        read_as_text(
            &sandbox,
            "legacy.txt",
            &TextOptions { encoding: Some("cp1252".into()), ..Default::default() }
        ) == clean
    );
    sandbox.refuses(
        "train --data legacy.txt",
        "legacy.txt: line 1: it is not valid UTF-8: if it is text, name its encoding",
    );
    for (encoding, bytes) in
        [("utf-16le", utf16(&clean, u16::to_le_bytes)), ("utf-16be", utf16(&clean, u16::to_be_bytes))]
    {
        sandbox.write("unmarked.txt", bytes);
        sandbox.refuses("train --data unmarked.txt", "--encoding utf-16le");
        let options = TextOptions { encoding: Some(encoding.into()), ..Default::default() };
        assert!(read_as_text(&sandbox, "unmarked.txt", &options) == clean);
    }
}

#[test]
fn json_lines_folders_and_patterns_are_joined_in_order() {
    let sandbox = Sandbox::new();
    sandbox.write("set/b.jsonl.gz", gzip("\u{feff}{\"text\":\"two\",\"body\":\"2\"}\r\n \r\n\r\n{\"text\":\"\",\"body\":\"\"}\n{\"body\":\"3\",\"text\":\"three\"}".as_bytes()));
    sandbox.write("set/a.txt", "one");
    sandbox.write("set/c/d.txt", "four");
    sandbox.write("set/.hidden", "no");
    assert_eq!(read_as_text(&sandbox, "set", &TextOptions::default()), "one\ntwo\nthree\nfour");
    assert_eq!(read_as_text(&sandbox, "set/**/*.txt", &TextOptions::default()), "one\nfour");
    assert_eq!(
        read_as_text(&sandbox, "set", &TextOptions { text_field: Some("body".into()), ..Default::default() }),
        "one\n2\n3\nfour"
    );
}

#[test]
fn gpt2_tokens_do_not_depend_on_how_the_text_is_cut() {
    let (sandbox, gpt2) = (Sandbox::new(), Tokenizer::open(&TokenizerChoice::Gpt2, None).unwrap());
    assert_eq!(gpt2.encode("Hello world").unwrap(), [15496, 995]);
    for whole in [text().replace("menu", "menu  \n\n\t").repeat(3), "word\n".repeat(9000)] {
        sandbox.write("long.txt", &whole);
        assert!(
            tokens(&corpus(&sandbox, "long.txt", &TextOptions::default(), &gpt2))
                == gpt2.encode(&whole).unwrap()
        );
    }
}

#[test]
fn prepared_shards_train_as_their_text_does() {
    let sandbox = Sandbox::new();
    for tokenizer in ["bytes", "gpt2", "bpe:300"] {
        let out = &tokenizer[..3];
        let prepared = sandbox.json(&format!(
            "prepare --data text.txt --out {out} --tokenizer {tokenizer} --shard-tokens 1001"
        ));
        assert_eq!(prepared["shards"], prepared["tokens"].as_u64().unwrap().div_ceil(1001));
        let loss = |flags: String| {
            sandbox.json(&format!("train {SMALL} --tokens 160 --val-tokens 64 {flags}"))["val_loss"].clone()
        };
        assert_eq!(loss(format!("--data {out}")), loss(format!("--data text.txt --tokenizer {tokenizer}")));
    }
    sandbox.refuses("train --data gpt --tokenizer bytes", "prepared with another tokenizer");
    sandbox.refuses("prepare --data text.txt --out gpt", "not a new or empty folder");
    sandbox.write("bad.jsonl", "{");
    sandbox.refuses("prepare --data text.txt bad.jsonl --out half --shard-tokens 100", "bad.jsonl: line 1");
    assert_eq!(std::fs::read_dir(sandbox.path("half")).unwrap().count(), 0);
}

#[test]
fn a_learnt_vocabulary_depends_on_the_text_alone_and_stays_with_its_run() {
    let sandbox = Sandbox::new();
    let train = |flags: &str| {
        sandbox.json(&format!("train {SMALL} --data text.txt --tokenizer bpe:300 --tokens 640 {flags}"))
    };
    let first = train("--out one --threads 1");
    assert_eq!(first["val_loss"], train("--out two --threads 2")["val_loss"]);
    assert_eq!(sandbox.read("one/tokenizer.json"), sandbox.read("two/tokenizer.json"));
    let tokenizer =
        Tokenizer::open(&TokenizerChoice::File(sandbox.path("one/tokenizer.json")), None).unwrap();
    assert_eq!((tokenizer.vocabulary(), tokenizer.encode(" menu").unwrap().len()), (300, 1));
    assert_eq!(tokenizer.decode(&tokenizer.encode("未知\t text").unwrap()).unwrap(), "未知\t text");
    assert_eq!(sandbox.json("eval one")["val_loss"], first["val_loss"]);
    assert_eq!(sandbox.json("train --resume one")["val_loss"], first["val_loss"]);
    sandbox.refuses("train --tokenizer bpe:256", "N must be from 257");
    sandbox.write("word.txt", "abcdefg".repeat(30_000));
    sandbox.notes("prepare --data word.txt --tokenizer bpe:8k --out shards");
    sandbox.refuses("train --data shards --tokenizer bpe:300", "holds tokens already");
}

#[test]
fn a_model_has_no_ids_that_its_tokenizer_lacks() {
    let sandbox = Sandbox::new();
    let parameters = |flags: &str| {
        sandbox.json(&format!("train {SMALL} --tokens 16 --val-tokens 16 {flags}"))["parameters"].clone()
    };
    assert_eq!(parameters("--model 19m"), parameters("--model micro"));
    assert_eq!(parameters("--model 19m --as-version-2"), parameters("--vocab 32101"));
}

#[test]
fn the_embeddings_can_have_a_half_life_of_their_own() {
    let sandbox = Sandbox::new();
    let loss = |flags: &str| {
        sandbox.json(&format!("train {SMALL} --tokens 640 --val-tokens 64 {flags}"))["val_loss"].clone()
    };
    let [short, long, mixed] = ["--t2 100", "--t2 9k", "--t2 100 --embedding-t2 9k"].map(loss);
    assert!(mixed != short && mixed != long);
    assert_eq!(loss("--t2 9k --embedding-t2 9k"), long);
}

#[test]
fn the_embeddings_can_have_an_optimizer_and_a_learning_rate_of_their_own() {
    let (sandbox, train) = (Sandbox::new(), format!("train {SMALL} --tokens 640 --val-tokens 64"));
    let loss = |flags: &str| sandbox.json(&format!("{train} --lr 0.25 {flags}"))["val_loss"].clone();
    let sgd = loss("--optimizer sgd");
    assert_eq!(loss("--optimizer sgd --embedding-optimizer sgd --embedding-lr 0.25"), sgd);
    assert_ne!(loss("--optimizer sgd --embedding-lr 0.5"), sgd);
    assert_ne!(loss("--optimizer sgd --embedding-optimizer adafactor --embedding-lr 0.25"), sgd);
    sandbox.refuses(&format!("{train} --embedding-lr=-1"), "--embedding-lr must be 0 or more");
    sandbox.refuses(&format!("{train} --embedding-optimizer sgd"), "--embedding-lr");
}

#[test]
fn other_tools_token_files_and_our_version_1_shard_are_read() {
    let (sandbox, gpt2) = (Sandbox::new(), Tokenizer::open(&TokenizerChoice::Gpt2, None).unwrap());
    sandbox.write("fineweb_000", shard([20_240_520, 1, 2], &[15496, 995]));
    sandbox.write("train.bin", &shard([0; 3], &[15496, 995])[1024..]);
    sandbox.write("ours.bin", include_bytes!("../fixtures/shard-v1.bin"));
    for name in ["fineweb_000", "train.bin", "ours.bin"] {
        assert_eq!(tokens(&corpus(&sandbox, name, &TextOptions::default(), &gpt2)), [15496, 995]);
    }
}

#[test]
fn a_tokenizer_json_with_wide_ids_goes_from_prepare_to_sample() {
    let sandbox = Sandbox::new();
    let model = json!({"type": "WordLevel", "unk_token": "?", "vocab": {"?": 0, "Line": 1, "</s>": 2, "menu": 70_000}});
    let truncation = json!({"max_length": 4, "strategy": "LongestFirst", "stride": 0});
    sandbox.write("words.json", json!({"version": "1.0", "truncation": truncation, "pre_tokenizer": {"type": "WhitespaceSplit"}, "model": model}).to_string());
    assert_eq!(
        sandbox.json("prepare --data text.txt --out shards --tokenizer words.json")["tokens"],
        600 * 9
    );
    let tokenizer = Tokenizer::open(&TokenizerChoice::File(sandbox.path("words.json")), None).unwrap();
    assert_eq!(
        tokens(&corpus(&sandbox, "shards", &TextOptions::default(), &tokenizer))[..6],
        [1, 0, 0, 0, 0, 70_000]
    );

    sandbox.remove("shards/tokenizer.json");
    sandbox.refuses("train --data shards", "name it with --tokenizer");
    sandbox.notes(&format!(
        "train {SMALL} --data shards --tokenizer words.json --tokens 64 --val-tokens 16 --out run"
    ));
    std::fs::remove_file(sandbox.path("words.json")).unwrap();
    assert!(
        sandbox.json("sample run --prompt menu --tokens 2")["text"].as_str().unwrap().starts_with("menu")
    );
}

#[test]
fn a_bad_file_is_named_with_its_place() {
    let (sandbox, compressed) = (Sandbox::new(), gzip(text().as_bytes()));
    let stray: Vec<u16> = (0..999).map(|place| if place == 700 { 60_000 } else { 1 }).collect();
    let faults: [(&str, &[u8], &str); 12] = [
        ("a.jsonl", b"{\"text\":\"a\"}\n\n{\"text\":oops}", "a.jsonl: line 3: not valid JSON at column 9"),
        (
            "a.jsonl",
            b"{\"body\":\"a\"}",
            "line 1: there is no field `text`: choose one of `body` with --text-field",
        ),
        ("a.jsonl", b"{\"text\":5}", "line 1: the field `text` is not a string"),
        ("a.json", b"[{\"text\":\"a\"}", "JSON array"),
        ("a.txt", b"fine\nfine\nnot \xFF fine", "a.txt: line 3: it is not valid UTF-8"),
        ("a.txt", b"some text, and then\n\0", "line 2: it holds a zero byte"),
        ("a.zip", b"PK\x03\x04\x14\0", "if it is an archive"),
        ("a.txt.gz", &compressed[..compressed.len() / 2], "a.txt.gz: the gzip data is truncated"),
        (
            "a.bin",
            &shard([20_240_520, 1, 100], &[1; 99]),
            "promises 100 tokens, or 1224 bytes, but it has 1222",
        ),
        ("a.bin", &shard([20_240_520, 9, 0], &[]), "version 9"),
        ("a.bin", b"odd", "2 bytes a token"),
        (
            "a.bin",
            &shard([20_240_520, 1, 999], &stray),
            "a.bin: the token at index 700 has id 60000, outside the vocabulary of 50257",
        ),
    ];
    for (name, contents, cause) in faults {
        sandbox.write(name, contents);
        sandbox.refuses(&format!("train --data {name}"), cause);
    }
    sandbox.refuses("train --data *.md", "no file matches *.md");
    sandbox.refuses("train --data text.txt --tokenizer a.json", "cannot use a.json as a tokenizer");
    sandbox.refuses("train --data text.txt --val-data text.txt", "none is left to train on");
    std::fs::File::create(sandbox.path("vast.txt")).unwrap().set_len(2 << 30).unwrap();
    sandbox.refuses("train --data vast.txt", "demo-gpt prepare");
}

#[test]
fn each_window_comes_once_an_epoch_and_validation_is_always_the_same() {
    let (sandbox, counting): (_, Vec<u16>) = (Sandbox::new(), (0..=400).collect());
    sandbox.write("count.bin", shard([20_240_520, 1, 401], &counting));
    let starts = |seed| {
        let corpus = Corpus::open(
            Source::Files(&[sandbox.path("count.bin")]),
            &TextOptions::default(),
            &Tokenizer::Bytes,
            401,
        )
        .unwrap();
        let (windows, mut batches) =
            (Windows::new(corpus, None, 4, 40, seed).unwrap(), [(); 3].map(|()| Batch::default()));
        windows.validation_batch(0..10, &mut batches[0]).unwrap();
        windows.training_batch(0..90, &mut batches[1]).unwrap();
        windows.training_batch(90..180, &mut batches[2]).unwrap();
        assert!(batches.iter().all(|batch| {
            batch.inputs.iter().zip(&batch.targets).all(|(input, target)| input + 1 == *target)
        }));
        batches.map(|batch| batch.inputs.into_iter().step_by(4).collect::<Vec<_>>())
    };
    let ([validation, first, second], [other_validation, other_first, _]) = (starts(0), starts(1));
    assert!(validation == other_validation && first != other_first && first != second);
    for epoch in [first, second] {
        let mut all = [epoch, validation.clone()].concat();
        all.sort_unstable();
        assert!(all.into_iter().eq((0..400).step_by(4)));
    }
}
