//! From the flags of `finetune`, or from a stored run, to settings and tokenized examples.

use std::path::{self};

use anyhow::{Context, Result, ensure};
use gpt_engine::model::{ModelConfig, WeightType};
use gpt_formats::chat::Format;
use gpt_formats::data::TextOptions;
use gpt_formats::examples::{Examples, Fields, RowSet, Tokenized};
use gpt_formats::tokenizer::Tokenizer;

use super::batch_size::{keep_half_life, scale_defaults};
use super::examples::Split;
use super::resolve::absolute;
use super::resume::{check_unchanged, find_files, moved};
use super::template;
use crate::origin::Origin;
use crate::run::Description;
use crate::settings::{
    BatchSchedule, CourseFlags, FinetuneFlags, Finetuning, Method, RoundingKind, Settings,
};

pub struct Inputs {
    pub settings: Settings,
    pub examples: Examples,
    /// The training and the validation examples that were left out.
    pub too_long: [usize; 2],
    pub bad_rows: u64,
    /// What the rows were taken for.
    pub readings: Vec<String>,
    pub format: Format,
    pub notes: Vec<String>,
}

impl FinetuneFlags {
    pub fn open_model(&self) -> Result<Origin> {
        Origin::open(self.model.as_ref().context(
            "finetune needs --model: a name on the hub, a Hugging Face folder, a GGUF file or a run",
        )?)
    }

    /// All that the flags settle without the data, with room for examples as long as the context.
    pub fn settings(&self, origin: &Origin) -> Result<Settings> {
        let (method, epochs) = (self.method.unwrap_or(Method::Full), self.epochs.unwrap_or(1));
        ensure!(self.rank.is_none() || method == Method::Lora, "--rank needs --method lora");
        ensure!(
            self.course.rounding.is_none() || method == Method::Full,
            "LoRA's adapters are f32, so --rounding does not apply"
        );
        ensure!(!self.data.is_empty() || (epochs == 0 && !self.val_data.is_empty()), "finetune needs --data");
        ensure!(
            epochs == 0 || self.examples != Some(0),
            "--examples must be at least 1; --epochs 0 only evaluates"
        );
        ensure!(
            epochs > 0 || self.val_examples != Some(0),
            "--epochs 0 and --val-examples 0 leave nothing to do"
        );
        let model = ModelConfig {
            context: self.context.unwrap_or(origin.config.context.min(1024)),
            lora_rank: (method == Method::Lora).then_some(self.rank.unwrap_or(16)),
            ..origin.config
        };
        let weights = self.weights.unwrap_or(WeightType::Bf16);
        let finetune = Finetuning {
            pretrained: path::absolute(&origin.path)?,
            fields: Fields {
                prompt_field: self.prompt_field.clone(),
                answer_field: self.answer_field.clone(),
            },
            examples: self.examples,
            val_examples: self.val_examples,
            accuracy_examples: self.accuracy_examples.unwrap_or(20),
            epochs,
            room: model.context.into(),
            pick: self.pick,
            chat_time: None,
            keeps_template: false,
        };
        let settings = Settings {
            model,
            weights,
            tokenizer: origin.tokenizer.clone(),
            data: absolute(&self.data)?,
            val_data: absolute(&self.val_data)?,
            text: TextOptions { encoding: self.encoding.clone(), ..TextOptions::default() },
            optimizer: self.optimizer.settings(self.optimizer_defaults(1, 1.0))?,
            schedule: self.schedule(),
            warmup: self.course.warmup,
            rounding: RoundingKind::from_flag(self.course.rounding, weights)?,
            clip: self.course.clip,
            batch_size: self.batch_size.clone().unwrap_or(BatchSchedule::fixed(1)),
            machines: 1,
            micro_batch_size: self.micro_batch_size.or(Some(1)),
            recompute: !self.no_recompute,
            tokens: 0,
            val_tokens: 0,
            seed: self.seed.unwrap_or(0),
            save_every: self.course.save_every,
            finetune: Some(finetune),
        };
        settings.check()?;
        Ok(settings)
    }

    /// A stored run's settings. Flags may change how it runs, or say where its data now is, and nothing else.
    pub fn resumed(&self, old: &Settings) -> Result<Settings> {
        let others = Self {
            data: vec![],
            val_data: vec![],
            batch_size: None,
            course: CourseFlags { save_every: None, ..self.course },
            recompute: false,
            no_recompute: false,
            ..self.clone()
        };
        ensure!(
            others == Self::default(),
            "a resumed run keeps its settings: only --device, --batch-size, --recompute, --no-recompute, --save-every and the data's place can change"
        );
        let settings = Settings {
            data: moved(&self.data, &old.data)?,
            val_data: moved(&self.val_data, &old.val_data)?,
            batch_size: self.batch_size.clone().unwrap_or(old.batch_size.clone()),
            recompute: self.recompute || (old.recompute && !self.no_recompute),
            save_every: self.course.save_every.or(old.save_every),
            ..old.clone()
        };
        settings.check()?;
        Ok(settings)
    }
}

