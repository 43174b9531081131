//! Which columns are the prompt and the answer. A guess is made only where a person would make the same one.

use anyhow::{Result, bail, ensure};

use super::shape::{Fields, Shape};
use crate::rows::{Json, Object, quoted};

const PAIRS: [[&str; 2]; 3] = [["problem", "solution"], ["question", "answer"], ["prompt", "completion"]];
const LISTS: [&str; 3] = ["messages", "conversations", "conversation"];
// Each list is in order of preference, so a label's name goes before its number.
const PROMPTS: &str = "prompt question problem query input inputs instruction user human request source_text src q text sentence review";
const ANSWERS: &str = "completion answer solution response output target targets assistant gpt bot reply target_text tgt a \
                       label_text label_name category intent sentiment emotion class label labels summary translation";
/// What a question cannot be answered without.
const MATERIAL: &str = "context contexts passage paragraph document article story evidence schema table choices options \
                        candidates endings option_a option1 choice_a choice1 premise input";
const COUNTERS: [&str; 8] = ["", "id", "idx", "index", "#", "uuid", "unnamed: 0", "__index_level_0__"];
/// What describes a document, and is no answer to it.
const METADATA: &str =
    "url source meta metadata title date timestamp author language lang path file_path dump domain license";

fn plain(name: &str) -> String {
    name.trim().to_lowercase()
}

fn is_among(names: &str, name: &str) -> bool {
    let name = plain(name);
    names.split_whitespace().any(|known| known == name)
}

fn is_preference(name: &str) -> bool {
    plain(name).split(['_', ' ']).any(|word| ["chosen", "rejected"].contains(&word))
}

/// Whether a table's first row could be its header, given the row below it.
fn is_header(object: &Object) -> bool {
    object.0.iter().all(|(name, below)| {
        let is_sentence = name.split_whitespace().count() > 3 || name.trim().ends_with(['?', '!', '.']);
        !is_sentence && name.trim().parse::<f64>().is_err() && below.as_text() != Some(name)
    })
}

/// Whether a text file with these columns is a table of examples, and not prose with commas.
pub fn names_examples(header: &Object, given: &Fields) -> bool {
    let is_given = |name: &str| given.answer_field.as_deref().is_some_and(|own| plain(own) == plain(name));
    header.0.len() > 1
        && header.keys().any(|name| is_given(name) || is_among(PROMPTS, name) || is_among(ANSWERS, name))
        && header.keys().all(|name| name.split_whitespace().count() <= 3)
}

/// A shape that the flags or the names leave no doubt of. One file may have several.
pub fn certain(given: &Fields, text_field: Option<&str>, object: &Object) -> Option<Shape> {
    let (has, is_set) = (|name: &&str| object.get(name).is_some(), |name: &&str| object.is_set(name));
    if let Some(field) = text_field {
        return has(&field).then(|| Shape::Text(field.into()));
    }
    let named = [&given.prompt_field, &given.answer_field];
    let pairs = PAIRS.map(|usual| [0, 1].map(|side| named[side].as_deref().unwrap_or(usual[side])));
    let pair = |holds: &dyn Fn(&&str) -> bool| {
        pairs.iter().find(|names| names.iter().all(holds)).map(|names| Shape::Pair(names.map(String::from)))
    };
    if *given != Fields::default() {
        return pair(&is_set).or_else(|| pair(&has)).filter(|_| given.prompt.is_none());
    }
    let alpaca = ["output", "response"].into_iter().find(has).filter(|_| has(&"instruction"));
    let others = LISTS
        .into_iter()
        .find(is_set)
        .map(|name| Shape::Messages(name.into()))
        .or(alpaca.map(|name| Shape::Alpaca(name.into())));
    pair(&is_set).or(others).or_else(|| pair(&has))
}

/// The shape of a file whose first row has no certain one.
pub fn likely(given: &Fields, text_field: Option<&str>, object: &Object) -> Result<Shape> {
    let (names, in_pattern) =
        (object.names(), given.prompt.iter().flat_map(|pattern| pattern.columns()).collect::<Vec<_>>());
    let named =
        [given.prompt_field.as_deref(), given.answer_field.as_deref(), text_field].into_iter().flatten();
    if let Some(missing) = named.chain(in_pattern.iter().copied()).find(|name| object.get(name).is_none()) {
        bail!("it has no field {}, only {names}", quoted(missing));
    }
    if given.answer_field.is_none() && object.keys().any(is_preference) {
        bail!(
            "it is preference data ({names}): to train on the preferred answers alone, name their column with --answer-field"
        );
    }
    let is_free = |name: &&str| {
        !COUNTERS.contains(&&*plain(name))
            && !is_preference(name)
            && !in_pattern.iter().any(|own| plain(own) == plain(name))
    };
    let columns: Vec<&str> = object.keys().filter(is_free).collect();
    let usual = |names: &str, taken: Option<&str>| {
        let mut free =
            names.split_whitespace().filter(|known| taken.is_none_or(|taken| plain(taken) != *known));
        free.find_map(|known| columns.iter().copied().find(|name| plain(name) == known))
    };
    let answer = given.answer_field.as_deref().or_else(|| usual(ANSWERS, given.prompt_field.as_deref()));
    let prompt = given.prompt_field.as_deref().or_else(|| usual(PROMPTS, answer));
    let besides =
        |taken: &str| columns.iter().copied().filter(|name| plain(name) != plain(taken)).collect::<Vec<_>>();
    let only = |names: Vec<&'_ str>| (names.len() == 1).then(|| names[0].to_owned());

    if let Some(pattern) = &given.prompt {
        let Some(answer) = answer.map(String::from).or(only(columns.clone())) else {
            bail!("it is not clear which field is the answer: choose among {names} with --answer-field");
        };
        return Ok(Shape::Pattern(pattern.clone(), answer));
    }
    let pair = match (prompt, answer) {
        (Some(prompt), Some(answer)) => Some([prompt.into(), answer.into()]),
        (_, None) if given.prompt_field.is_none() && object.get("text").is_some() => {
            let others = besides("text");
            ensure!(
                others.is_empty() || others.iter().any(|name| is_among(METADATA, name)),
                "it is not clear whether one of {names} answers `text`: name it with --answer-field, or train on the text alone with --text-field text"
            );
            return Ok(Shape::Text("text".into()));
        }
        (Some(prompt), None) => only(besides(prompt)).map(|answer| [prompt.into(), answer]),
        (None, Some(answer)) => only(besides(answer)).map(|prompt| [prompt, answer.into()]),
        (None, None) => <[&str; 2]>::try_from(columns.clone()).ok().map(|both| both.map(String::from)),
    };
    let is_guess = *given == Fields::default() && (prompt.is_none() || answer.is_none());
    ensure!(
        !is_guess || is_header(object),
        "its first row ({names}) looks like an example and not a header: add a first line such as `question,answer`, or name the columns with --prompt-field and --answer-field"
    );
    match pair {
        Some(pair) if plain(&pair[0]) != plain(&pair[1]) => Ok(Shape::Pair(pair)),
        _ => bail!(
            "it is not clear which fields are a prompt and its answer: choose among {names} with --prompt-field and --answer-field"
        ),
    }
}

