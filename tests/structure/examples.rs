//! Small crates that break one rule each, to show that the rules can fail.

use super::modules::Crate;
use super::{Sources, rules};

fn sources(files: &[(&str, &str)]) -> Sources {
    files.iter().map(|(name, text)| (format!("src/{name}.rs"), text.to_string())).collect()
}

/// A crate in which `high` uses `low`, and `low` holds this code.
fn with_low(code: &str) -> Crate {
    let low = format!("pub struct Low; {code}");
    let files = [
        ("lib", "mod high; mod low;"),
        ("high/mod", "mod inner; pub use self::inner::{High as Renamed, *};"),
        ("high/inner", "use crate::low::Low; pub struct High(Low); pub const fn make() {}"),
        ("low", &low),
    ];
    Crate::read(&sources(&files), "src")
}

const LAYERS: &[&[&str]] = &[&["lib"], &["high"], &["low"]];

#[test]
fn an_import_is_seen_however_it_is_written() {
    for code in [
        "use crate::high::inner::High;",
        "use crate::{high::{self, Renamed}};",
        "use super::high; fn f() { high::make() }",
        "use crate::high::*; fn f() { make() }",
        "fn f() { let _ = ('\"', 0..crate::high::make()); }",
        "mod inline { fn f<'a>(_: &'a super::super::high::High) {} }",
    ] {
        let code = with_low(code);
        for complaints in [rules::circles(&code), rules::layering(&code, LAYERS)] {
            let [complaint] = &complaints[..] else { panic!("{complaints:?}") };
            assert!(complaint.contains("src/low.rs") && complaint.contains("src/high/inner.rs"));
        }
    }
}

#[test]
fn tests_comments_and_strings_import_nothing() {
    let code = with_low(
        "/// [`crate::high::High`]\n/* /* */ crate::high::High */\n\
         const A: [&str; 2] = [\"\\\" crate::high::High\", r#\"\" crate::high::High\"#];\n\
         #[cfg(test)] mod tests { use crate::high::High; }",
    );
    assert_eq!([rules::circles(&code), rules::layering(&code, LAYERS)].concat(), [""; 0]);
}

#[test]
fn a_module_needs_a_layer_and_may_not_use_its_neighbour() {
    assert_eq!(rules::layering(&with_low(""), &LAYERS[..2]).len(), 1);
    assert_eq!(rules::layering(&with_low(""), &[&["lib"], &["high", "low"]]).len(), 1);
}

#[test]
fn methods_in_a_seventh_file_are_refused() {
    for (last, complaints) in [("impl<T> Clone for crate::S<T> {}", 0), ("impl super::S<u8> {}", 1)]
    {
        let mut files =
            vec![("lib", "mod a; mod b; mod c; mod d; mod e; mod f; mod g; struct S<T>;")];
        let methods = "use crate::S; impl<T: Fn() -> u8> S<T> {}";
        files.extend(["a", "b", "c", "d", "e", "f"].map(|name| (name, methods)));
        files.push(("g", last));
        let code = Crate::read(&sources(&files), "src");
        assert_eq!(rules::scattered_methods(&code).len(), complaints);
    }
}

#[test]
fn column_101_is_refused() {
    let files = sources(&[("fits", &"µ".repeat(100)), ("long", &"x".repeat(101))]);
    assert_eq!(rules::long_lines(&files), ["src/long.rs:1 is over 100 columns; wrap it by hand"]);
}

#[test]
fn a_twenty_first_string_error_is_refused() {
    for (count, complaints) in [(20, 0), (21, 1)] {
        let text = "fn f(_: Result<Map<u8, String>, E>, _: io::Result<String>) \
                    -> Result<Box<dyn Fn() -> u8>,\nString,> {}";
        assert_eq!(rules::string_errors(&sources(&[("a", &text.repeat(count))])).len(), complaints);
    }
}
