//! A [`Table`] as a Go template. Ollama's have no functions for text, so trimming and spacing are loops over bytes.

use std::collections::{BTreeMap, BTreeSet};

use super::probe::{Kind, SYSTEM_MARK, Zone};
use super::table::{Filter, ID_MARK, Key, TOOLS_MARK, Table, Trim};
use crate::chat::marked::THINK;

/// A string constant in plain ASCII, in which nothing ends the Modelfile's own quotes.
fn constant(text: &str) -> String {
    let escape = |character: char| match character {
        '\n' => "\\n".into(),
        ' '..='~' if !matches!(character, '"' | '\\') => character.into(),
        _ if character.len_utf16() == 1 => format!("\\u{:04x}", character as u32),
        _ => format!("\\U{:08x}", character as u32),
    };
    format!("\"{}\"", text.chars().map(escape).collect::<String>())
}

/// Each action on a line of its own, with the white space between them left out of the prompt.
fn actions(lines: &str) -> String {
    lines
        .lines()
        .map(str::trim)
        .filter(|line| !line.is_empty())
        .map(|line| format!("{{{{- {line} -}}}}\n"))
        .collect()
}

/// Shortens `$text` at one end, a character at a time.
fn trim(trim: Trim, at_start: bool) -> String {
    let mut by_width = BTreeMap::<usize, String>::new();
    let removed = (char::MIN..='\u{3000}')
        .filter(|own| if trim == Trim::LineEnds { *own == '\n' } else { own.is_whitespace() });
    removed.for_each(|own| {
        *by_width.entry(own.len_utf8()).or_default() += &format!(" {}", constant(&own.to_string()))
    });
    let branch = |(width, characters): (&usize, &String)| {
        let place = if at_start { width.to_string() } else { format!("(len (slice $text {width}))") };
        let [front, back] = [format!("slice $text 0 {place}"), format!("slice $text {place}")];
        let [edge, rest] = if at_start { [front, back] } else { [back, front] };
        format!("if and (ge (len $text) {width}) (eq ({edge}){characters})\n$text = {rest}\ncontinue\nend\n")
    };
    if trim == Trim::Nothing {
        String::new()
    } else {
        format!("range len $text\n{}break\nend\n", by_width.iter().map(branch).collect::<String>())
    }
}

fn filter_name(filter: Filter) -> String {
    match filter {
        Filter::Trims([start, end]) => format!("\"trim {start:?} {end:?}\""),
        Filter::Escapes => "\"escape\"".into(),
    }
}

fn define_filter(filter: Filter) -> String {
    let body = match filter {
        Filter::Trims([start, end]) => format!("$text := .\n{}{}$text", trim(start, true), trim(end, false)),
        Filter::Escapes => {
            "$text := json .\ntemplate \"unescape\" (slice $text 1 (len (slice $text 1)))".into()
        }
    };
    format!("define {}\n{body}\nend\n", filter_name(filter))
}

/// Go's JSON escapes three characters that Python's does not.
const UNESCAPE: &str = r#"define "unescape"
    $skip := ""
    range $place := len $
        $rest := slice $ $place
        if $skip
            $skip = slice $skip 1
        else if ne (slice $rest 0 1) "\\"
            slice $rest 0 1
        else if and (ge (len $rest) 6) (eq (slice $rest 0 6) "\\u003c" "\\u003e" "\\u0026")
            or (and (eq (slice $rest 4 6) "3c") "<") (and (eq (slice $rest 4 6) "3e") ">") "&"
            $skip = "....."
        else
            slice $rest 0 2
            $skip = "."
        end
    end
end
"#;

/// Go's compact JSON, with the white space of Python's.
fn define_json(name: &str, is_indented: bool) -> String {
    let [open, comma, close] = if is_indented {
        [
            r#"$indent = print $indent "    "
            print "\n" $indent"#,
            r#"print "\n" $indent"#,
            r#"$indent = slice $indent 4
            print "\n" $indent"#,
        ]
    } else {
        ["", "\" \"", ""]
    };
    format!(
        r#"define "{name}"
        $indent := ""
        $string := -1
        $escaped := false
        range $place := len $
            $byte := slice (slice $ $place) 0 1
            if ge $string 0
                if and (eq $byte "\x22") (not $escaped)
                    template "unescape" (slice $ $string $place)
                    $byte
                    $string = -1
                end
                $escaped = and (eq $byte "\\") (not $escaped)
            else if eq $byte "\x22"
                $string = $place
            else if eq $byte "}}" "]"
                if not (eq (slice $ (len (slice $ 1 $place)) $place) "{{" "[")
                    {close}
                end
                $byte
            else
                $byte
                if and (eq $byte "{{" "[") (not (eq (slice (slice $ $place) 1 2) "}}" "]"))
                    {open}
                else if eq $byte ","
                    {comma}
                else if eq $byte ":"
                    " "
                end
            end
        end
        end
        "#
    )
}

impl Table {
    fn filtered(&self, kind: Kind, value: &str) -> String {
        self.filters
            .get(&kind)
            .map_or(value.into(), |&filter| format!("template {} {value}", filter_name(filter)))
    }

