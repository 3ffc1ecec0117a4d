//! Turns a row's `syntax`, written as in a manual, into the tree of arguments that COMMAND DOCS describes.
//!
//! `[a]` is optional, `<a | b>` is a choice, `a [a ...]` repeats, and words in capitals are typed as they stand.

use std::iter::Peekable;

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Argument {
    /// The keyword in front of the argument, or all there is to it.
    pub token: Option<&'static str>,
    pub form: Form,
    pub optional: bool,
    pub multiple: bool,
    /// Each repetition has the token in front of it.
    pub multiple_token: bool,
}

#[derive(Clone, Debug, Default, PartialEq)]
pub enum Form {
    #[default]
    TokenOnly,
    /// Something that the user fills in, by the name of its placeholder.
    Value(&'static str),
    OneOf(Vec<Argument>),
    Block(Vec<Argument>),
}

const MARKS: [char; 5] = ['[', ']', '<', '>', '|'];
const ELLIPSIS: Form = Form::Value("...");

pub fn parse(syntax: &'static str) -> Vec<Argument> {
    let pieces = syntax.split(' ').flat_map(|word| word.split_inclusive(MARKS));
    let lexemes = pieces.flat_map(|piece| <[_; 2]>::from(piece.split_at(piece.trim_end_matches(MARKS).len())));
    alternatives(&mut lexemes.filter(|lexeme| !lexeme.is_empty()).peekable())
}

/// Reads up to the closing bracket: a sequence, or a choice between several.
fn alternatives(lexemes: &mut Peekable<impl Iterator<Item = &'static str>>) -> Vec<Argument> {
    let mut choices = vec![sequence(lexemes)];
    while lexemes.next() == Some("|") {
        choices.push(sequence(lexemes));
    }
    if choices.len() == 1 {
        return choices.remove(0);
    }
    let ellipsis = choices.last_mut().and_then(|last| last.pop_if(|argument| argument.form == ELLIPSIS));
    let form = Form::OneOf(choices.into_iter().map(group).collect());
    [Argument { form, ..Argument::default() }].into_iter().chain(ellipsis).collect()
}

fn sequence(lexemes: &mut Peekable<impl Iterator<Item = &'static str>>) -> Vec<Argument> {
    let mut arguments = Vec::new();
    while let Some(lexeme) = lexemes.next_if(|lexeme| !["]", ">", "|"].contains(lexeme)) {
        match lexeme {
            "[" => {
                let mut inner = alternatives(lexemes);
                if inner.pop_if(|last| last.form == ELLIPSIS).is_some() {
                    repeat(&mut arguments, inner);
                } else {
                    arguments.push(Argument { optional: true, ..group(inner) });
                }
            }
            "<" => attach(&mut arguments, group(alternatives(lexemes))),
            "..." => arguments.push(Argument { form: ELLIPSIS, ..Argument::default() }),
            word if word.contains(char::is_lowercase) => {
                attach(&mut arguments, Argument { form: Form::Value(word), ..Argument::default() });
            }
            word => arguments.push(Argument { token: Some(word), ..Argument::default() }),
        }
    }
    arguments
}

/// Appends `argument`, as the value of a keyword if one comes just before it.
fn attach(arguments: &mut Vec<Argument>, argument: Argument) {
    match arguments.last_mut() {
        Some(last) if last.form == Form::TokenOnly && !last.optional && argument.token.is_none() => {
            last.form = argument.form;
        }
        _ => arguments.push(argument),
    }
}

/// Handles `[unit ...]`, which normally repeats the end of `arguments`.
fn repeat(arguments: &mut Vec<Argument>, unit: Vec<Argument>) {
    let start = arguments.len().saturating_sub(unit.len());
    let multiple_token = unit.first().is_some_and(|first| first.token.is_some());
    let same_forms = arguments[start..].iter().map(|one| &one.form).eq(unit.iter().map(|one| &one.form));
    let repeated =
        if same_forms { group(arguments.split_off(start)) } else { Argument { optional: true, ..group(unit) } };
    arguments.push(Argument { multiple: true, multiple_token, ..repeated });
}

/// Makes one argument of a sequence.
fn group(mut arguments: Vec<Argument>) -> Argument {
    if arguments.len() == 1 {
        return arguments.remove(0);
    }
    let first =
        arguments.first_mut().filter(|first| !first.optional && !first.multiple && first.form != Form::TokenOnly);
    Argument { token: first.and_then(|first| first.token.take()), form: Form::Block(arguments), ..Argument::default() }
}
