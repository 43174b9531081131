use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

use serde_json::Value;

use crate::sandbox::*;

const GRID: &str =
    "[grid]\nwidth = 16\nhead-size = 8\nlayers = 1\ncontext = 16\ntokens = 2048\nval-tokens = 256\n";
const SWEEP: &str = "sweep grid.toml --data text.txt --out out";

fn with_grid(rest: &str) -> Sandbox {
    let sandbox = Sandbox::new();
    sandbox.write("grid.toml", format!("{GRID}{rest}"));
    sandbox
}

fn results(sandbox: &Sandbox) -> Vec<Value> {
    sandbox.text("out/results.jsonl").lines().map(|line| serde_json::from_str(line).unwrap()).collect()
}

#[test]
fn a_sweep_records_what_train_gives_and_a_diverged_run_too() {
    let sandbox = with_grid("optimizer = 'sgd'\nlr = [0.1, 1e30]\n");
    sandbox.notes(SWEEP);
    let mut results = results(&sandbox);
    results.sort_by_key(|result| result["val_loss"].is_null());
    let alone =
        format!("train {SMALL} --data text.txt --tokens 2048 --val-tokens 256 --optimizer sgd --lr 0.1");
    assert_eq!(results[0]["val_loss"], sandbox.json(&alone)["val_loss"]);
    assert!(results.len() == 2 && results[1]["diverged_at_step"].is_u64());
    assert!(sandbox.text("out/report.md").contains("2 finished, of which 1 diverged"));
}

#[test]
fn an_interrupted_sweep_runs_only_what_is_missing() {
    let sandbox = with_grid("batch-size = [1, 2, 4]\n");
    sandbox.notes(SWEEP);
    let whole = sandbox.text("out/results.jsonl");
    sandbox.write("out/results.jsonl", &whole[..whole.len() - 30]);
    assert_eq!(sandbox.notes(SWEEP).lines().count(), 1);
    assert!(sandbox.text("out/results.jsonl").lines().take(2).eq(whole.lines().take(2)));
    assert_eq!((results(&sandbox).len(), sandbox.notes(SWEEP)), (3, String::new()));
    let dry_run = format!("{SWEEP} --dry-run");
    assert_eq!(sandbox.notes(&dry_run), "");
    sandbox.write("text.txt", text() + "more");
    for command in [SWEEP, &dry_run] {
        sandbox.refuses(command, "was measured on other data");
    }
}

#[test]
fn an_edit_in_the_middle_of_a_large_file_is_noticed() {
    let (sandbox, long) = (with_grid(""), text().repeat(130));
    sandbox.write("text.txt", &long);
    sandbox.notes(SWEEP);
    let (front, back) = long.split_at(65 * text().len());
    sandbox.write("text.txt", format!("{front}l{}", &back[1..]));
    sandbox.refuses(SWEEP, "was measured on other data");
}

#[test]
fn a_best_value_on_an_edge_widens_its_grid_and_gets_the_seeds() {
    let sandbox = with_grid("lr = [0.0001, 0.001]\ntune = 'lr'\nseeds = 2\n");
    sandbox.notes(SWEEP);
    let flags = |result: &Value| ["lr", "seed"].map(|flag| result["flags"][flag].as_f64().unwrap());
    let runs: Vec<_> = results(&sandbox).iter().map(flags).collect();
    let (&[best, seed], ladder) = runs.split_last().unwrap();
    assert!(seed == 1.0 && best > 0.001 && ladder.iter().any(|[lr, _]| *lr > best), "{runs:?}");
}

#[test]
fn a_bad_grid_is_refused_before_anything_runs() {
    let cases = [
        ("learning-rate = 0.1", "--learning-rate"),
        ("lr = []", "empty list"),
        ("lr = [0.1, -1]", "--lr"),
        ("batch-size = [1, 4096]", "less than one step"),
        ("optimizer = ['adam', 'sgd']\nbeta2 = 0.9", "sgd has no second moment"),
        ("out = 'x'", "cannot be set in a grid"),
        ("[[figures]]", "unknown field `figures`"),
        ("[[figure]]\nname = '../up'\nx = 'lr'", "only letters"),
        ("[[figure]]\nname = 'a'\nx = 'lr'", "`lr` is not a flag"),
        ("lr = ", "line 8"),
    ];
    for (rest, cause) in cases {
        let sandbox = with_grid(rest);
        sandbox.refuses(SWEEP, cause);
        assert!(!sandbox.path("out").exists());
    }
}

#[test]
fn several_flags_are_tuned_without_running_every_combination() {
    let sandbox =
        with_grid("lr = [1e-5, 1e-4, 1e-3, 1e-2]\nwarmup = [0, 0.3, 0.7]\ntune = ['lr', 'warmup']\n");
    sandbox.notes(SWEEP);
    let results = results(&sandbox);
    let loss = |result: &&Value| result["val_loss"].as_f64().unwrap();
    let best = results.iter().min_by(|a, b| loss(a).total_cmp(&loss(b))).unwrap();
    assert!(results.len() < 12 && best["flags"]["lr"] == 0.01, "{best}");
    assert_eq!(results.iter().filter(|result| result["flags"]["lr"] == 0.01).count(), 3);
}

