//! A chat template as a table: the text between any two parts of a conversation, and what becomes of each part.
//!
//! A template for which two probes disagree on an entry has no such table, and gets no Modelfile.

use std::collections::BTreeMap;

use anyhow::{Context, Result, bail, ensure};

use super::probe::{self, Kind, Request, STEM, SYSTEM_MARK, Zone};
use crate::chat::format::Format;
use crate::chat::marked::THINK;

/// Within a gap, beside [`SYSTEM_MARK`]: the list of tools, and the id of the latest call or result.
pub const TOOLS_MARK: &str = "KqToolsZ";
pub const ID_MARK: &str = "KqIdZ";

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Key {
    pub kind: Kind,
    /// The last part that was shown.
    pub before: Kind,
    pub zone: Zone,
    pub request: Request,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Trim {
    Nothing,
    LineEnds,
    WhiteSpace,
}

/// What a template does to a part's text.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Filter {
    Trims([Trim; 2]),
    /// As within a JSON string.
    Escapes,
}

#[derive(Default)]
pub struct Table {
    /// The text before a part, or `None` if the part is not shown.
    pub gaps: BTreeMap<Key, Option<String>>,
    pub filters: BTreeMap<Kind, Filter>,
    /// If an earlier answer loses its `<think>` block: how the rest is then trimmed at its start.
    pub drops_reasoning: Option<Trim>,
    /// The text between two tools, and whether their JSON is indented by four.
    pub tools: Option<(String, bool)>,
}

const TRIMS: [Trim; 3] = [Trim::Nothing, Trim::LineEnds, Trim::WhiteSpace];

impl Trim {
    fn removes(self, character: char) -> bool {
        self == Self::WhiteSpace && character.is_whitespace() || self == Self::LineEnds && character == '\n'
    }
}

impl Filter {
    fn apply(self, text: &str) -> String {
        match self {
            Self::Trims([start, end]) => text
                .trim_start_matches(|own| start.removes(own))
                .trim_end_matches(|own| end.removes(own))
                .into(),
            Self::Escapes => {
                let quoted = serde_json::Value::from(text).to_string();
                quoted[1..quoted.len() - 1].into()
            }
        }
    }
}

/// As Python's `json.dumps` with `indent=4`. The probes' texts hold no punctuation.
fn indented(json: &str) -> String {
    let (mut text, mut depth) = (String::new(), 0);
    for character in json.replace(", ", ",").chars() {
        depth = depth + usize::from("{[".contains(character)) - usize::from("}]".contains(character));
        let new_line = format!("\n{}", "    ".repeat(depth));
        text += &match character {
            '{' | '[' | ',' => format!("{character}{new_line}"),
            '}' | ']' => format!("{new_line}{character}"),
            _ => character.into(),
        };
    }
    text
}

