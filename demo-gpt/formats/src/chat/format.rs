//! From a conversation to its tokens, and to those among them that have a loss.

use anyhow::{Context, Result, bail, ensure};

use super::conversation::{ASSISTANT, Conversation, SYSTEM, Turn, USER};
use super::jinja::{Prepared, Template};
use super::marked::{MARK, Marked, Marker, UNCLEAR};
use crate::text::{PIECE, pieces};
use crate::tokenizer::{Specials, Tokenizer};

pub struct Format {
    pub specials: Specials,
    /// Without one, it is the paper's: `Problem: …\nSolution: …`.
    template: Option<Template>,
    /// The tokens that end an answer, the usual one first.
    pub stops: Vec<u32>,
    /// For a conversation that has no system turn of its own.
    pub system: Option<String>,
    /// See [`TextOptions::is_lenient`](crate::options::TextOptions::is_lenient).
    is_lenient: bool,
}

impl Format {
    pub fn problem(tokenizer: &Tokenizer, specials: Specials) -> Self {
        Self { specials, template: None, stops: tokenizer.stops(), system: None, is_lenient: false }
    }

    /// Refuses a template under which a plain conversation's answers cannot be found.
    pub fn chat(
        tokenizer: &Tokenizer,
        specials: Specials,
        template: Template,
        is_lenient: bool,
    ) -> Result<Self> {
        let mut own =
            Self { specials, template: Some(template), stops: Vec::new(), system: None, is_lenient };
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
            .mark(&Conversation::of(None, &["Kq", "Zx", "Kq", "Zx"]), tokenizer, usize::MAX, false)
            .context(UNCLEAR)?;
        for Marked { tokens, answers } in probe.unwrap_or_default() {
            for answer in answers {
                let text = tokenizer.decode(&tokens[answer])?.to_lowercase();
                ensure!(
                    text.contains("zx") && !text.contains("kq"),
                    "{UNCLEAR}: an answer runs on into the next turn"
                );
            }
        }
        Ok(own)
    }

    pub fn is_chat(&self) -> bool {
        self.template.is_some()
    }

    /// With `invites`, the text goes on to where the assistant's next turn starts.
    pub fn render(&self, conversation: &Conversation, invites: bool) -> Result<String> {
        let prepared = Prepared::new(conversation, &self.specials, self.is_lenient);
        self.template.as_ref().context("there is no chat template")?.render(
            &prepared,
            &prepared.turns,
            invites,
        )
    }

    /// The tokens that the assistant's next turn follows. `None` if they are more than `most_tokens`.
    pub fn prompt(
        &self,
        conversation: &Conversation,
        tokenizer: &Tokenizer,
        most_tokens: usize,
    ) -> Result<Option<Vec<u32>>> {
        let Some(conversation) = self.completed(conversation, tokenizer, most_tokens)? else {
            return Ok(None);
        };
        let tokens = if self.is_chat() {
            tokenizer.encode(&self.render(&conversation, true)?)?
        } else {
            self.as_problems(&conversation, tokenizer)?.tokens
        };
        Ok(Some(tokens).filter(|tokens| tokens.len() <= most_tokens))
    }

    /// One sequence, or several if the template rewrites earlier turns. `None` if one has more than `most_tokens`.
    pub fn mark(
        &self,
        conversation: &Conversation,
        tokenizer: &Tokenizer,
        most_tokens: usize,
        is_held_out: bool,
    ) -> Result<Option<Vec<Marked>>> {
        let Some(conversation) = &self.completed(conversation, tokenizer, most_tokens)? else {
            return Ok(None);
        };
        let marker = |template| Marker {
            template,
            tokenizer,
            specials: &self.specials,
            stops: &self.stops,
            is_lenient: self.is_lenient,
        };
        let all = match self.template.as_ref().map(marker) {
            None => Some(vec![self.as_problems(conversation, tokenizer)?]),
            Some(marker) if self.is_lenient => {
                marker.mark_whole(conversation, most_tokens)?.map(|one| vec![one])
            }
            Some(marker) => marker.mark_as_served(conversation, most_tokens, is_held_out)?,
        };
        let Some(mut all) = all else { return Ok(None) };
        for Marked { tokens, answers } in &mut all {
            tokens.truncate(answers.last().context("it has no answer")?.end);
            ensure!(answers[0].start > 0, "nothing comes before its first answer");
        }
        Ok(Some(all).filter(|all| all.iter().all(|marked| marked.tokens.len() <= most_tokens)))
    }

    /// With the usual system turn. `None` if its texts alone are far too long, which is found a piece at a time, since a
    /// tokenizer takes hundreds of bytes for each of its input.
    fn completed(
        &self,
        conversation: &Conversation,
        tokenizer: &Tokenizer,
        most_tokens: usize,
    ) -> Result<Option<Conversation>> {
        let mut texts: Vec<_> = conversation.turns.iter().map(|turn| turn.content.clone()).collect();
        let others = conversation.turns.iter().flat_map(|turn| &turn.others.0).map(|(_, value)| value);
        texts.extend(others.chain(&conversation.tools).map(ToString::to_string));
        if texts.iter().map(String::len).sum::<usize>() > 4 * PIECE {
            let mut tokens = 0;
            for piece in texts.iter().flat_map(|text| pieces(text)) {
                tokens += tokenizer.encode(piece)?.len();
                // A template may drop earlier reasoning.
                if tokens / 4 > most_tokens {
                    return Ok(None);
                }
            }
        }
        let mut own = conversation.clone();
        let system = self.system.as_ref().filter(|_| own.turns.iter().all(|turn| turn.role != SYSTEM));
        own.turns.splice(..0, system.map(|text| Turn::new(SYSTEM, text)));
        Ok(Some(own))
    }

    fn as_problems(&self, conversation: &Conversation, tokenizer: &Tokenizer) -> Result<Marked> {
        let (mut marked, mut waiting) =
            (Marked { tokens: tokenizer.start_tokens().into(), ..Marked::default() }, String::new());
        for turn in &conversation.turns {
            ensure!(
                conversation.tools.is_empty() && turn.called().is_none(),
                "tools need a chat template: see --template"
            );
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
}