impl Inputs {
    /// Reads a new run's data, and fills in the settings that depend on it or on the weights.
    pub fn resolve(
        mut settings: Settings,
        flags: &FinetuneFlags,
        origin: &Origin,
        tokenizer: &mut Tokenizer,
    ) -> Result<Self> {
        let files = [crate::inputs::expand(&flags.data)?, crate::inputs::expand(&flags.val_data)?];
        let split = Split::read(settings.finetuning()?, &settings.text, &files)?;
        let usual =
            || template::default_choice(origin, tokenizer, split.sets.iter().any(RowSet::has_conversations));
        let is_chat = template::adopt(&flags.template.clone().unwrap_or_else(usual), tokenizer)?;
        let is_text = split.sets.iter().all(RowSet::has_only_text);
        if let Some(own) = &mut settings.finetune {
            own.chat_time = (is_chat && !is_text).then(template::now);
            own.keeps_template = is_text && !origin.answers_problems();
        }
        let mut inputs = Self::tokenize(settings, split, tokenizer)?;
        let length = inputs.mean_length();
        let defaults = flags.optimizer_defaults(length, origin.weight_size()?);
        inputs.settings.optimizer = flags.optimizer.settings(defaults)?;
        scale_defaults(&mut inputs.settings, &flags.optimizer, length, &mut inputs.notes)?;
        Ok(inputs)
    }

    /// Reads a stored run's data, if that is still the same.
    pub fn resume(settings: Settings, stored: &Description, tokenizer: &mut Tokenizer) -> Result<Self> {
        let split = Split::read(settings.finetuning()?, &settings.text, &find_files(&settings)?)?;
        let mut inputs = Self::tokenize(settings, split, tokenizer)?;
        let found = ["--data", "the validation data"].into_iter().zip(inputs.examples.fingerprints());
        found.zip(&stored.data).try_for_each(|((name, now), then)| check_unchanged(name, now, *then))?;
        let (seen, length) = (stored.position.unwrap_or_default().tokens, inputs.mean_length());
        ensure!(seen <= inputs.settings.tokens, "the run's position lies past its last epoch");
        keep_half_life(&mut inputs.settings, &stored.settings, seen, length, &mut inputs.notes)?;
        Ok(inputs)
    }

    fn mean_length(&self) -> u64 {
        self.examples.epoch_tokens().checked_div(self.examples.training.len() as u64).unwrap_or(1)
    }

    fn tokenize(
        mut settings: Settings,
        Split { mut sets, training, held_out }: Split,
        tokenizer: &mut Tokenizer,
    ) -> Result<Self> {
        let (own, mut notes) = (settings.finetuning()?, Vec::new());
        let (format, last) =
            (template::format(tokenizer, own.chat_time, settings.text.rules)?, sets.len() - 1);
        let parts = [
            (0, "training", training, own.epochs > 0, own.examples),
            (last, "held-out", held_out, own.val_examples != Some(0), own.val_examples),
        ];
        let [training, validation] = parts.map(|(set, kind, chosen, is_needed, wanted)| {
            let (flag, count, context) = (["--data", "--val-data"][set], chosen.len(), settings.model.context);
            ensure!(!is_needed || count > 0, "{flag} holds no examples");
            let tokenized = sets[set].tokenize(&chosen, &format, tokenizer, &settings.model)?;
            let Tokenized { examples, too_long } = &tokenized;
            if is_needed && examples.is_empty() {
                let why = sets[set].notes()?.join("; ");
                ensure!(*too_long > 0, "no {kind} example can be used: {why}");
                anyhow::bail!("every {kind} example is longer than {context} tokens: raise --context");
            }
            if let Some(wanted) = wanted.filter(|&wanted| is_needed && wanted > count as u64) {
                notes.push(format!("{flag} has only {count} {kind} examples, not {wanted}"));
            }
            if *too_long > 0 {
                notes.push(format!("{too_long} of {count} {kind} examples are longer than --context {context}, and are left out"));
            }
            Ok(tokenized)
        });
        let (training, validation, mut readings) = (training?, validation?, Vec::new());
        for set in &sets {
            notes.extend(set.notes()?);
            readings.extend(set.readings.iter().cloned());
        }
        readings.dedup();
        let (too_long, epochs) = ([training.too_long, validation.too_long], own.epochs);
        let examples =
            Examples { training: training.examples, validation: validation.examples, seed: settings.seed };
        if let repeated @ 1.. = examples.held_out_but_trained() {
            let count = examples.validation.len();
            notes.push(format!("{repeated} of {count} held-out examples are also training examples, so their loss and accuracy show only recall"));
        }
        settings.finetune.iter_mut().for_each(|own| own.room = examples.room());
        settings.tokens = examples.epoch_tokens().saturating_mul(epochs.into());
        settings.val_tokens = examples.validation_targets();
        settings.check()?;
        Ok(Self {
            settings,
            examples,
            too_long,
            bad_rows: sets.iter().map(RowSet::left_out).sum(),
            readings,
            format,
            notes,
        })
    }
}
