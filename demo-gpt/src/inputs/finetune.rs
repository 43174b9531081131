//! From the flags of `finetune`, or from a stored run, to settings and tokenized examples.

use std::path::{self, PathBuf};

use anyhow::{Context, Result, ensure};
use gpt_engine::model::{ModelConfig, WeightType};
use gpt_formats::chat::Format;
use gpt_formats::data::{Batches, leave_out};
use gpt_formats::examples::{ExampleEncoder, Examples, Fields};
use gpt_formats::options::TextOptions;
use gpt_formats::tokenizer::Tokenizer;

use super::batch_size::{keep_half_life, scale_defaults};
use super::examples::{Account, Rows};
use super::resolve::absolute;
use super::resume::{check_unchanged, find_files, moved};
use super::template;
use crate::memory;
use crate::origin::Origin;
use crate::run::Description;
use crate::settings::{
    BatchSchedule, Defaults, FinetuneFlags, Finetuning, LearntTemplate, Method, RoundingKind, Settings, Task,
    TemplateChoice,
};

/// The least context, and the window of plain text, unless the model's context is shorter.
const USUAL_CONTEXT: usize = 1024;

pub struct Inputs {
    pub settings: Settings,
    pub examples: Examples,
    pub account: Account,
    pub format: Format,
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
            context: self.context.unwrap_or(origin.config.context.min(USUAL_CONTEXT)),
            lora_rank: (method == Method::Lora).then_some(self.rank.unwrap_or(16)),
            ..origin.config
        };
        let (weights, text) =
            (self.weights.unwrap_or(WeightType::Bf16), self.course.text_options(&self.text));
        // A run is evaluated with the system prompt that it learnt.
        let system = self.system.clone().or_else(|| origin.finetuning.as_ref()?.system.clone());
        let own = Finetuning {
            pretrained: path::absolute(&origin.path)?,
            fields: Fields {
                prompt_field: self.prompt_field.clone(),
                answer_field: self.answer_field.clone(),
                prompt: self.prompt.clone(),
            },
            readings: None,
            sample: self.sample(),
            template: LearntTemplate::Unchanged,
            system,
            window: (!text.is_lenient).then_some(model.context),
            accuracy_examples: self.accuracy_examples.unwrap_or(20),
            epochs,
            room: model.context.into(),
        };
        let settings = Settings {
            model,
            weights,
            tokenizer: origin.tokenizer.clone(),
            data: absolute(&self.data)?,
            val_data: absolute(&self.val_data)?,
            text,
            optimizer: self.optimizer.settings(self.optimizer_defaults(1, 1.0))?,
            schedule: self.schedule(),
            warmup: self.course.warmup,
            average: None,
            rounding: RoundingKind::from_flag(self.course.rounding, weights)?,
            approximates: self.course.approximates(weights) && self.defaults != Some(Defaults::Paper),
            clip: self.course.clip,
            batch_size: self.batch_size.clone().unwrap_or(BatchSchedule::fixed(1)),
            machines: 1,
            micro_batch_size: self.micro_batch_size.or(Some(1)),
            recompute: !self.no_recompute,
            tokens: 0,
            val_tokens: 0,
            seed: self.seed.unwrap_or(0),
            save_every: self.course.save_every,
            validation: self.course.validation(),
            task: Task::Finetuning(own.into()),
        };
        settings.check()?;
        Ok(settings)
    }

    /// A stored run's settings, with the few flags that a resume takes.
    pub fn resumed(&self, old: &Settings) -> Result<Settings> {
        let settings = Settings {
            batch_size: self.batch_size.clone().unwrap_or(old.batch_size.clone()),
            micro_batch_size: self.micro_batch_size.or(old.micro_batch_size),
            recompute: self.recompute || (old.recompute && !self.no_recompute),
            ..moved(old, [&self.data, &self.val_data], &self.text, &self.course)?
        };
        settings.check()?;
        Ok(settings)
    }

    /// The paper's defaults keep Gemma in the paper's template, unless the rows are conversations.
    fn choose_template(
        &self,
        origin: &Origin,
        rows: &Rows<'_>,
        tokenizer: &mut Tokenizer,
    ) -> Result<LearntTemplate> {
        let is_papers = self.defaults == Some(Defaults::Paper) || self.course.as_version_2;
        let is_gemma =
            gpt_formats::families::of(&origin.config).is_some_and(|family| family.version_1.is_some());
        let usual = (is_papers && is_gemma && !rows.any(|set| set.has_conversations))
            .then_some(&TemplateChoice::Problem);
        let chosen = template::choose(self.template.as_ref().or(usual), origin, tokenizer)?;
        let has_learnt_problems = origin
            .finetuning
            .as_ref()
            .is_some_and(|own| matches!(own.template, LearntTemplate::Problem { .. }));
        Ok(match chosen {
            LearntTemplate::Problem { .. } if has_learnt_problems && !rows.any(|set| set.has_rounds) => {
                chosen
            }
            _ if !rows.any(|set| set.has_questions) => LearntTemplate::Unchanged,
            LearntTemplate::Problem { .. } => {
                LearntTemplate::Problem { rounds: rows.any(|set| set.has_rounds) }
            }
            _ => chosen,
        })
    }
}

