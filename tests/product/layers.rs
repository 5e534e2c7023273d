//! The rules about which module may import which. `docs/architecture.md` gives the reasons.

use std::{
    collections::{BTreeMap, BTreeSet},
    fs,
    path::Path,
};

use syn::visit::{self, Visit};

/// From the top down.
const LAYERS: [&str; 9] = [
    "fuzzing", "cli", "http", "app", "services", "domain", "storage", "fhir", "system",
];
const HTTP_LAYERS: [&str; 5] = ["server", "console", "pages", "api", "support"];
/// No file directly in one of these folders may import itself by way of its neighbors.
const WITHOUT_CIRCLES: [&str; 7] = [
    "domain",
    "domain::directory",
    "domain::fhir_search",
    "domain::registry",
    "http::api::fhir",
    "services",
    "services::subscriptions",
];

/// A path from the crate's root, such as `["domain", "registry", "License"]`.
type ItemPath = Vec<String>;

/// Collects the paths into this crate that one file names.
struct PathCollector {
    module: ItemPath,
    children: BTreeSet<String>,
    paths: Vec<ItemPath>,
}

impl PathCollector {
    fn add(&mut self, segments: &[String]) {
        let mut path = self.module.clone();
        let mut rest = segments;
        match segments[0].as_str() {
            "crate" => {
                path.clear();
                rest = &segments[1..];
            }
            "self" => rest = &segments[1..],
            "super" => {
                while rest.first().is_some_and(|segment| segment == "super") {
                    path.pop();
                    rest = &rest[1..];
                }
            }
            first if self.children.contains(first) && segments.len() > 1 => {}
            _ => return,
        }
        path.extend_from_slice(rest);
        self.paths.push(path);
    }

    fn add_tree(&mut self, prefix: &[String], tree: &syn::UseTree) {
        let with = |name: &syn::Ident| [prefix, &[name.to_string()]].concat();
        match tree {
            syn::UseTree::Path(path) => self.add_tree(&with(&path.ident), &path.tree),
            syn::UseTree::Name(name) => self.add(&with(&name.ident)),
            syn::UseTree::Rename(rename) => self.add(&with(&rename.ident)),
            syn::UseTree::Glob(_) => self.add(prefix),
            syn::UseTree::Group(group) => group
                .items
                .iter()
                .for_each(|item| self.add_tree(prefix, item)),
        }
    }
}

impl Visit<'_> for PathCollector {
    fn visit_item_use(&mut self, item: &syn::ItemUse) {
        self.add_tree(&[], &item.tree);
    }

    fn visit_path(&mut self, path: &syn::Path) {
        let segments: Vec<_> = path
            .segments
            .iter()
            .map(|segment| segment.ident.to_string())
            .collect();
        self.add(&segments);
        visit::visit_path(self, path);
    }

    fn visit_item_mod(&mut self, module: &syn::ItemMod) {
        self.children.insert(module.ident.to_string());
        self.module.push(module.ident.to_string());
        visit::visit_item_mod(self, module);
        self.module.pop();
    }

    /// The `super` in `pub(super)` imports nothing.
    fn visit_visibility(&mut self, _: &syn::Visibility) {}
}

fn paths_in(module: &[String], source: &str) -> Vec<ItemPath> {
    let mut collector = PathCollector {
        module: module.into(),
        children: BTreeSet::new(),
        paths: Vec::new(),
    };
    collector.visit_file(&syn::parse_file(source).unwrap());
    collector.paths
}

/// Each module below the crate's root, with the paths that it names.
fn imports() -> BTreeMap<ItemPath, Vec<ItemPath>> {
    let root = Path::new(env!("CARGO_MANIFEST_DIR")).join("src");
    let mut imports = BTreeMap::new();
    for file in walkdir::WalkDir::new(&root).into_iter().map(Result::unwrap) {
        let relative = file.path().strip_prefix(&root).unwrap().with_extension("");
        let mut module: ItemPath = relative
            .iter()
            .map(|part| part.to_string_lossy().into())
            .collect();
        module.retain(|part| !["mod", "lib", "main"].contains(&part.as_str()));
        if file.file_type().is_file() && !module.is_empty() {
            let paths = paths_in(&module, &fs::read_to_string(file.path()).unwrap());
            imports.insert(module, paths);
        }
    }
    imports
}

