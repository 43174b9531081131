//! From a conversation to its tokens, and to those among them that have a loss.

use std::ops::Range;

use anyhow::{Context, Result, bail, ensure};
use minijinja::Value;

use super::conversation::{ASSISTANT, Conversation, SYSTEM, Turn, USER};
use super::jinja::{Prepared, Template};
use crate::tokenizer::{Specials, Tokenizer};

/// The paper's template, for other programs.
pub const PROBLEM_TEMPLATE: &str = "{% for message in messages %}{% if message.role == 'user' %}\
    {{ 'Problem: ' + message.content + '\\nSolution: ' }}{% elif message.role == 'assistant' %}\
    {{ message.content + eos_token }}{% else %}{{ message.content + '\\n' }}{% endif %}{% endfor %}";
const MARK: &str = "\u{FDD1}";
const UNCLEAR: &str = "an answer's tokens cannot be told apart under this template";

pub struct Format {
    pub specials: Specials,
    /// Without one, it is the paper's: `Problem: …\nSolution: …`.
    template: Option<Template>,
    /// The tokens that end an answer, the usual one first.
    pub stops: Vec<u32>,
}

#[derive(Debug, Default, PartialEq)]
pub struct Marked {
    pub tokens: Vec<u32>,
    /// The tokens that have a loss, in order. The last ends with `tokens`, and none has the first token.
    pub answers: Vec<Range<usize>>,
    /// The turns with a call that the template leaves out, and which so have no loss.
    pub unseen_calls: usize,
}

impl Format {
    pub fn problem(tokenizer: &Tokenizer, specials: Specials) -> Self {
        Self { specials, template: None, stops: tokenizer.stops() }
    }

    /// Refuses a template under which a plain conversation's answers cannot be found.
    pub fn chat(tokenizer: &Tokenizer, specials: Specials, template: Template) -> Result<Self> {
        let mut own = Self { specials, template: Some(template), stops: Vec::new() };
        let text = own.render(&Conversation::of(None, &["Hello", MARK]), false)?;
        let after =
            text.find(MARK).with_context(|| format!("{UNCLEAR}: it does not show the assistant's turn"))?;
        let (stops, placed) = (tokenizer.stops(), tokenizer.encode_placed(&text, false)?);
        let end = placed
            .iter()
            .find(|(id, place)| place.start > after && (own.specials.has(*id) || stops.contains(id)));
        let (end, _) =
            end.with_context(|| format!("{UNCLEAR}: no special token ends the assistant's turn"))?;
        own.stops = [*end].into_iter().chain(stops.into_iter().filter(|stop| stop != end)).collect();

        let probe = own
            .mark(&Conversation::of(None, &["Kq", "Zx", "Kq", "Zx"]), tokenizer, usize::MAX)
            .context(UNCLEAR)?
            .unwrap_or_default();
        for answer in probe.answers {
            let text = tokenizer.decode(&probe.tokens[answer])?;
            ensure!(
                text.contains("Zx") && !text.contains("Kq"),
                "{UNCLEAR}: an answer runs on into the next turn"
            );
        }
        Ok(own)
    }

    pub fn is_chat(&self) -> bool {
        self.template.is_some()
    }

    /// With `invites`, the text goes on to where the assistant's next turn starts.
    pub fn render(&self, conversation: &Conversation, invites: bool) -> Result<String> {
        let prepared = Prepared::new(&conversation.turns, &conversation.tools, &self.specials);
        self.template.as_ref().context("there is no chat template")?.render(
            &prepared,
            &prepared.turns,
            invites,
        )
    }

    /// The tokens that the assistant's next turn follows.
    pub fn prompt(&self, conversation: &Conversation, tokenizer: &Tokenizer) -> Result<Vec<u32>> {
        if self.is_chat() {
            tokenizer.encode(&self.render(conversation, true)?)
        } else {
            Ok(self.as_problems(conversation, tokenizer)?.tokens)
        }
    }

    /// `None` if it has more than `most_tokens`.
    pub fn mark(
        &self,
        conversation: &Conversation,
        tokenizer: &Tokenizer,
        most_tokens: usize,
    ) -> Result<Option<Marked>> {
        let mut marked = match &self.template {
            None => self.as_problems(conversation, tokenizer)?,
            Some(template) => match self.as_chat(template, conversation, tokenizer, most_tokens)? {
                Some(marked) => marked,
                None => return Ok(None),
            },
        };
        let Some(last) = marked.answers.last() else {
            bail!(
                "{}",
                if marked.unseen_calls > 0 {
                    "the template does not show tool calls, and it has no other answer"
                } else {
                    "it has no answer"
                }
            );
        };
        ensure!(marked.answers[0].start > 0, "nothing comes before its first answer");
        marked.tokens.truncate(last.end);
        Ok(Some(marked).filter(|marked| marked.tokens.len() <= most_tokens))
    }

