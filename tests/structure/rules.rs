//! The rules. Each returns its complaints, which name the files and say what to do.

use std::collections::{BTreeMap, BTreeSet, VecDeque};

use super::Sources;
use super::modules::Crate;
use super::tokens::{Token, closing_angle, text_at, tokenize};

const MOST_FILES_OF_METHODS: usize = 6;
const MOST_COLUMNS: usize = 100;
const MOST_STRING_ERRORS: usize = 20;

/// For each file, the other files whose items it names, each with one such item.
type Imports<'a> = BTreeMap<&'a str, BTreeMap<&'a str, String>>;

fn imports(code: &Crate, with_reexports: bool) -> Imports<'_> {
    let mut imports = Imports::new();
    for (from, module) in &code.0 {
        let used = module.uses.iter().filter(|used| with_reexports || !used.is_reexport);
        let paths = used.map(|used| &used.path).chain(&module.mentioned);
        let items = paths.filter_map(|path| code.definition(from, path));
        imports.entry(&module.file).or_default().extend(items.filter(|it| it.0 != module.file));
    }
    imports
}

/// `layers` lists modules of `src`, from the top down. A file belongs to the longest that fits it.
pub fn layering(code: &Crate, layers: &[&[&str]]) -> Vec<String> {
    let place = |file: &str| {
        let rows = layers.iter().enumerate();
        let all = rows.flat_map(|(depth, row)| row.iter().map(move |&name| (depth, name)));
        let fits =
            |name| file == format!("src/{name}.rs") || file.starts_with(&format!("src/{name}/"));
        all.filter(|&(_, name)| fits(name)).max_by_key(|(_, name)| name.len())
    };
    let mut complaints = Vec::new();
    for (file, imported) in imports(code, true) {
        let Some((depth, own)) = place(file) else {
            complaints.push(format!("{file} is in no layer; add its module to LAYERS"));
            continue;
        };
        for (other, item) in imported {
            if let Some((its_depth, its)) = place(other)
                && its != own
                && its_depth <= depth
            {
                complaints.push(format!(
                    "{file} uses {item} of {other}, but {its} is not below {own} in LAYERS; \
                     move the item down, or have the upper layer pass in what is needed"
                ));
            }
        }
    }
    complaints
}

pub fn circles(code: &Crate) -> Vec<String> {
    let imports = imports(code, false);
    let (mut complaints, mut reported) = (Vec::new(), BTreeSet::new());
    for &start in imports.keys() {
        let Some(circle) = shortest_circle(&imports, start) else { continue };
        if reported.insert(BTreeSet::from_iter(circle.iter().copied())) {
            let steps = circle
                .windows(2)
                .map(|pair| format!(" uses {} of {}", imports[pair[0]][pair[1]], pair[1]));
            complaints.push(format!(
                "{start}{}; move what they share into a file below them",
                steps.collect::<Vec<_>>().join(", which")
            ));
        }
    }
    complaints
}

/// The files on the way, with `start` at both ends.
fn shortest_circle<'a>(imports: &Imports<'a>, start: &'a str) -> Option<Vec<&'a str>> {
    let (mut ways, mut seen) = (VecDeque::from([vec![start]]), BTreeSet::new());
    while let Some(way) = ways.pop_front() {
        for &next in imports[way[way.len() - 1]].keys().filter(|&&next| seen.insert(next)) {
            let longer = [&way[..], &[next]].concat();
            if next == start {
                return Some(longer);
            }
            ways.push_back(longer);
        }
    }
    None
}

pub fn scattered_methods(code: &Crate) -> Vec<String> {
    let mut files = BTreeMap::<_, BTreeSet<&str>>::new();
    for (from, module) in &code.0 {
        for subject in module.implemented.iter().filter_map(|path| code.definition(from, path)) {
            files.entry(subject).or_default().insert(&module.file);
        }
    }
    files.retain(|_, files| files.len() > MOST_FILES_OF_METHODS);
    let complain = |((home, name), files): (_, BTreeSet<_>)| {
        format!(
            "{name} of {home} has methods in {} files, {files:?}; keep to \
             {MOST_FILES_OF_METHODS} by giving a part of its work to another type",
            files.len()
        )
    };
    files.into_iter().map(complain).collect()
}

pub fn long_lines(sources: &Sources) -> Vec<String> {
    let mut complaints = Vec::new();
    for (file, text) in sources {
        for (line, _) in (1..).zip(text.lines()).filter(|it| it.1.chars().count() > MOST_COLUMNS) {
            complaints
                .push(format!("{file}:{line} is over {MOST_COLUMNS} columns; wrap it by hand"));
        }
    }
    complaints
}

pub fn string_errors(sources: &Sources) -> Vec<String> {
    let counts = sources.iter().map(|(file, text)| (file, count_string_errors(&tokenize(text))));
    let counts: BTreeMap<_, _> = counts.filter(|&(_, count)| count > 0).collect();
    let total: usize = counts.values().sum();
    let complaint = format!(
        "{total} results have a String for their error, and {MOST_STRING_ERRORS} may; return an \
         enum whose variants carry the facts. They are in {counts:#?}"
    );
    Vec::from_iter((total > MOST_STRING_ERRORS).then_some(complaint))
}

fn count_string_errors(tokens: &[Token]) -> usize {
    let count_at = |at: usize| match &tokens[at] {
        Token::Group(_, inner) => count_string_errors(inner),
        token if token.text() == "Result" && text_at(tokens, at + 1) == "<" => {
            let arguments = &tokens[at..closing_angle(tokens, at + 1).unwrap_or(at)];
            let mut parts = arguments.rsplit(|token| token.text() == ",");
            let error = parts.find(|part| !part.is_empty());
            usize::from(matches!(error, Some([only]) if only.text() == "String"))
        }
        _ => 0,
    };
    (0..tokens.len()).map(count_at).sum()
}
