use crate::sandbox::*;

const RECIPE: &str =
    "plan --batch-size 512 --context 1024 --lr 0.0048 --beta1 0.9 --beta2 0.95 --weight-decay 0.1";

#[test]
fn a_recipe_moves_to_batch_size_1() {
    let plan = Sandbox::new().json(&format!("{RECIPE} --new-batch-size 1"));
    assert_near(&plan["to"]["beta2"], 0.99989982, 5e-9);
    assert_near(&plan["to"]["t2"], 7_084_917.0, 0.5);
    assert_eq!(
        plan["pytorch"],
        "torch.optim.AdamW(model.parameters(), lr=0.00179, betas=(0.9, 0.99989982), eps=1e-8, weight_decay=0)"
    );
}

#[test]
fn adafactor_gets_a_line_that_keeps_its_half_life() {
    let flags = "plan --optimizer adafactor --t2 1M --batch-size 2 --context 16 --lr 0.01 --to 2";
    let line = "smallbatch.Adafactor(model.parameters(), lr=0.01, half_life=1000000, tokens_per_step=32, \
                min_dim_to_factor=128, weight_decay=0)";
    assert_eq!(Sandbox::new().json(flags)["smallbatch"], line);
    assert!(String::from_utf8_lossy(&Sandbox::new().run(flags).stdout).contains(line));
}

#[test]
fn a_beta2_below_beta1_is_floored_and_reported() {
    let plan = Sandbox::new().json(&format!("{RECIPE} --new-batch-size 8192"));
    assert_eq!(plan["to"]["beta2"], 0.9);
    assert!(plan["notes"][0].as_str().unwrap().contains("0.44012667"));
}

#[test]
fn the_printed_flags_are_ones_that_train_takes() {
    let sandbox = Sandbox::new();
    for optimizer in ["sgd", "adam --beta2 0.95", "adafactor --t2 1M", "muon --beta2 0.95"] {
        let output = sandbox
            .run(&format!("plan --optimizer {optimizer} --batch-size 16 --context 16 --lr 0.01 --to 2"))
            .stdout;
        let flags = String::from_utf8(output).unwrap().lines().last().unwrap().to_owned();
        assert_eq!(sandbox.json(&format!("train --tokens 64 --val-tokens 0 {flags}"))["steps"], 2);
    }
}

#[test]
fn gpt3_13b_needs_what_the_paper_measured() {
    let sgd = &Sandbox::new().json("plan --model gpt3-13b --weights bf16 --recompute")["optimizers"][0];
    assert_near(&sgd["weights"], 26.36e9, 0.005e9);
    assert_near(&sgd["total"], 27.58e9, 0.01 * 27.58e9);
}

#[test]
fn half_a_recipe_is_refused() {
    let sandbox = Sandbox::new();
    sandbox.refuses(RECIPE, "needs --new-batch-size");
    sandbox.refuses("plan --to 1 --context 8 --beta2 0.9", "needs --lr");
    sandbox.refuses("plan --to 1 --context 8 --lr 0.1", "needs --beta2");
    sandbox.refuses("plan --to 1 --lr 0.1 --beta2 0.9", "needs --context");
}
