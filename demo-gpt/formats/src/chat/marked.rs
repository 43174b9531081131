//! Each answer of a conversation, after the very prompt that a server would show the model for it.

use std::ops::Range;

use anyhow::{Context, Result, ensure};
use minijinja::Value;

use super::conversation::{ASSISTANT, Conversation, Turn};
use super::jinja::{Prepared, Template};
use crate::rows::Json;
use crate::tokenizer::{Specials, Tokenizer};

/// Stands in for a turn's text, to see where a template puts it.
pub(super) const MARK: &str = "\u{FDD1}";
pub(super) const UNCLEAR: &str = "an answer's tokens cannot be told apart under this template";
pub const THINK: [&str; 2] = ["<think>", "</think>"];

#[derive(Debug, Default, PartialEq)]
pub struct Marked {
    pub tokens: Vec<u32>,
    /// The tokens that have a loss, in order. The last ends with `tokens`, and none has the first token.
    pub answers: Vec<Range<usize>>,
}

pub(super) struct Marker<'a> {
    pub template: &'a Template,
    pub tokenizer: &'a Tokenizer,
    pub specials: &'a Specials,
    pub stops: &'a [u32],
    pub is_lenient: bool,
}

/// The start of `answer`, if that is reasoning with nothing in it.
fn empty_reasoning(answer: &str) -> &str {
    let opened = answer.trim_start().strip_prefix(THINK[0]).unwrap_or(answer);
    opened
        .trim_start()
        .strip_prefix(THINK[1])
        .map_or("", |rest| &answer[..answer.len() - rest.trim_start_matches('\n').len()])
}

impl Marker<'_> {
    pub(super) fn prepare(&self, conversation: &Conversation) -> Prepared {
        Prepared::new(conversation, self.specials, self.is_lenient)
    }

    pub(super) fn marked_answer(&self) -> Value {
        self.prepare(&Conversation { turns: vec![Turn::new(ASSISTANT, MARK)], ..Conversation::default() })
            .turns
            .remove(0)
    }

    /// An answer whose prompt goes on from the one before joins its sequence. The model has to learn to write an empty
    /// block of reasoning, but that is too easy to count in a held-out score.
    pub(super) fn mark_as_served(
        &self,
        conversation: &Conversation,
        most_tokens: usize,
        is_held_out: bool,
    ) -> Result<Option<Vec<Marked>>> {
        let (prepared, mut all) = (self.prepare(conversation), Vec::<Marked>::new());
        for (index, turn) in
            conversation.turns.iter().enumerate().filter(|(_, turn)| turn.has_loss || turn.called().is_some())
        {
            ensure!(index > 0, "nothing comes before its first answer");
            let prompt = self.template.render(&prepared, &prepared.turns[..index], true)?;
            let answer = self.answer(&prepared, index, turn, &prompt)?;
            ensure!(
                turn.called().is_none_or(|name| answer.contains(name)),
                "the chat template does not show tool calls: give one that does with --template FILE"
            );
            if !turn.has_loss {
                continue;
            }
            let mut tokens = self.tokenizer.encode(&prompt)?;
            let (start, joined) = (tokens.len(), self.tokenizer.encode(&format!("{prompt}{answer}"))?);
            // A server tokenizes the prompt alone, so no token may reach across its end.
            let own = joined
                .strip_prefix(&tokens[..])
                .map_or_else(|| self.tokenizer.encode(&answer), |rest| Ok(rest.into()))?;
            let len = 1 + own
                .iter()
                .position(|id| self.stops.contains(id))
                .context("no stop token ends an answer")?;
            tokens.extend(&own[..len]);
            if tokens.len() > most_tokens {
                return Ok(None);
            }
            let unscored = if is_held_out {
                self.tokenizer.encode(empty_reasoning(&answer))?.len().min(len - 1)
            } else {
                0
            };
            let mut answers =
                all.pop_if(|last| tokens[..start].starts_with(&last.tokens)).unwrap_or_default().answers;
            answers.push(start + unscored..tokens.len());
            all.push(Marked { tokens, answers });
        }
        Ok(Some(all))
    }

    /// What the model has to write after `prompt`, up to its stop token and perhaps beyond.
    fn answer(&self, prepared: &Prepared, index: usize, turn: &Turn, prompt: &str) -> Result<String> {
        let whole = self.template.render(prepared, &prepared.turns[..=index], false)?;
        let shown = whole.strip_prefix(prompt).map_or_else(|| self.last_turn(prepared, index, &whole), Ok)?;
        let content = self.specials.escape(&turn.content);
        // A template may drop the text beside a call, or the reasoning, which comes first.
        let visible = content.rsplit(THINK[1]).next().unwrap_or_default().trim();
        let Some((_, ending)) = shown.split_once(visible) else {
            return turn.called().map(|_| shown.into()).context(UNCLEAR);
        };
        let is_opened = prompt.trim_end().ends_with(THINK[0]);
        Ok(match (shown.contains(THINK[1]), content.contains(THINK[1])) {
            (false, true) if is_opened => {
                format!("{}{ending}", content.trim().trim_start_matches(THINK[0]).trim_start())
            }
            (false, true) => format!("{}{ending}", content.trim()),
            (false, false) if is_opened => {
                let reasoning = ["reasoning_content", "reasoning", "thinking"]
                    .iter()
                    .find_map(|key| turn.others.get(key).and_then(Json::as_text));
                let reasoning =
                    reasoning.map_or(String::new(), |text| self.specials.escape(text.trim()) + "\n");
                format!("{reasoning}{}\n\n{shown}", THINK[1])
            }
            _ => shown.into(),
        })
    }

    /// The end of `whole` that belongs to its last turn, for a template that rewrites a prompt once it is answered.
    fn last_turn<'a>(&self, prepared: &Prepared, index: usize, whole: &'a str) -> Result<&'a str> {
        let render = |turns: &[Value], invites| self.template.render(prepared, turns, invites);
        let marked = render(&[&prepared.turns[..index], &[self.marked_answer()]].concat(), false)?;
        let head = marked.split_once(MARK).filter(|(_, rest)| !rest.contains(MARK)).context(UNCLEAR)?.0;
        // What stands between a generation prompt and its answer, such as a space, is the model's to write.
        let probe = self.prepare(&Conversation::of(None, &[MARK, MARK])).turns;
        let (asked, answered) = (render(&probe[..1], true)?, render(&probe, false)?);
        let between = asked.split(MARK).nth(1).zip(answered.split(MARK).nth(1));
        let own =
            between.and_then(|(invitation, heading)| heading.strip_prefix(invitation)).unwrap_or_default();
        whole.strip_prefix(head.strip_suffix(own).unwrap_or(head)).context(UNCLEAR)
    }
}
