//! Ollama's `Modelfile`, whose templates are Go's and not Jinja.

use anyhow::{Context, Result};

use super::{Conversation, Format};
use crate::tokenizer::Tokenizer;

const MARK: &str = "\u{FDD1}";

/// As a constant, in which nothing is an action or ends the Modelfile's own quotes.
fn literal(text: &str) -> String {
    format!("{{{{ \"{}\" }}}}", text.split('"').map(quoted_inside).collect::<Vec<_>>().join("\\u0022"))
}

fn quoted_inside(text: &str) -> String {
    let quoted = serde_json::Value::from(text).to_string();
    quoted[1..quoted.len() - 1].into()
}

/// All after the `FROM` line. The template is made of what `format` puts between the turns of a plain
/// conversation. Ollama adds `start` itself.
pub fn modelfile(format: &Format, tokenizer: &Tokenizer, start: &str) -> Result<String> {
    let pieces = |system| {
        let text = format.render(&Conversation::of(system, &[MARK; 3]), true)?;
        anyhow::Ok(text.strip_prefix(start).unwrap_or(&text).split(MARK).map(literal).collect::<Vec<_>>())
    };
    let [opening, to_answer, to_question, invitation] =
        pieces(None)?.try_into().ok().context("the template repeats or drops a turn")?;
    let opening = match pieces(Some(MARK)).as_deref() {
        Ok([before, after, _, _, _]) => format!(
            "{{{{ if .System }}}}{before}{{{{ .System }}}}{after}{{{{ else }}}}{opening}{{{{ end }}}}"
        ),
        _ => opening,
    };
    let turns = format!(
        "{{{{ range $place, $_ := .Messages }}}}{{{{ $isLast := eq (len (slice $.Messages $place)) 1 }}}}\
        {{{{ if eq .Role \"user\" }}}}{{{{ .Content }}}}{{{{ if $isLast }}}}{invitation}{{{{ else }}}}{to_answer}{{{{ end }}}}\
        {{{{ else if eq .Role \"assistant\" }}}}{{{{ .Content }}}}{{{{ if not $isLast }}}}{to_question}{{{{ end }}}}{{{{ end }}}}{{{{ end }}}}"
    );
    let mut text = format!("TEMPLATE \"\"\"{opening}{turns}\"\"\"\n");
    for stop in format.stops.iter().map(|&id| tokenizer.decode(&[id])) {
        text.extend(
            Some(stop?)
                .filter(|stop| !stop.contains(['"', '\n']))
                .map(|stop| format!("PARAMETER stop \"{stop}\"\n")),
        );
    }
    Ok(text)
}
