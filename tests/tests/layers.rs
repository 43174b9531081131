//! Imports run one way, in every crate.

use std::collections::{BTreeMap, BTreeSet};
use std::path::Path;

/// A module's or an item's path below its crate.
type Name = Vec<String>;

/// Each module's text, without comments and unit tests.
struct Crate(BTreeMap<Name, String>);

impl Crate {
    fn read(source: &Path) -> Self {
        let (mut modules, mut waiting) = (BTreeMap::new(), vec![source.to_path_buf()]);
        while let Some(path) = waiting.pop() {
            waiting.extend(path.read_dir().into_iter().flatten().map(|entry| entry.unwrap().path()));
            if path.extension().is_some_and(|extension| extension == "rs") {
                let (text, relative) = (
                    std::fs::read_to_string(&path).unwrap(),
                    path.strip_prefix(source).unwrap().with_extension(""),
                );
                let parts = relative.iter().map(|part| part.to_str().unwrap().to_string());
                let lines = text
                    .lines()
                    .take_while(|line| *line != "mod tests {")
                    .filter(|line| !line.trim_start().starts_with("//"));
                let name = parts.filter(|part| !["mod", "lib", "main"].contains(&part.as_str())).collect();
                modules.entry(name).or_insert_with(String::new).extend(lines.flat_map(|line| [line, "\n"]));
            }
        }
        Self(modules)
    }

    /// The module that defines what `path` names inside `module`, through any re-exports.
    fn home(&self, module: &Name, path: &[String]) -> Name {
        let Some((first, rest)) = path.split_first() else { return module.clone() };
        let child = [&module[..], &path[..1]].concat();
        match first.as_str() {
            "crate" => self.home(&Name::new(), rest),
            "super" => self.home(&module[..module.len().saturating_sub(1)].into(), rest),
            _ if self.0.contains_key(&child) => self.home(&child, rest),
            _ => {
                let imports = self.0[module].lines().collect::<Vec<_>>().join(" ");
                let mut imports = imports.split("use ").skip(1).flat_map(|rest| paths(rest).0);
                let is_own = |path: &Name| {
                    ["crate", "super"].contains(&path[0].as_str())
                        || self.0.contains_key(&[&module[..], &path[..1]].concat())
                };
                let source =
                    imports.find(|path| path.len() > 1 && path.last() == Some(first) && is_own(path));
                source.map_or(module.clone(), |path| self.home(module, &path))
            }
        }
    }

    /// A module's own children are left out, as it has to name them.
    fn imports(&self, module: &Name) -> BTreeSet<Name> {
        let text = &self.0[module];
        let starts = ["crate::", "super::"].into_iter().flat_map(|start| text.match_indices(start));
        let starts = starts.filter(|(at, _)| !text[..*at].ends_with([':', '$']));
        let homes = starts.flat_map(|(at, _)| paths(&text[at..]).0).map(|path| self.home(module, &path));
        homes.filter(|home| !home.starts_with(module)).collect()
    }

    fn circle(&self) -> Vec<Name> {
        let mut left: BTreeMap<_, _> =
            self.0.keys().map(|module| (module.clone(), self.imports(module))).collect();
        let is_outside = |left: &BTreeMap<Name, BTreeSet<Name>>, module: &Name| {
            left[module].iter().all(|other| !left.contains_key(other))
                || left.values().all(|imports| !imports.contains(module))
        };
        while let Some(module) = left.keys().find(|module| is_outside(&left, module)).cloned() {
            left.remove(&module);
        }
        left.into_keys().collect()
    }
}

/// The paths of the tree `a::{b, c::d}` at the start of `text`, and the text after it.
fn paths(text: &str) -> (Vec<Name>, &str) {
    let text = text.trim_start();
    if let Some(mut rest) = text.strip_prefix('{') {
        let mut all = Vec::new();
        while !rest.starts_with('}') {
            let (some, after) = paths(rest);
            all.extend(some);
            rest = after[after.find([',', '}']).unwrap()..].trim_start_matches(',').trim_start();
        }
        return (all, &rest[1..]);
    }
    let (name, rest) = text
        .split_at(text.find(|letter: char| !letter.is_alphanumeric() && letter != '_').unwrap_or(text.len()));
    if rest.starts_with('!') {
        return (Vec::new(), rest);
    }
    let (tails, rest) = rest.strip_prefix("::").map_or((vec![Name::new()], rest), paths);
    (tails.into_iter().map(|tail| [vec![name.into()], tail].concat()).collect(), rest)
}

fn crates() -> Vec<(String, Crate)> {
    let root = Path::new(env!("CARGO_MANIFEST_DIR")).join("..");
    let manifest = std::fs::read_to_string(root.join("Cargo.toml")).unwrap();
    let members =
        manifest.lines().find(|line| line.starts_with("members")).unwrap().split('"').skip(1).step_by(2);
    members.map(|member| (member.into(), Crate::read(&root.join(member).join("src")))).collect()
}

#[test]
fn no_files_import_each_other_in_a_circle() {
    let circles: Vec<_> = crates()
        .into_iter()
        .map(|(name, source)| (name, source.circle()))
        .filter(|(_, circle)| !circle.is_empty())
        .collect();
    assert_eq!(circles, []);

    let files = [
        ("", "pub use a::A;"),
        ("a", "use crate::b::{self, B};"),
        ("b", "use super::A;"),
        ("c", "use crate::A;"),
    ];
    let sample = Crate(
        files.map(|(name, text)| (name.split_terminator('/').map(Into::into).collect(), text.into())).into(),
    );
    assert_eq!(sample.circle(), [["a"], ["b"]]);
}

/// These crates list their modules in layers in `lib.rs`, with a blank line between two.
#[test]
fn a_module_uses_only_the_layers_above_it() {
    let layered = ["optim-core", "optim-wgpu", "demo-gpt", "demo-gpt/engine", "demo-gpt/formats"];
    let mut faults = Vec::new();
    for (name, source) in crates().iter().filter(|(name, _)| layered.contains(&name.as_str())) {
        let layers: Vec<_> = source.0[&Name::new()].split("\n\n").collect();
        let layer_of = |module: &Name| {
            layers.iter().position(|layer| layer.contains(&format!("mod {};", module[0]))).unwrap()
        };
        for module in source.0.keys().filter(|module| !module.is_empty()) {
            let others = source
                .imports(module)
                .into_iter()
                .filter(|other| other.first().is_some_and(|top| *top != module[0]));
            faults.extend(
                others
                    .filter(|other| layer_of(other) >= layer_of(module))
                    .map(|other| format!("{name}: {module:?} uses {other:?}")),
            );
        }
        assert!(layers.len() > 3, "{name}");
    }
    assert_eq!(faults, [""; 0]);
}
