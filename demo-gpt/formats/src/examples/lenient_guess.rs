//! The columns that a run of version 1 or 2 took. It did not store them, so its resume has to guess as it did.

use super::shape::{Fields, Shape};
use crate::rows::{Json, Object};

const USUAL_PAIRS: [[&str; 2]; 3] =
    [["problem", "solution"], ["question", "answer"], ["prompt", "completion"]];
const LISTS: [&str; 3] = ["messages", "conversations", "conversation"];
const PROMPTS: [&str; 7] = ["prompt", "question", "problem", "query", "input", "text", "sentence"];
/// A label's name goes before its number.
const ANSWERS: [&str; 10] = [
    "completion",
    "answer",
    "solution",
    "response",
    "output",
    "target",
    "label_text",
    "category",
    "intent",
    "label",
];
const COUNTERS: [&str; 7] = ["", "id", "idx", "index", "#", "unnamed: 0", "__index_level_0__"];

/// A shape that the fields' names leave no doubt of. It may change from row to row.
pub fn known(given: &Fields, object: &Object) -> Option<Shape> {
    let (given, has) = ([&given.prompt_field, &given.answer_field], |name: &&str| object.get(name).is_some());
    let is_set = |name: &&str| object.get(name).is_some_and(|value| *value != Json::Null);
    let pairs = USUAL_PAIRS.map(|usual| [0, 1].map(|side| given[side].as_deref().unwrap_or(usual[side])));
    let pair = |names: &[&str; 2]| Shape::Pair(names.map(String::from));
    let filled = pairs.iter().find(|names| names.iter().all(is_set)).map(pair);
    let named = || pairs.iter().find(|names| names.iter().all(has)).map(pair);
    if given != [&None, &None] {
        return filled.or_else(named);
    }
    let alpaca = || {
        ["output", "response"]
            .into_iter()
            .find(has)
            .filter(|_| has(&"instruction"))
            .map(|name| Shape::Alpaca(name.into()))
    };
    filled
        .or(LISTS.into_iter().find(is_set).map(|name| Shape::Messages(name.into())))
        .or_else(alpaca)
        .or_else(named)
}

/// A shape that is only likely. It has to be that of the file's first row, or a row that lacks a field would
/// pass for something else.
pub fn likely<'a>(given: &'a Fields, object: &Object) -> Option<Shape> {
    let is_among =
        |names: &[&str], name: &str| names.iter().any(|known| name.trim().eq_ignore_ascii_case(known));
    let columns: Vec<&str> =
        object.0.iter().map(|(name, _)| name.as_str()).filter(|name| !is_among(&COUNTERS, name)).collect();
    let find = |given: &'a Option<String>, usual: &[&str]| match given {
        Some(given) => Some(object.get(given).map(|_| given.as_str())),
        None => usual
            .iter()
            .find_map(|usual| columns.iter().copied().find(|name| is_among(&[usual], name)))
            .map(Some),
    };
    let other = |name: &str| {
        columns.iter().copied().find(|other| !is_among(&[name], other)).filter(|_| columns.len() == 2)
    };
    let names = match (find(&given.prompt_field, &PROMPTS), find(&given.answer_field, &ANSWERS)) {
        (Some(prompt), Some(answer)) => [prompt?, answer?],
        (_, None) if given.prompt_field.is_none() && object.get("text").is_some() => {
            return Some(Shape::Text("text".into()));
        }
        (Some(prompt), None) => [prompt?, other(prompt?)?],
        (None, Some(answer)) => [other(answer?)?, answer?],
        (None, None) => [*columns.first()?, other(columns[0])?],
    };
    (names[0] != names[1]).then(|| Shape::Pair(names.map(String::from)))
}
