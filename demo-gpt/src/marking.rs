//! Whether a generated answer is the right one.

use gpt_formats::chat::THINK;
use serde_json::Value;

/// A reference that ends in a marked value is compared by that, one that is JSON as JSON, and any other as text.
pub fn is_right(reference: &str, output: &str) -> bool {
    let [reference, output] = [reference, output].map(after_reasoning);
    match as_json(reference) {
        Some(json) => as_json(output).is_some_and(|own| own == json),
        None if has_final_value(reference) => final_value(output) == final_value(reference),
        None => output == reference,
    }
}

pub fn after_reasoning(text: &str) -> &str {
    text.rsplit(THINK[1]).next().unwrap_or(text).trim()
}

/// A `####` with more lines after it is a Markdown heading.
pub fn has_final_value(reference: &str) -> bool {
    let before_last_line = reference.trim_end().rsplit_once('\n').map_or("", |(before, _)| before);
    final_value(reference).is_some()
        && (reference.contains("\\boxed{") || !before_last_line.contains("####"))
        && reference
            .rfind("####")
            .is_none_or(|mark| mark >= before_last_line.len() || reference[mark..].contains("\\boxed{"))
}

/// An object or a list, perhaps in a Markdown fence. Whole numbers are spelt one way.
fn as_json(text: &str) -> Option<Value> {
    fn respell(value: &mut Value) {
        match value {
            Value::Array(items) => items.iter_mut().for_each(respell),
            Value::Object(fields) => fields.values_mut().for_each(respell),
            _ => value
                .as_f64()
                .filter(|number| number.fract() == 0.0 && number.abs() < 1e15)
                .into_iter()
                .for_each(|number| *value = (number as i64).into()),
        }
    }
    let mut value: Value = serde_json::from_str(text.trim_matches('`').trim_start_matches("json")).ok()?;
    respell(&mut value);
    (value.is_object() || value.is_array()).then_some(value)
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
    fn an_answer_is_compared_in_the_way_that_its_reference_asks_for() {
        let cases = [
            ("3 + 4\n#### 7", "So it is\n#### 7.0", true),
            ("#### Verdict\nRejected", "#### Verdict\nApproved", false),
            ("#### Verdict\nNo\n#### Notes", "#### Verdict\nYes\n#### Notes", false),
            ("#### Steps\nSo \\boxed{2}.", "\\boxed{2}", true),
            ("\\boxed{2}\n#### Notes\nNone", "\\boxed{3}\n#### Notes\nNone", false),
            (r#"{"a": [2, "x"], "b": null}"#, "```json\n{\"b\":null,\"a\":[2.0,\"x\"]}\n```", true),
            (r#"{"a": [1, 2]}"#, r#"{"a": [2, 1]}"#, false),
            (r#"{"a": 12345678901234567890}"#, r#"{"a": 12345678901234567891}"#, false),
            ("<think>\n\n</think>\n\nYes", "<think>Hm</think> Yes", true),
        ];
        for (reference, output, is_right) in cases {
            assert_eq!(super::is_right(reference, output), is_right, "{reference}");
        }
    }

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
