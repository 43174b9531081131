//! The share of held-out examples whose generated answer is right.

use anyhow::Result;
use gpt_engine::answer::{self, answer_all};
use gpt_engine::device::Device;
use gpt_engine::model::ModelConfig;
use gpt_formats::examples::Example;
use gpt_formats::progress::progress_bar;
use gpt_formats::tokenizer::Tokenizer;

/// An answer that is compared whole is wrong once it is this many tokens longer than the right one.
const SLACK: usize = 8;

/// The held-out examples to answer, chosen while the tokenizer is in memory.
pub struct Quiz {
    questions: Vec<Question>,
    stops: Vec<u32>,
    vocabulary: usize,
}

struct Question {
    prompt: Vec<u32>,
    right: Right,
    answer_len: usize,
}

enum Right {
    /// The value that the answer ends in.
    Marked(String),
    Whole(String),
}

impl Quiz {
    /// The last round of each of the first `count` examples.
    pub fn new(examples: &[Example], count: usize, tokenizer: &Tokenizer, stops: &[u32]) -> Result<Self> {
        let question = |example: &Example| {
            let (prompt, answer) = example.last_round();
            let text = tokenizer.decode(answer)?;
            let right = final_value(&text).map_or_else(|| Right::Whole(text.trim().into()), Right::Marked);
            Ok(Question { prompt: prompt.into(), right, answer_len: answer.len() })
        };
        let questions = examples
            .iter()
            .filter(|example| example.is_question)
            .take(count)
            .map(question)
            .collect::<Result<_>>()?;
        Ok(Self { questions, stops: stops.into(), vocabulary: tokenizer.vocabulary() })
    }

    /// Takes the likeliest token each time, up to a stop token or `most_tokens`.
    pub fn answer(
        &self,
        device: &mut dyn Device,
        model: ModelConfig,
        most_tokens: usize,
    ) -> Result<Vec<Vec<u32>>> {
        let limit = |question: &Question| match question.right {
            Right::Marked(_) => most_tokens,
            Right::Whole(_) => most_tokens.min(question.answer_len + SLACK),
        };
        let asked = self
            .questions
            .iter()
            .map(|question| answer::Question { prompt: &question.prompt, most_tokens: limit(question) });
        let progress = progress_bar("answering [{bar:30}] {eta} left", self.questions.len() as u64);
        let answers =
            answer_all(device, model, self.vocabulary, &asked.collect::<Vec<_>>(), &self.stops, &mut || {
                progress.inc(1)
            });
        progress.finish_and_clear();
        answers
    }

    pub fn first_prompt(&self) -> Option<&[u32]> {
        self.questions.first().map(|question| &question.prompt[..])
    }

    pub fn correct(&self, answers: &[String]) -> usize {
        let is_right = |(question, answer): &(&Question, &String)| match &question.right {
            Right::Marked(value) => final_value(answer).as_ref() == Some(value),
            Right::Whole(text) => answer.trim() == text,
        };
        self.questions.iter().zip(answers).filter(is_right).count()
    }
}

/// Wilson's 95% interval.
pub fn interval(correct: usize, asked: usize) -> [f64; 2] {
    const Z: f64 = 1.959_964;
    let (correct, asked) = (correct as f64, asked as f64);
    let spread = Z * (correct * (asked - correct) / asked + Z * Z / 4.0).sqrt();
    [-spread, spread].map(|side| ((correct + Z * Z / 2.0 + side) / (asked + Z * Z)).clamp(0.0, 1.0))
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
    fn the_interval_is_wilsons() {
        assert_eq!(
            [(81, 263), (0, 20)]
                .map(|(correct, asked)| super::interval(correct, asked).map(|end| (1e4 * end).round())),
            [[2553.0, 3662.0], [0.0, 1611.0]]
        );
    }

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
