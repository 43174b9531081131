//! Chat templates of our own, with which other programs show a model what it was trained on.

use anyhow::Result;

use crate::tokenizer::Tokenizer;

fn literal(text: &str) -> String {
    serde_json::Value::from(text).to_string()
}

/// The paper's `Problem: …\nSolution: …`. Unless the model has learnt `rounds`, each question stands alone.
pub fn problem_template(tokenizer: &Tokenizer, rounds: bool) -> Result<String> {
    let (start, end) = (tokenizer.start_tokens(), tokenizer.end_token());
    let [start_text, end_text] = [tokenizer.decode(start)?, tokenizer.decode(&[end])?];
    // Training tokenizes each problem apart, and SentencePiece may put a space before a text but not after a special token.
    let apart = [vec![end], tokenizer.encode("Problem")?].concat();
    let space = if tokenizer.encode(&format!("{end_text}Problem"))? == apart { "" } else { " " };
    let [start, end] =
        [start_text, end_text].map(|text| literal(&if text.is_empty() { text } else { text + space }));
    let first = if rounds {
        ""
    } else {
        "{% for message in messages %}{% if message.role == 'user' %}{% set shown.first = loop.index0 %}{% endif %}{% endfor %}"
    };
    Ok(format!(
        "{{% set shown = namespace(first=0) %}}{first}{{{{ {start} }}}}{{% for message in messages %}}\
         {{% if message.role == 'system' %}}{{{{ message.content + '\\n' }}}}{{% elif loop.index0 >= shown.first %}}\
         {{% if message.role == 'assistant' %}}{{{{ message.content + {end} }}}}\
         {{% else %}}{{{{ 'Problem: ' + message.content + '\\nSolution: ' }}}}{{% endif %}}{{% endif %}}{{% endfor %}}"
    ))
}

/// `template`, with `system` for a conversation that brings none.
pub fn with_system(template: &str, system: &str) -> String {
    let turn = format!("{{'role': 'system', 'content': {}}}", literal(system));
    let start = format!(
        "{{% if messages[0].role != 'system' %}}{{% set messages = [{turn}] + messages %}}{{% endif %}}\n"
    );
    format!("{start}{}", template.strip_prefix(&start).unwrap_or(template))
}