    fn gap(&self, text: &str) -> String {
        let tools = self.tools.as_ref().map_or(String::new(), |(between, is_indented)| {
            let shape = constant(r#"{"type":%s,"function":{"name":%s,"description":%s,"parameters":{"type":%s,"properties":%s%s}}}"#);
            format!(
                "range $number, $tool := $.Tools\nif $number\n{}\nend\n$own := $tool.Function\n$required := \"\"\n\
                 if $own.Parameters.Required\n$required = print {} (json $own.Parameters.Required)\nend\n\
                 template \"{}\" (printf {shape} (json $tool.Type) (json $own.Name) (json $own.Description) \
                 (json $own.Parameters.Type) (json $own.Parameters.Properties) $required)\nend",
                constant(between),
                constant(",\"required\":"),
                if *is_indented { "indented" } else { "spaced" },
            )
        });
        let holes = [
            (SYSTEM_MARK, self.filtered(Kind::System, "$.System")),
            (TOOLS_MARK, tools),
            (ID_MARK, "$id".into()),
        ];
        match holes.iter().find_map(|(mark, action)| Some((text.split_once(mark)?, action))) {
            Some(((before, after), action)) => format!("{}{action}\n{}", self.gap(before), self.gap(after)),
            None if text.is_empty() => String::new(),
            None => constant(text) + "\n",
        }
    }

    /// Looks up the gap before a part of this `kind`, and if there is one, shows both.
    fn part(&self, kind: Kind, shows: &str) -> String {
        let mut by_gap = BTreeMap::<&str, String>::new();
        for (Key { before, zone, request, .. }, gap) in self.gaps.iter().filter(|(key, _)| key.kind == kind) {
            let choices = [request.has_system, request.has_tools, request.forbids_thinking]
                .map(|choice| if choice { "y" } else { "n" });
            gap.iter().for_each(|gap| {
                *by_gap.entry(gap).or_default() += &format!(" \"{before:?} {zone:?} {}\"", choices.concat())
            });
        }
        let branch = |(gap, keys): (&&str, &String)| format!("else if eq $key{keys}\n{}", self.gap(gap));
        let branches: String = by_gap.iter().map(branch).collect();
        format!(
            "$key = print $before \" \" $zone \" \" $request\n$shown = true\nif false\n{branches}else\n$shown = false\nend\n\
             if $shown\n{shows}\n$before = \"{kind:?}\"\nend\n"
        )
    }
}

pub fn template(table: &Table) -> String {
    let mut definitions: String =
        table.filters.values().copied().collect::<BTreeSet<_>>().into_iter().map(define_filter).collect();
    let (text, choice) = (
        |kind, value| table.part(kind, &table.filtered(kind, value)),
        |test: &str| format!("(or (and {test} \"y\") \"n\")"),
    );
    // Ollama learns a model's tags from the text around these fields, in branches that need never run.
    let (mut declarations, mut request) =
        (String::new(), [choice(".System"), "\"n\"".into(), "\"n\"".into()]);
    let (mut assistant, mut results) = (String::from("$text := .Content\n"), String::new());
    if let Some(start) = table.drops_reasoning {
        let ([open, close], width) = (THINK, THINK[1].len());
        declarations += &format!(
            "{{{{- range .Messages }}}}{{{{ if false }}}}{open}{{{{ .Thinking }}}}{close}{{{{ end }}}}{{{{ end -}}}}\n"
        );
        request[2] = choice(".IsThinkSet (not .Think)");
        assistant += &format!(
            "range $place := len .Content\n$rest := slice $message.Content $place\n\
             if and (ge (len $rest) {width}) (eq (slice $rest 0 {width}) \"{close}\")\n$text = slice $rest {width}\n{}end\nend\n\
             if .Thinking\n{}end\n",
            trim(start, true),
            text(Kind::Reasoning, ".Thinking"),
        );
    }
    if let Some((opening, (_, is_indented))) = table.call_opening().zip(table.tools.as_ref()) {
        definitions += &[
            UNESCAPE,
            &define_json("spaced", false),
            &if *is_indented { define_json("indented", true) } else { String::new() },
        ]
        .concat();
        declarations +=
            &format!("{{{{- if false }}}}{{{{ if .ToolCalls }}}}{opening}{{\"{{{{ end }}}}{{{{ end -}}}}\n");
        request[1] = choice(".Tools");
        assistant += &format!(
            "if $message.ToolCalls\nif $text\n{}end\nrange $message.ToolCalls\n{}$id = .ID\n{}end\ncontinue\nend\n",
            text(Kind::Preface, "$text"),
            table.part(Kind::Name, ".Function.Name"),
            table.part(Kind::Arguments, "template \"spaced\" (json .Function.Arguments)"),
        );
        results =
            format!("else if eq .Role \"tool\"\n{}$id = .ToolCallID\n", text(Kind::ToolResult, ".Content"));
    }
    let [before, at, at_the_end, after] =
        [Zone::Before, Zone::At, Zone::AtTheEnd, Zone::After].map(|zone| format!("$zone = \"{zone:?}\""));
    let body = format!(
        "{definitions}$request := print {}\n$before := \"{:?}\"\n$zone := \"\"\n$key := \"\"\n$id := \"\"\n$shown := false\n$lastUser := 0\n\
         range $place, $message := .Messages\nif eq .Role \"user\"\n$lastUser = $place\nend\nend\n\
         range $place, $message := .Messages\n\
         if lt $place $lastUser\n{before}\nelse if gt $place $lastUser\n{after}\n\
         else if eq (len (slice $.Messages $place)) 1\n{at_the_end}\nelse\n{at}\nend\n\
         if eq .Role \"user\"\n{}{results}else if eq .Role \"assistant\"\n{assistant}{}end\nend\n{after}\n{}",
        request.join(" "),
        Kind::Start,
        text(Kind::User, ".Content"),
        text(Kind::Answer, "$text"),
        table.part(Kind::End, ""),
    );
    declarations + actions(&body).trim_end()
}
