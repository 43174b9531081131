//! Each crate's `lib.rs` lists its modules in layers, with a blank line between two.

use std::path::Path;

fn text_below(path: &Path) -> String {
    match path.read_dir() {
        Ok(entries) => entries.map(|entry| text_below(&entry.unwrap().path())).collect(),
        Err(_) => std::fs::read_to_string(path).unwrap_or_default(),
    }
}

#[test]
fn a_module_uses_only_the_layers_above_it() {
    for source in
        ["src", "engine/src", "formats/src"].map(|folder| Path::new(env!("CARGO_MANIFEST_DIR")).join(folder))
    {
        let (root, mut above) = (text_below(&source.join("lib.rs")), Vec::new());
        for layer in root.split("\n\n") {
            let modules: Vec<_> =
                layer.lines().filter_map(|line| line.strip_suffix(';')?.rsplit(' ').next()).collect();
            for module in &modules {
                let text =
                    text_below(&source.join(module)) + &text_below(&source.join(format!("{module}.rs")));
                for rest in text.split("crate::").skip(1) {
                    let names = rest.strip_prefix('{').and_then(|list| list.split('}').next());
                    for used in names.unwrap_or(rest.split([':', ';']).next().unwrap()).split(", ") {
                        assert!(used == *module || above.contains(&used), "{module} uses {used}");
                    }
                }
            }
            above.extend(modules);
        }
        assert!(above.len() > 5);
    }
}