impl Table {
    /// `start` is left out of every prompt.
    pub fn learn(format: &Format, start: &str, tries_tools: bool) -> Result<Self> {
        let render = |script: &str, request, fill: &dyn Fn(Kind, String) -> String| {
            let (conversation, items) = probe::conversation(script, request, fill);
            format
                .render(&conversation, true)
                .map(|text| (text.strip_prefix(start).unwrap_or(&text).to_owned(), items))
        };
        let (mut own, plain) =
            (Self::default(), Request { has_system: false, has_tools: false, forbids_thinking: false });
        let (history, _) = render("UAU", plain, &|_, mark| mark)?;
        let reasoned = |kind, mark| {
            if kind == Kind::Answer { format!("{}\nWhy\n{}\n\n {mark}", THINK[0], THINK[1]) } else { mark }
        };
        let (shown, items) = render("UAU", plain, &reasoned)?;
        if history.contains(&items[1].mark) && !shown.contains("Why") {
            let rest = |trim| Filter::Trims([trim, Trim::Nothing]).apply(&format!("\n\n {}", items[1].mark));
            let found = TRIMS.into_iter().find(|&trim| shown == history.replace(&items[1].mark, &rest(trim)));
            own.drops_reasoning = Some(found.context("it rewrites an answer's reasoning")?);
        }
        let with_tools = render("U", Request { has_tools: true, ..plain }, &|_, mark| mark)
            .map_or(String::new(), |(text, _)| text);
        let listing = (tries_tools && with_tools.contains("KqTool"))
            .then(|| own.learn_tools(&with_tools))
            .transpose()?;

        for choices in 0..8 {
            let request = Request {
                has_system: choices & 1 > 0,
                has_tools: choices & 2 > 0,
                forbids_thinking: choices & 4 > 0,
            };
            if (request.has_tools && listing.is_none())
                || (request.forbids_thinking && own.drops_reasoning.is_none())
            {
                continue;
            }
            for script in probe::scripts(listing.is_some()) {
                // A template refuses what its model cannot take, and the Modelfile then leaves that part out.
                let Ok((text, items)) = render(&script, request, &|_, mark| mark) else { continue };
                own.learn_gaps(
                    &listing.as_ref().map_or(text.clone(), |listing| text.replace(listing, TOOLS_MARK)),
                    &items,
                    request,
                )?;
                let marks = items
                    .iter()
                    .map(|item| (item.kind, item.mark.as_str()))
                    .chain([(Kind::System, SYSTEM_MARK)]);
                for (kind, mark) in marks.filter(|(kind, mark)| {
                    !matches!(kind, Kind::Name | Kind::Arguments | Kind::End) && text.contains(mark)
                }) {
                    if let std::collections::btree_map::Entry::Vacant(entry) = own.filters.entry(kind) {
                        let awkward = format!("\n \u{a0}{mark}\"\\x\t\n");
                        let (shown, _) = render(&script, request, &|_, own| {
                            if own == mark { awkward.clone() } else { own }
                        })?;
                        let mut filters = TRIMS
                            .iter()
                            .flat_map(|&start| TRIMS.map(|end| Filter::Trims([start, end])))
                            .chain([Filter::Escapes]);
                        let found =
                            filters.find(|filter| shown == text.replace(mark, &filter.apply(&awkward)));
                        entry.insert(found.context("it rewrites the text of a message")?);
                    }
                }
            }
        }
        ensure!(own.filters.contains_key(&Kind::User), "it does not show the user's turn");
        ensure!(listing.is_none() || own.call_opening().is_some(), "it does not show a call");
        Ok(own)
    }

    /// Returns how the two probing tools stand in `text`.
    fn learn_tools(&mut self, text: &str) -> Result<String> {
        for is_indented in [false, true] {
            let [first, second] = [1, 2]
                .map(|number| probe::tool(number).to_string())
                .map(|json| if is_indented { indented(&json) } else { json });
            if let Some((between, _)) = text.split_once(&first).and_then(|(_, rest)| rest.split_once(&second))
            {
                self.tools = Some((between.into(), is_indented));
                return Ok([&first, between, &second].concat());
            }
        }
        bail!("it does not list tools as JSON")
    }

    fn learn_gaps(&mut self, mut rest: &str, items: &[probe::Item], request: Request) -> Result<()> {
        let (mut before, mut id) = (Kind::Start, None);
        for item in items {
            let key = Key { kind: item.kind, before, zone: item.zone, request };
            let found = if item.kind == Kind::End { Some((rest, "")) } else { rest.split_once(&item.mark) };
            let gap = found.map(|(gap, _)| id.map_or(gap.into(), |id| gap.replace(id, ID_MARK)));
            let others = gap
                .iter()
                .flat_map(|gap| gap.split(SYSTEM_MARK))
                .flat_map(|text| text.split(TOOLS_MARK))
                .flat_map(|text| text.split(ID_MARK));
            ensure!(
                { others }.all(|text| !text.contains(STEM)),
                "it repeats or reorders the parts of a conversation"
            );
            ensure!(
                *self.gaps.entry(key).or_insert(gap.clone()) == gap,
                "what it puts between two turns depends on more than their roles"
            );
            if let Some((_, after)) = found {
                (rest, before, id) = (after, item.kind, item.id.as_deref());
            }
        }
        Ok(())
    }

    /// What the model writes before a call's JSON, by which Ollama tells a call from an answer.
    pub fn call_opening(&self) -> Option<&str> {
        let request = Request { has_system: false, has_tools: true, forbids_thinking: false };
        let gap =
            |kind| self.gaps.get(&Key { kind, before: Kind::User, zone: Zone::After, request })?.as_deref();
        let (call, invitation) = (gap(Kind::Name)?, gap(Kind::End)?);
        let own = call.strip_prefix(invitation).unwrap_or(call).rsplit(THINK[1]).next()?;
        Some(own.split('{').next()?.trim())
    }
}