/// Refuses a row of which `shape` would drop something that changes its meaning. `rest` is what `shape` has left.
pub fn check_rest(shape: &Shape, given: &Fields, text_field: Option<&str>, rest: &Object) -> Result<()> {
    let filled = || {
        rest.0.iter().filter(|(_, value)| {
            *value != Json::Null && value.as_text().is_none_or(|text| !text.trim().is_empty())
        })
    };
    let label = rest.get("label").cloned().and_then(Json::into_text).map(|label| plain(&label));
    let is_completion = shape.answer_field().is_some_and(|name| plain(name) == "completion");
    let is_rejected = label.is_some_and(|label| label == "false" || (label == "0" && is_completion));
    ensure!(
        !is_rejected
            || !shape.answer_field().is_some_and(|name| is_among("completion response output answer", name)),
        "it is preference data, and its `label` rejects this answer"
    );
    match shape {
        Shape::Text(_) if text_field.is_none() => {
            if let Some((name, _)) = filled().find(|(name, _)| is_among(ANSWERS, name)) {
                bail!("its {} would be dropped: choose with --answer-field or --text-field", quoted(name));
            }
        }
        Shape::Pair(_) | Shape::Alpaca(_) if given.prompt_field.is_none() => {
            let has_letters = ["a", "b", "c"].iter().all(|letter| rest.is_set(letter));
            let is_material =
                |name: &&String| is_among(MATERIAL, name) || (has_letters && name.trim().len() == 1);
            let dropped: Vec<_> = filled().map(|(name, _)| name).filter(is_material).collect();
            let (prompt, names) =
                (shape.prompt_fields()[0], dropped.iter().map(|name| quoted(name)).collect::<Vec<_>>());
            let pattern: String =
                dropped.iter().map(|name| format!("{{{}}}\\n", name.escape_debug())).collect();
            ensure!(
                dropped.is_empty(),
                "the prompt would lack {}: give --prompt '{pattern}{{{prompt}}}', or --prompt-field {prompt} to leave that out",
                names.join(", ")
            );
        }
        _ => {}
    }
    Ok(())
}

/// The shape of rows that need have no answer: what is `given`, or else one that a run has `learnt`.
pub fn for_questions(given: &Fields, learnt: &[Shape], object: &Object) -> Result<Shape> {
    let (names, answer) =
        (object.names(), learnt.iter().find_map(Shape::answer_field).unwrap_or("answer").to_owned());
    let usual = || {
        let list =
            LISTS.into_iter().find(|name| object.is_set(name)).map(|name| Shape::Messages(name.into()));
        let alpaca = object.is_set("instruction").then(|| Shape::Alpaca("output".into()));
        let prompt = PROMPTS
            .split_whitespace()
            .find(|name| object.get(name).is_some())
            .or(object.keys().next().filter(|_| object.0.len() == 1));
        list.or(alpaca).or(prompt.map(|prompt| Shape::Pair([prompt.into(), answer.clone()])))
    };
    let candidates = match (&given.prompt, &given.prompt_field) {
        (Some(pattern), _) => vec![Shape::Pattern(pattern.clone(), answer)],
        (_, Some(field)) => vec![Shape::Pair([field.clone(), answer])],
        _ if learnt.is_empty() => Vec::from_iter(usual()),
        _ => learnt.into(),
    };
    let lacks =
        |shape: &Shape| shape.prompt_fields().into_iter().find(|name| object.get(name).is_none()).map(quoted);
    match (candidates.iter().find(|shape| lacks(shape).is_none()), candidates.first().and_then(lacks)) {
        (Some(shape), _) => Ok(shape.clone()),
        (None, Some(missing)) if *given != Fields::default() => {
            bail!("it has no field {missing}, only {names}")
        }
        (None, Some(missing)) => bail!(
            "the model learnt its prompts from {missing}: choose among {names} with --prompt-field or --prompt"
        ),
        (None, None) => bail!(
            "it is not clear which field is the prompt: choose among {names} with --prompt-field or --prompt"
        ),
    }
}