    fn as_problems(&self, conversation: &Conversation, tokenizer: &Tokenizer) -> Result<Marked> {
        let (mut marked, mut waiting) =
            (Marked { tokens: tokenizer.start_tokens().into(), ..Marked::default() }, String::new());
        for turn in &conversation.turns {
            ensure!(conversation.tools.is_empty() && turn.called().is_none(), "tools need a chat template");
            let content = self.specials.escape(&turn.content);
            match turn.role {
                SYSTEM => waiting += &format!("{content}\n"),
                USER => waiting += &format!("Problem: {content}\nSolution: "),
                ASSISTANT => {
                    marked.tokens.extend(tokenizer.encode(&std::mem::take(&mut waiting))?);
                    let start = marked.tokens.len();
                    marked
                        .tokens
                        .extend(tokenizer.encode(&content)?.into_iter().chain([tokenizer.end_token()]));
                    marked.answers.extend(turn.has_loss.then_some(start..marked.tokens.len()));
                }
                role => bail!("a `{role}` turn needs a chat template"),
            }
        }
        marked.tokens.extend(tokenizer.encode(&waiting)?);
        Ok(marked)
    }

    fn as_chat(
        &self,
        template: &Template,
        conversation: &Conversation,
        tokenizer: &Tokenizer,
        most_tokens: usize,
    ) -> Result<Option<Marked>> {
        let prepared = Prepared::new(&conversation.turns, &conversation.tools, &self.specials);
        let whole = template.render(&prepared, &prepared.turns, false)?;
        let (placed, mut marked) = (tokenizer.encode_placed(&whole, false)?, Marked::default());
        for (index, turn) in conversation.turns.iter().enumerate().filter(|(_, turn)| turn.has_loss) {
            let start = self.start_of(template, &prepared, index, &whole)?;
            let first = placed.partition_point(|(_, place)| place.end <= start);
            let len = placed[first..]
                .iter()
                .position(|(id, _)| self.stops.contains(id))
                .context("no stop token ends an answer")?;
            if first + len >= most_tokens {
                return Ok(None);
            }
            let (shown, content) = (
                &whole[start.min(placed[first + len].1.end)..placed[first + len].1.end],
                self.specials.escape(&turn.content),
            );
            if turn.called().is_some_and(|name| !shown.contains(name)) {
                marked.unseen_calls += 1;
                continue;
            }
            // A template may drop an earlier turn's reasoning, which comes first, or the text beside a call.
            let ending = content.trim_end().rsplit(['\n', '>']).next().unwrap_or_default().trim();
            let is_apart = marked.answers.last().is_none_or(|before| before.end <= first);
            ensure!(is_apart && (shown.contains(ending) || turn.called().is_some()), UNCLEAR);
            marked.answers.push(first..first + len + 1);
        }
        marked.tokens = placed.into_iter().map(|(id, _)| id).collect();
        Ok(Some(marked))
    }

    /// Where the generation prompt of turn `index` ends in the `whole` conversation.
    fn start_of(&self, template: &Template, prepared: &Prepared, index: usize, whole: &str) -> Result<usize> {
        ensure!(index > 0, "nothing comes before its first answer");
        let (before, invited) =
            (&prepared.turns[..index], template.render(prepared, &prepared.turns[..index], true)?);
        let plain = template.render(prepared, before, false)?;
        // A template that knows no generation prompt may still put a heading before the answer.
        if invited != plain && whole.starts_with(&invited) {
            return Ok(invited.len());
        }
        // The template rewrites earlier turns, so a mark stands in for this one.
        let mut turns: Vec<Value> = prepared.turns.clone();
        turns.splice(index..=index, Prepared::new(&[Turn::new(ASSISTANT, MARK)], &[], &self.specials).turns);
        let marked = template.render(prepared, &turns, false)?;
        let head = marked.split_once(MARK).filter(|(_, rest)| !rest.contains(MARK)).context(UNCLEAR)?.0;
        let invitation = invited.strip_prefix(&plain).filter(|text| !text.is_empty());
        let own = invitation.and_then(|text| Some(head.rfind(text)? + text.len()));
        // One that is far back is an earlier turn's.
        let start = own.filter(|&end| {
            !head[end..].contains(&*before[index - 1].get_attr("content").unwrap_or_default().to_string())
        });
        let start = start.unwrap_or(head.len());
        ensure!(whole.starts_with(&head[..start]), UNCLEAR);
        Ok(start)
    }
}