#[test]
fn a_fine_tuning_sweep_goes_on_under_the_defaults_that_it_began_with() {
    let sandbox = crate::pretrained::gemma();
    let inputs = "--model gemma/folder --data gemma/examples.jsonl";
    let sweep = |methods: &str| {
        sandbox.write(
            "grid.toml",
            format!("command = 'finetune'\n[grid]\nmethod = {methods}\naccuracy-examples = 0"),
        );
        sandbox.notes(&format!("sweep grid.toml {inputs} --out out"));
        results(&sandbox).pop().map(|last| (last["version"].clone(), last["val_loss"].clone())).unwrap()
    };
    let alone = |flags: &str| {
        sandbox.json(&format!("finetune {inputs} --accuracy-examples 0 {flags}"))["val_loss"].clone()
    };
    assert_eq!(sweep("'full'"), (3.into(), alone("")));
    // Version 1 knew these files by their two ends.
    let mut line = results(&sandbox).remove(0);
    (line["version"], line["inputs"]) = (1.into(), "64427-9d08a815".into());
    sandbox.write("out/results.jsonl", format!("{line}\n"));
    assert_eq!(
        sweep("['full', 'lora']"),
        (1.into(), alone("--method lora --schedule constant --lr 2e-4 --as-version-2"))
    );
}

#[test]
fn a_version_3_sweep_knows_its_data_and_its_runs() {
    let sandbox = Sandbox::new().with_fixture("sweep-v3");
    assert_eq!(sandbox.says("sweep sweep-v3/grid.toml --data text.txt --out sweep-v3 --dry-run"), "");
    assert_eq!(
        sandbox.says("sweep sweep-v3/grid.toml --data text.txt --out new --dry-run").lines().count(),
        2
    );
}

#[test]
fn version_2_results_give_intervals_and_times() {
    let sandbox = Sandbox::new().with_fixture("sweep-v2");
    sandbox.notes("report sweep-v2 --out figures");
    let report = sandbox.text("figures/report.md");
    assert!(report.contains("0 missing") && report.contains("training time (s)"), "{report}");
    // Wilson's interval for one of two.
    assert!(report.contains("50.0 (9.5 to 90.5)"), "{report}");
    assert!(sandbox.text("figures/curves.svg").contains("training time (s)"));
}

#[test]
fn version_1_results_give_every_kind_of_figure_with_user_text_escaped() {
    let sandbox = Sandbox::new().with_fixture("sweep-v1");
    sandbox.notes("report sweep-v1 --out figures");
    assert!(sandbox.text("figures/report.md").contains("0 missing"));
    for kind in ["lines", "heat-map", "curves", "bars"] {
        let svg = sandbox.text(&format!("figures/{kind}.svg"));
        assert!(svg.contains("&lt;b&gt;R&amp;D") && !svg.contains("<b>"), "{kind}");
    }
    let newer = sandbox.text("sweep-v1/results.jsonl").replace("\"version\":1", "\"version\":4");
    sandbox.write("sweep-v1/results.jsonl", newer);
    sandbox.refuses("report sweep-v1", "upgrade demo-gpt");
}

fn folders_with_results(folder: &Path) -> Vec<PathBuf> {
    let inner = folder.read_dir().unwrap().map(|entry| entry.unwrap().path()).filter(|path| path.is_dir());
    let own = folder.join("results.jsonl").exists().then(|| folder.to_owned());
    inner.flat_map(|path| folders_with_results(&path)).chain(own).collect()
}

#[test]
fn the_committed_reports_and_figures_are_what_the_committed_results_give() {
    let drawn = |folder: &Path| {
        let paths = folder.read_dir().unwrap().map(|entry| entry.unwrap().path());
        let text = |path: &Path| std::fs::read_to_string(path).unwrap().replace("\r\n", "\n");
        paths
            .filter(|path| path.extension().is_some_and(|kind| kind == "svg") || path.ends_with("report.md"))
            .map(|path| (path.file_name().unwrap().to_owned(), text(&path)))
            .collect::<BTreeMap<_, _>>()
    };
    let folders = folders_with_results(&Path::new(env!("CARGO_MANIFEST_DIR")).join("experiments"));
    assert!(folders.iter().any(|folder| folder.ends_with("comparison/test")));
    for folder in folders {
        let sandbox = Sandbox::new();
        assert!(sandbox.launch("", "report --out figures").arg(&folder).output().unwrap().status.success());
        assert!(drawn(&sandbox.path("figures")) == drawn(&folder), "{} is stale", folder.display());
    }
}
