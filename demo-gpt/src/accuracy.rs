//! The share of held-out problems whose generated answer ends in the right value.

use anyhow::Result;
use gpt_engine::device::Device;
use gpt_engine::generate::{Sampling, generate};
use gpt_engine::model::ModelConfig;
use gpt_formats::data::Example;
use gpt_formats::progress::progress_bar;
use gpt_formats::tokenizer::Tokenizer;

/// The held-out examples to answer, chosen while the tokenizer is in memory.
pub struct Quiz {
    /// Each prompt, and the value that its answer should end in.
    questions: Vec<(Vec<u32>, String)>,
    end_token: u32,
    vocabulary: usize,
}

impl Quiz {
    /// The first `count` examples whose answer has a final value.
    pub fn new(examples: &[Example], count: usize, tokenizer: &Tokenizer) -> Result<Self> {
        let question = |example: &Example| {
            Ok(final_value(&tokenizer.decode(example.answer())?)
                .map(|value| (example.prompt().to_vec(), value)))
        };
        let questions =
            examples.iter().map(question).filter_map(Result::transpose).take(count).collect::<Result<_>>()?;
        Ok(Self { questions, end_token: tokenizer.end_token(), vocabulary: tokenizer.vocabulary() })
    }

    /// Takes the likeliest token each time, up to the end token or `most_tokens`.
    pub fn answer(
        &self,
        device: &mut dyn Device,
        model: ModelConfig,
        most_tokens: usize,
    ) -> Result<Vec<Vec<u32>>> {
        let sampling = Sampling {
            tokens: most_tokens,
            temperature: 0.0,
            top_k: None,
            seed: 0,
            stop: Some(self.end_token),
        };
        let progress = progress_bar("answering [{bar:30}] {eta} left", self.questions.len() as u64);
        let answers = progress
            .wrap_iter(self.questions.iter())
            .map(|(prompt, _)| generate(device, model, self.vocabulary, prompt, sampling))
            .collect();
        progress.finish_and_clear();
        answers
    }

    pub fn first_prompt(&self) -> Option<&[u32]> {
        self.questions.first().map(|(prompt, _)| &prompt[..])
    }

    pub fn correct(&self, answers: &[String]) -> usize {
        self.questions
            .iter()
            .zip(answers)
            .filter(|((_, right), answer)| final_value(answer).as_ref() == Some(right))
            .count()
    }
}

/// What the last `\boxed{}` holds or what follows the last `####`, whichever is later, in one spelling.
fn final_value(text: &str) -> Option<String> {
    let [boxed, hashes] = ["\\boxed{", "####"].map(|mark| text.rfind(mark).map(|place| place + mark.len()));
    let rest = &text[boxed.max(hashes)?..];
    let value = if boxed > hashes {
        let mut depth = 1;
        let closes = |character| {
            depth += i32::from(character == '{') - i32::from(character == '}');
            depth == 0
        };
        &rest[..rest.find(closes)?]
    } else {
        rest.lines().next()?
    };
    let spellings = [
        ("\\dfrac", "\\frac"),
        ("\\tfrac", "\\frac"),
        ("\\left", ""),
        ("\\right", ""),
        ("\\!", ""),
        ("\\$", ""),
        ("$", ""),
    ];
    let value = spellings
        .iter()
        .fold(value.split_whitespace().collect::<String>(), |value, (from, to)| value.replace(from, to));
    let value = value.trim_end_matches('.');
    // A comma that does not stand before three digits parts the items of a list.
    let has_thousands = value.split('.').next()?.split(',').skip(1).all(|group| group.len() == 3);
    match value.replace(',', "").parse::<f64>() {
        Ok(number) if has_thousands && number.abs() < 1e15 => Some(number.to_string()),
        _ => (!value.is_empty()).then(|| value.into()),
    }
}

#[cfg(test)]
mod tests {
    #[test]
    fn the_last_marked_value_counts_in_any_usual_spelling() {
        let cases = [
            ("so 3.\n#### 1,200\nmore", Some("1200")),
            ("#### $18.00.", Some("18")),
            ("\\boxed{1} or $\\boxed{\\dfrac{1}{ 2}}$.", Some("\\frac{1}{2}")),
            ("\\boxed{1}\n#### 2", Some("2")),
            ("#### 2\n\\boxed{1,2}", Some("1,2")),
            ("\\boxed{\\left( 3, 4 \\right)}", Some("(3,4)")),
            ("\\boxed{{1}", None),
            ("####", None),
            ("It is 7.", None),
        ];
        for (text, value) in cases {
            assert_eq!(super::final_value(text).as_deref(), value, "{text}");
        }
    }
}
