//! fio takes long options with one dash too, which clap does not.

use std::ffi::OsString;

use clap::{Arg, Command};

/// Gives two dashes to the long options of `program`'s subcommand `bench`. `words` is a whole
/// command line, and comes back as it is if it has another subcommand.
pub fn with_two_dashes(mut program: Command, mut words: Vec<OsString>) -> Vec<OsString> {
    let is_subcommand = |at: &usize| {
        program.find_subcommand(&words[*at]).is_some()
            && !awaits_value(&program, &words[at - 1].to_string_lossy())
    };
    let Some(at) = (1..words.len()).find(is_subcommand).filter(|&at| words[at] == "bench") else {
        return words;
    };
    // This hands the program's global options down to the subcommand.
    program.build();
    let Some(bench) = program.find_subcommand("bench") else { return words };
    for word in words[at..].iter_mut().take_while(|word| *word != "--") {
        if is_long_with_one_dash(bench, &word.to_string_lossy()) {
            let mut respelt = OsString::from("-");
            respelt.push(&*word);
            *word = respelt;
        }
    }
    words
}

fn long<'a>(command: &'a Command, name: &str) -> Option<&'a Arg> {
    command.get_arguments().find(|arg| {
        arg.get_long() == Some(name) || arg.get_all_aliases().is_some_and(|all| all.contains(&name))
    })
}

fn short(command: &Command, letter: char) -> Option<&Arg> {
    command.get_arguments().find(|arg| arg.get_short() == Some(letter))
}

/// Whether the word after `word` is an option's value.
fn awaits_value(command: &Command, word: &str) -> bool {
    let takes_value = |arg: Option<&Arg>| arg.is_some_and(|arg| arg.get_action().takes_values());
    match (word.strip_prefix("--"), word.strip_prefix('-')) {
        (Some(name), _) => takes_value(long(command, name)),
        (None, Some(letters)) => {
            let valued = letters.find(|letter| takes_value(short(command, letter)));
            valued.is_some_and(|at| at + 1 == letters.len())
        }
        (None, None) => false,
    }
}

/// A word that no short option could begin counts too, so that clap can suggest what was meant.
fn is_long_with_one_dash(command: &Command, word: &str) -> bool {
    let name = word.strip_prefix('-').and_then(|rest| rest.split('=').next()).unwrap_or_default();
    let is_free = |letter: char| letter.is_ascii_alphabetic() && short(command, letter).is_none();
    name.len() > 1 && (long(command, name).is_some() || name.starts_with(is_free))
}
