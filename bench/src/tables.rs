//! Runs the measurements, a race for each row, and prints the rows as they come.

use anyhow::Result;
use demo_gpt::settings::{Preset, flag_value};
use gpt_engine::cpu::profile::{Precision, READ_BYTES};
use serde_json::{Map, Value};

use crate::frameworks::FRAMEWORKS;
use crate::python::Python;
use crate::steps::{self, Case};
use crate::timing::race;
use crate::{limits, training};

pub struct Report {
    prints: bool,
    figures: Map<String, Value>,
}

/// A peer's time, and how many times ours that is.
pub fn beside(peer: Option<f64>, ours: f64) -> String {
    peer.map_or(String::new(), |peer| format!("{peer:.1} ({:.2}×)", peer / ours))
}

impl Report {
    pub fn new(prints: bool) -> Self {
        Self { prints, figures: Map::new() }
    }

    pub fn into_json(self) -> Value {
        self.figures.into()
    }

    pub fn line(&self, text: impl AsRef<str>) {
        if self.prints {
            println!("{}", text.as_ref());
        }
    }

    pub fn heading(&self, columns: &[&str]) {
        self.line(format!("\n| {} |\n|{}", columns.join(" | "), "---|".repeat(columns.len())));
    }

    pub fn row(&self, cells: &[String]) {
        self.line(format!("| {} |", cells.join(" | ")));
    }

    pub fn keep(&mut self, key: &str, figure: Option<f64>) -> f64 {
        self.figures.insert(key.into(), figure.into());
        figure.unwrap_or(f64::NAN)
    }

    pub fn steps(&mut self, python: Option<&Python>) -> Result<()> {
        let peer = |name: &str| python.map(|python| python.contender(name, &[])).transpose();
        self.heading(&["Step (ms)", "smallbatch", "PyTorch", "Optax", "Also"]);
        for case in Case::ALL {
            let key = case.key();
            let (also_name, also) = match case {
                Case::Adam => ("streaming the same bytes", Some(limits::stream_adam()?)),
                Case::AdamQ8 => ("our f32 state", Some(Case::Adam.contender()?)),
                Case::AdafactorBf16 => ("our f32", Some(Case::Adafactor.contender()?)),
                Case::Muon => ("PyTorch in f32", peer("torch-muon-f32")?),
                Case::MuonBf16 => ("our f32", Some(Case::Muon.contender()?)),
                Case::Sgd => ("PyTorch unfused", peer("torch-sgd-unfused")?),
                Case::Adafactor => ("our SGD", Some(Case::Sgd.contender()?)),
            };
            let of = |library: &str| match (case, library) {
                (Case::MuonBf16, "torch") => peer("torch-muon"),
                (Case::AdamQ8, "torch") => peer("torch-adam"),
                (Case::AdamQ8 | Case::AdafactorBf16 | Case::MuonBf16, _) => Ok(None),
                _ => peer(&format!("{library}-{key}")),
            };
            let [ours, torch, optax, also] =
                race([Some(case.contender()?), of("torch")?, of("optax")?, also])?;
            let ours = self.keep(key, ours);
            if case == Case::Adam {
                self.keep("stream_adam", also);
            }
            let also = also.map_or(String::new(), |_| format!("{also_name}: {}", beside(also, ours)));
            self.row(&[
                case.label().into(),
                format!("{ours:.1}"),
                beside(torch, ours),
                beside(optax, ours),
                also,
            ]);
        }
        Ok(())
    }

    pub fn frameworks(&mut self) -> Result<()> {
        for (name, pair) in FRAMEWORKS {
            self.heading(&[
                "Step (ms)",
                "optim-core",
                &format!("Through optim-{name}"),
                &format!("{name}'s own"),
            ]);
            for case in Case::ALL {
                let [adapter, own] = pair(case)?;
                let [bare, adapter, own] = race([Some(case.contender()?), adapter, own])?;
                self.keep(&format!("{}_through_{name}", case.key()), adapter);
                let bare = bare.unwrap_or(f64::NAN);
                self.row(&[
                    case.label().into(),
                    format!("{bare:.1}"),
                    beside(adapter, bare),
                    beside(own, bare),
                ]);
            }
        }
        Ok(())
    }

