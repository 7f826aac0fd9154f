//! A crate's modules, what each of them defines and names, and where a name leads.
//!
//! Whatever is marked `#[cfg(test)]` is left out.

use std::collections::{BTreeMap, BTreeSet};

use super::Sources;
use super::tokens::{Token, closing_angle, text_at, tokenize};

type Path = Vec<String>;

const DEFINING: [&str; 8] = ["const", "enum", "fn", "static", "struct", "trait", "type", "union"];

pub struct Use {
    /// What the path is known as from now on, or `*`.
    name: String,
    pub path: Path,
    pub is_reexport: bool,
}

#[derive(Default)]
pub struct Module {
    pub file: String,
    defined: BTreeSet<String>,
    pub uses: Vec<Use>,
    /// Every name and path outside `use` declarations.
    pub mentioned: BTreeSet<Path>,
    /// The types that get inherent methods here.
    pub implemented: Vec<Path>,
}

/// By each module's path from the root.
#[derive(Default)]
pub struct Crate(pub BTreeMap<Path, Module>);

enum Found {
    Module(Path),
    /// The module that defines it, and its name there.
    Item(Path, String),
}

impl Crate {
    /// `directory` holds its `lib.rs`.
    pub fn read(sources: &Sources, directory: &str) -> Self {
        let (mut this, file) = (Self::default(), format!("{directory}/lib.rs"));
        this.add(sources, Vec::new(), (&file, directory), &tokenize(&sources[&file]));
        this
    }

    /// The module's children lie in `directory`.
    fn add(
        &mut self,
        sources: &Sources,
        path: Path,
        (file, directory): (&str, &str),
        all: &[Token],
    ) {
        let mut module = Module { file: file.into(), ..Module::default() };
        let ends_item =
            |token: &Token| token.text() == ";" || matches!(token, Token::Group('{', _));
        for item in all.split_inclusive(ends_item).filter(|item| !is_for_tests(item)) {
            let Some(at) = item.iter().position(|token| token.text() == "mod") else {
                module.note_definition(item);
                module.note_names(item);
                continue;
            };
            let name = text_at(item, at + 1);
            let (child, below) =
                ([&path[..], &[name.into()]].concat(), format!("{directory}/{name}"));
            if let Some(Token::Group(_, inline)) = item.last() {
                self.add(sources, child, (file, &below), inline);
            } else {
                let files = [format!("{below}.rs"), format!("{below}/mod.rs")];
                let found = files.iter().find_map(|file| sources.get_key_value(file));
                let (file, text) = found.unwrap_or_else(|| panic!("{below} has no file"));
                self.add(sources, child, (file, &below), &tokenize(text));
            }
        }
        self.0.insert(path, module);
    }

    /// The file that defines what `path` means in the module `from`, and its name there. Nothing
    /// is found for a module, or for an item of another crate.
    pub fn definition(&self, from: &[String], path: &[String]) -> Option<(&str, String)> {
        match self.resolve(from, path, false, 0)? {
            Found::Item(module, name) => Some((&self.0[&module].file, name)),
            Found::Module(_) => None,
        }
    }

    fn resolve(
        &self,
        from: &[String],
        path: &[String],
        as_prefix: bool,
        hops: u8,
    ) -> Option<Found> {
        let mut module = from.to_vec();
        for (index, name) in path.iter().enumerate() {
            match name.as_str() {
                "crate" => module.clear(),
                "super" => drop(module.pop()),
                "self" => {}
                _ => {
                    match self.look_up(&module, name, as_prefix || index + 1 < path.len(), hops)? {
                        Found::Module(next) => module = next,
                        item => return Some(item),
                    }
                }
            }
        }
        Some(Found::Module(module))
    }

    /// A function may share its name with a module: only the module can be the prefix of a path.
    fn look_up(&self, within: &[String], name: &str, as_prefix: bool, hops: u8) -> Option<Found> {
        // Globs may import each other, and `use name::name` leads back to itself.
        let hops = (hops < 6).then_some(hops + 1)?;
        let (module, child) = (&self.0[within], [within, &[name.into()]].concat());
        let child = self.0.contains_key(&child).then_some(Found::Module(child));
        if as_prefix && child.is_some() {
            return child;
        }
        if module.defined.contains(name) && (!as_prefix || name.starts_with(char::is_uppercase)) {
            return Some(Found::Item(within.to_vec(), name.into()));
        }
        if let Some(used) = module.uses.iter().find(|used| used.name == name) {
            return self.resolve(within, &used.path, as_prefix, hops);
        }
        child.or_else(|| {
            module.uses.iter().filter(|used| used.name == "*").find_map(|glob| {
                match self.resolve(within, &glob.path, true, hops)? {
                    Found::Module(other) => self.look_up(&other, name, as_prefix, hops),
                    Found::Item(..) => None,
                }
            })
        })
    }
}

