//! A conversation's answers as a run of version 2 found them: in one rendering of the whole, whatever a server would show.

use anyhow::{Context, Result, ensure};
use minijinja::Value;

use super::conversation::Conversation;
use super::jinja::Prepared;
use super::marked::{MARK, Marked, Marker, UNCLEAR};

impl Marker<'_> {
    pub(super) fn mark_whole(
        &self,
        conversation: &Conversation,
        most_tokens: usize,
    ) -> Result<Option<Marked>> {
        let prepared = self.prepare(conversation);
        let whole = self.template.render(&prepared, &prepared.turns, false)?;
        let (placed, mut marked) = (self.tokenizer.encode_placed(&whole, false)?, Marked::default());
        for (index, turn) in conversation.turns.iter().enumerate().filter(|(_, turn)| turn.has_loss) {
            let start = self.start_of(&prepared, index, &whole)?;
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
    fn start_of(&self, prepared: &Prepared, index: usize, whole: &str) -> Result<usize> {
        ensure!(index > 0, "nothing comes before its first answer");
        let (before, invited) =
            (&prepared.turns[..index], self.template.render(prepared, &prepared.turns[..index], true)?);
        let plain = self.template.render(prepared, before, false)?;
        // A template that knows no generation prompt may still put a heading before the answer.
        if invited != plain && whole.starts_with(&invited) {
            return Ok(invited.len());
        }
        // The template rewrites earlier turns, so a mark stands in for this one.
        let mut turns: Vec<Value> = prepared.turns.clone();
        turns.splice(index..=index, [self.marked_answer()]);
        let marked = self.template.render(prepared, &turns, false)?;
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