    pub fn limits(&mut self) -> Result<()> {
        let [wide, narrow, integer] = [Precision::F32, Precision::Bf16, Precision::Int8].map(limits::product);
        let [wide, narrow, integer, reading] = race([wide?, narrow?, integer?, limits::read()?].map(Some))?;
        self.heading(&["f32 product (GFLOP/s)", "With bf16 allowed", "With int8", "Reading memory (GB/s)"]);
        let figures = [
            self.keep("f32_product_gflops", wide.map(limits::product_rate)),
            self.keep("bf16_product_gflops", narrow.map(limits::product_rate)),
            self.keep("int8_product_gflops", integer.map(limits::product_rate)),
            self.keep("reading_gigabytes_a_second", reading.map(|time| READ_BYTES as f64 / time / 1e6)),
        ];
        self.row(&figures.map(|figure| format!("{figure:.0}")));
        Ok(())
    }

    pub fn scaling(&mut self) -> Result<()> {
        self.heading(&["Scaling (ms)", "49M weights", "492M weights"]);
        for case in [Case::Sgd, Case::Adam, Case::Adafactor] {
            let copies =
                |copies| steps::stepping::<f32>(case.optimizer()?, &case.shapes().repeat(copies)).map(Some);
            let [once, tenfold] = race([copies(1)?, copies(10)?])?;
            let once = self.keep(&format!("{}_49m", case.key()), once);
            self.keep(&format!("{}_492m", case.key()), tenfold);
            self.row(&[case.label().into(), format!("{once:.1}"), beside(tenfold, once)]);
        }
        const TENSORS: usize = 10_000;
        let [all] = race([Some(steps::stepping::<f32>(Case::Adam.optimizer()?, &vec![[1, 64]; TENSORS])?)])?;
        let each = self.keep("adam_small_tensor_ns", all.map(|all| 1e6 * all / TENSORS as f64));
        self.line(format!("\nAdam on 10,000 tensors of 64 elements: {each:.0} ns each"));
        Ok(())
    }

    pub fn training(&mut self, python: Option<&Python>) -> Result<()> {
        let peer =
            |name: &str, sizes: &[usize]| python.map(|python| python.contender(name, sizes)).transpose();
        self.heading(&[
            "Training (tokens/s)",
            "smallbatch",
            "torch.compile",
            "Ours at batch size 16",
            "Best product (GFLOP/s)",
            "Our share of it",
        ]);
        for preset in [Preset::Micro, Preset::Tiny, Preset::Paper30m] {
            let (model, name) = (preset.defaults().model, flag_value(preset));
            let at = |batch_size| training::step(model, batch_size).map(Some);
            let torch = peer(
                "torch-train",
                &[model.width, model.layers, model.head_size, model.vocabulary, model.context],
            )?;
            let [ours, torch, batched, products @ ..] = race([
                at(1)?,
                torch,
                at(16)?,
                Some(limits::product(Precision::F32)?),
                peer("torch-matmul", &[])?,
            ])?;
            let rate = |milliseconds: Option<f64>, sequences: usize| {
                milliseconds.map(|time| 1e3 * (sequences * model.context) as f64 / time)
            };
            let ours = self.keep(&name, rate(ours, 1));
            self.keep(&format!("{name}_batch_16"), rate(batched, 16));
            let limit = self.keep(
                "product_gflops",
                products.into_iter().flatten().map(limits::product_rate).reduce(f64::max),
            );
            let against = |other: Option<f64>| {
                other.map_or(String::new(), |other| format!("{other:.0} ({:.2}×)", ours / other))
            };
            let share = format!("{:.0}%", 100.0 * ours * training::flops_per_token(&model) / 1e9 / limit);
            self.row(&[
                format!("`{name}`"),
                format!("{ours:.0}"),
                against(rate(torch, 1)),
                against(rate(batched, 16)),
                format!("{limit:.0}"),
                share,
            ]);
        }
        Ok(())
    }
}