/// The longest example that the model was made for and that the memory can take.
fn longest_context(settings: &Settings, origin: &Origin, available: Option<u64>) -> usize {
    let lengths =
        std::iter::successors(Some(origin.config.context), |context| Some(context - context.div_ceil(8)));
    let mut candidates = lengths.take_while(|&context| context > settings.model.context);
    candidates
        .find(|&context| memory::fits_context(settings, context, available))
        .unwrap_or(settings.model.context)
}

impl Inputs {
    /// Reads a new run's data, and fills in the settings that depend on it or on the weights.
    pub fn resolve(
        mut settings: Settings,
        flags: &FinetuneFlags,
        origin: &Origin,
        tokenizer: &mut Tokenizer,
        available: Option<u64>,
    ) -> Result<Self> {
        let (mut own, text) = (settings.finetuning()?.clone(), settings.text.clone());
        let files = [super::expand(&flags.data)?, super::expand(&flags.val_data)?];
        let rows = Rows::read(&own, &text, &without_held_out(files, &own, &text)?)?;
        let (template, readings) = (
            flags.choose_template(origin, &rows, tokenizer)?,
            rows.sets.each_ref().map(|set| set.readings()),
        );
        let (least, is_free) = (settings.model.context, flags.context.is_none() && !text.is_lenient);
        let mut cause = "raise --context";
        if is_free {
            settings.model.context = longest_context(&settings, origin, available);
            cause = if settings.model.context < origin.config.context {
                "the memory can take no more"
            } else {
                "the model's context is no longer"
            };
        }
        let mut inputs = Self::tokenize(settings, &rows, template, tokenizer, cause)?;
        drop(rows);
        let (length, room) = (inputs.mean_length(), inputs.examples.room());
        let Self { settings, account, .. } = &mut inputs;
        if is_free {
            // With room for a generated answer that is longer than the right one.
            settings.model.context = (2 * room.tokens).clamp(least, settings.model.context);
        }
        (own.template, own.readings, own.room) = (template, Some(readings), room);
        settings.task = Task::Finetuning(own.into());
        settings.optimizer =
            flags.optimizer.settings(flags.optimizer_defaults(length, origin.weight_size()?))?;
        scale_defaults(settings, &flags.optimizer, length, &mut account.notes)?;
        settings.check()?;
        Ok(inputs)
    }

    /// Reads a stored run's data, if that is still the same.
    pub fn resume(settings: Settings, stored: &Description, tokenizer: &mut Tokenizer) -> Result<Self> {
        let (own, text) = (stored.settings.finetuning()?, settings.text.clone());
        let rows = Rows::read(own, &text, &without_held_out(find_files(&settings)?, own, &text)?)?;
        let mut inputs =
            Self::tokenize(settings, &rows, own.template, tokenizer, "the run's context is no longer")?;
        let found = ["--data", "the validation data"].into_iter().zip(inputs.examples.fingerprints());
        found.zip(&stored.data).try_for_each(|((name, now), then)| check_unchanged(name, now, *then))?;
        let (seen, length) = (stored.position.unwrap_or_default().tokens, inputs.mean_length());
        ensure!(
            seen <= inputs.settings.tokens && inputs.examples.room() == own.room,
            "the run's position or its room does not fit its data"
        );
        keep_half_life(&mut inputs.settings, &stored.settings, seen, length, &mut inputs.account.notes)?;
        Ok(inputs)
    }

    fn mean_length(&self) -> u64 {
        self.examples.tokens_in_epoch().checked_div(self.examples.training.len() as u64).unwrap_or(1)
    }

    /// `cause` says why the context is what it is.
    fn tokenize(
        mut settings: Settings,
        rows: &Rows<'_>,
        template: LearntTemplate,
        tokenizer: &mut Tokenizer,
        cause: &str,
    ) -> Result<Self> {
        let (own, model) = (settings.finetuning()?, &settings.model);
        let format = template::format(tokenizer, template, own.system.as_ref(), &settings.text)?;
        let too_long = &format!("it is longer than {} tokens: {cause}", model.context);
        let encoder = ExampleEncoder { format: &format, tokenizer, model, window: own.window, too_long };
        let ([training, validation], account) = rows.encode(&encoder, own, &settings.text)?;
        let examples =
            Examples { training: training.examples, validation: validation.examples, seed: settings.seed };
        (settings.tokens, settings.val_tokens) =
            (examples.tokens_in_epoch().saturating_mul(own.epochs.into()), examples.validation_targets());
        Ok(Self { settings, examples, account, format })
    }
}

fn without_held_out(
    [mut files, held_out]: [Vec<PathBuf>; 2],
    own: &Finetuning,
    text: &TextOptions,
) -> Result<[Vec<PathBuf>; 2]> {
    if own.epochs > 0 && !text.is_lenient {
        leave_out(&mut files, &held_out)?;
    }
    Ok([files, held_out])
}