fn is_for_tests(item: &[Token]) -> bool {
    item.iter().any(|token| matches!(token, Token::Group('[', it) if *it == tokenize("cfg(test)")))
}

impl Module {
    fn note_definition(&mut self, item: &[Token]) {
        let is_keyword = |at: &usize| {
            let (word, next) = (text_at(item, *at), text_at(item, at + 1));
            matches!(word, "impl" | "use" | "macro_rules")
                || DEFINING.contains(&word) && !matches!(next, "fn" | "unsafe")
        };
        match (0..item.len()).find(is_keyword).map(|at| (text_at(item, at), at)) {
            Some(("use", _)) => {}
            Some(("impl", at)) => self.note_impl(&item[at + 1..]),
            Some(("macro_rules", at)) => {
                let name = text_at(item, at + 2);
                self.defined.insert(name.into());
                self.note_types(item);
            }
            Some((_, at)) => drop(self.defined.insert(text_at(item, at + 1).into())),
            None => self.note_macro_call(item),
        }
    }

    /// The types that a macro's body spells out are taken to be defined where the macro is.
    fn note_types(&mut self, tokens: &[Token]) {
        for (at, token) in tokens.iter().enumerate() {
            match token {
                Token::Group(_, inner) => self.note_types(inner),
                _ if matches!(token.text(), "struct" | "enum") => {
                    self.defined.insert(text_at(tokens, at + 1).into());
                }
                _ => {}
            }
        }
    }

    /// A call of a macro may define any type that it names, unless that name is imported.
    fn note_macro_call(&mut self, item: &[Token]) {
        let (Some(Token::Group(_, arguments)), true) = (
            item.iter().rfind(|token| token.text() != ";"),
            item.iter().any(|token| token.text() == "!"),
        ) else {
            return;
        };
        let names = arguments.iter().filter_map(Token::name);
        let is_new = |name: &&str| {
            name.starts_with(char::is_uppercase) && self.uses.iter().all(|used| used.name != *name)
        };
        let new: Vec<String> = names.filter(is_new).map(String::from).collect();
        self.defined.extend(new);
    }

    fn note_impl(&mut self, header: &[Token]) {
        let generics = if text_at(header, 0) == "<" { closing_angle(header, 0) } else { None };
        let header = &header[generics.map_or(0, |end| end + 1)..];
        let mut subject = header.iter().map(Token::text).take_while(|&word| word != "where");
        if !subject.any(|word| word == "for") {
            self.implemented.push(path_at(header));
        }
    }

    fn note_names(&mut self, tokens: &[Token]) {
        let mut at = 0;
        while let Some(token) = tokens.get(at) {
            if token.text() == "use" && text_at(tokens, at + 1) != "<" {
                let len = tokens[at..].iter().take_while(|token| token.text() != ";").count();
                let is_reexport =
                    tokens[at.saturating_sub(2)..at].iter().any(|t| t.text() == "pub");
                self.note_use(Vec::new(), &tokens[at + 1..at + len], is_reexport);
                at += len;
            } else if let Token::Group(_, inner) = token {
                self.note_names(inner);
            } else if token.name().is_some() && !is_member(tokens, at) {
                self.mentioned.insert(path_at(&tokens[at..]));
            }
            at += 1;
        }
    }

    fn note_use(&mut self, mut path: Path, tree: &[Token], is_reexport: bool) {
        path.extend(path_at(tree).into_iter().filter(|name| name != "self"));
        let name = match tree {
            [] => return,
            [.., Token::Group(_, branches)] => {
                for branch in branches.split(|token| token.text() == ",") {
                    self.note_use(path.clone(), branch, is_reexport);
                }
                return;
            }
            [.., last] if last.text() == "self" => path.last().cloned().unwrap_or_default(),
            [.., last] => last.text().into(),
        };
        self.uses.push(Use { name, path, is_reexport });
    }
}

/// Whether the name at `at` is a field, a method or the rest of a path, and so no name in scope.
fn is_member(tokens: &[Token], at: usize) -> bool {
    let before = |steps| at.checked_sub(steps).map_or("", |at| text_at(tokens, at));
    matches!(before(1), "::" | "fn")
        || before(1) == "." && before(2) != "."
        || text_at(tokens, at + 1) == ":"
}

/// The path that `tokens` begin with.
fn path_at(tokens: &[Token]) -> Path {
    let mut path = Vec::new();
    for pair in tokens.chunks(2) {
        path.extend(pair[0].name().map(String::from));
        if pair[0].name().is_none() || text_at(pair, 1) != "::" {
            break;
        }
    }
    path
}