/// The names directly below `folder` that both the importing module and the imported path lie in.
fn siblings<'a>(
    folder: &[&str],
    module: &'a [String],
    path: &'a [String],
) -> Option<(&'a str, &'a str)> {
    let child = |full: &'a [String]| {
        let is_inside =
            full.len() > folder.len() && full.iter().zip(folder).all(|(own, wanted)| own == wanted);
        is_inside.then(|| full[folder.len()].as_str())
    };
    child(module).zip(child(path))
}

/// Every import for which `is_wrong` holds of the two siblings in `folder`, as text for a failure's
/// message.
fn wrong_imports(folder: &[&str], is_wrong: impl Fn(&str, &str) -> bool) -> Vec<String> {
    let mut wrong = Vec::new();
    for (module, paths) in imports() {
        for path in paths {
            if siblings(folder, &module, &path).is_some_and(|(from, to)| is_wrong(from, to)) {
                wrong.push(format!("{} imports {}", module.join("::"), path.join("::")));
            }
        }
    }
    wrong
}

fn points_upward(order: &[&str], from: &str, to: &str) -> bool {
    let level = |name| {
        order
            .iter()
            .position(|own| *own == name)
            .unwrap_or_else(|| panic!("{name} is in no layer"))
    };
    level(to) < level(from)
}

#[test]
fn every_form_of_import_is_seen() {
    let module = ["domain".to_owned(), "registry".into()];
    let source = "use crate::{app::App, http}; use super::access; \
                  fn f() { crate::cli::run(); std::mem::drop(1) }";
    let paths: Vec<_> = paths_in(&module, source)
        .iter()
        .map(|path| path.join("::"))
        .collect();
    assert_eq!(paths, ["app::App", "http", "domain::access", "cli::run"]);
}

#[test]
fn no_layer_imports_one_above_it() {
    assert_eq!(
        wrong_imports(&[], |from, to| points_upward(&LAYERS, from, to)),
        [""; 0]
    );
}

#[test]
fn no_part_of_the_http_layer_imports_one_above_it() {
    assert_eq!(
        wrong_imports(&["http"], |from, to| points_upward(&HTTP_LAYERS, from, to)),
        [""; 0]
    );
}

#[test]
fn no_protocol_imports_another() {
    assert_eq!(
        wrong_imports(&["http", "api"], |from, to| from != to),
        [""; 0]
    );
}

/// For each module directly in `folder`, the others there that it imports, by their own names or as
/// re-exports.
fn neighbors(
    folder: &[&str],
    imports: &BTreeMap<ItemPath, Vec<ItemPath>>,
) -> BTreeMap<String, BTreeSet<String>> {
    let folder_path: ItemPath = folder.iter().map(|part| (*part).into()).collect();
    let mut defined_in = BTreeMap::new();
    for path in &imports[&folder_path] {
        if let Some([child, .., item]) = path.strip_prefix(&folder_path[..]) {
            defined_in.insert(item.as_str(), child.as_str());
        }
    }
    let mut neighbors = BTreeMap::<String, BTreeSet<String>>::new();
    for (module, paths) in imports {
        for (from, name) in paths
            .iter()
            .filter_map(|path| siblings(folder, module, path))
        {
            let is_module = imports.contains_key(&[&folder_path[..], &[name.into()]].concat());
            let to = if is_module {
                Some(&name)
            } else {
                defined_in.get(name)
            };
            if let Some(&to) = to
                && to != from
            {
                neighbors.entry(from.into()).or_default().insert(to.into());
            }
        }
    }
    neighbors
}

#[test]
fn the_busiest_folders_have_no_import_circles() {
    let imports = imports();
    for folder in WITHOUT_CIRCLES {
        let mut left = neighbors(&folder.split("::").collect::<Vec<_>>(), &imports);
        // Taking away each module that imports nothing that is left leaves only the circles, and
        // what leads to them.
        while let Some(leaf) = left
            .keys()
            .find(|module| left[*module].iter().all(|to| !left.contains_key(to)))
            .cloned()
        {
            left.remove(&leaf);
        }
        assert!(left.is_empty(), "in {folder}: {left:?}");
    }
}
