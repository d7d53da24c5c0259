//! One command or test as a script has written it. Its arguments are read in turn: first the tags, in any order, and
//! then the rest.

use std::collections::HashSet;

use super::facts::{Abilities, Capability, Privilege, Reference};
use super::share::MAX_COMPILED;
use super::shortcuts::Patterns;
use super::strings::{List, Str, Variable, decode_characters};
use super::syntax::{Argument, Fault, Node, Value};
use super::tags::{Tag, TagGroup, Tags, Takes};
use crate::config::{Dialect, Reading};
use crate::text::diagnostic::{Report, suggest};
use crate::text::file::TextFile;

/// The script that is being compiled, as far as it has been read.
pub struct Draft {
    pub file: TextFile,
    pub privilege: Privilege,
    pub reading: Reading,
    pub report: Report,
    /// What a script of this privilege can require.
    pub available: Vec<&'static Capability>,
    /// What this script has required.
    pub enabled: HashSet<&'static str>,
    pub globals: HashSet<Box<str>>,
    /// The names of the open `foreverypart` loops.
    pub loops: Vec<Option<Vec<u8>>>,
    /// The folders, as they are written, that the script creates if `mailboxexists` does not find them.
    pub folders_to_create: HashSet<Vec<u8>>,
    pub abilities: Abilities,
    pub references: Vec<(Reference, usize)>,
    pub regex_weight: usize,
    pub patterns: Patterns,
    /// Roughly the memory that the compiled script takes so far.
    pub size: usize,
}

impl Draft {
    pub fn is_oracles(&self) -> bool {
        self.reading.dialect == Some(Dialect::Oracle)
    }

    pub fn capability(&self, name: &[u8]) -> Option<&'static Capability> {
        self.available.iter().copied().find(|known| known.name.as_bytes().eq_ignore_ascii_case(name))
    }

    pub fn enable(&mut self, capability: &Capability) {
        self.enabled.insert(capability.name);
        self.enabled.extend(capability.implied);
    }

    pub fn is_too_large(&self) -> bool {
        self.privilege == Privilege::User && self.size > MAX_COMPILED
    }

    /// Adds to the script's size, and reports an error at offset `at` if that makes a user's script too large.
    pub fn grow(&mut self, bytes: usize, at: usize) {
        let was_too_large = self.is_too_large();
        self.size += bytes;
        if self.is_too_large() && !was_too_large {
            let cause = format!("once compiled, the script takes over {} MiB", MAX_COMPILED >> 20);
            self.fail(Fault::new(at, cause, "use fewer regular expressions, or smaller counts in `{…}`"));
        }
    }

    pub fn fail(&mut self, fault: Fault) {
        self.report.push(self.file.place(fault.at).error(fault.cause, fault.cure));
    }

    pub fn warn(&mut self, at: usize, cause: impl Into<String>, cure: impl Into<String>) {
        self.report.push(self.file.place(at).warning(cause, cure));
    }

    /// Fails unless the script has enabled `capability`. The error names `what`, which is the word at offset `at`.
    pub fn need(&self, capability: &str, what: &str, at: usize) -> Result<(), Fault> {
        if self.enabled.contains(capability) {
            return Ok(());
        }
        let cause = format!("`{what}` needs the {capability} extension");
        Err(Fault::new(at, cause, format!("add `require \"{capability}\";` at the top")))
    }
}

pub struct Call<'a> {
    pub script: &'a mut Draft,
    pub name: &'a str,
    /// The offset of the name in the script.
    pub at: usize,
    end: usize,
    pub tags: Tags<'a>,
    rest: &'a [Argument],
    /// Becomes the operation's weight. It starts as the length of the call, and grows with its regular expressions.
    pub weight: usize,
}

impl<'a> Call<'a> {
    pub fn new(script: &'a mut Draft, node: &'a Node) -> Self {
        let (at, end, rest) = (node.span.start, node.span.end, &node.arguments);
        Self { script, name: &node.name, at, end, tags: Tags::default(), rest, weight: end - at }
    }

    pub fn fault(&self, cause: impl Into<String>, cure: impl Into<String>) -> Fault {
        Fault::new(self.at, cause, cure)
    }

    pub fn warn(&mut self, cause: impl Into<String>, cure: impl Into<String>) {
        self.script.warn(self.at, cause, cure);
    }

    /// Warns if the tag `name` was given.
    pub fn warn_of_tag(&mut self, name: &str, cause: impl Into<String>, cure: impl Into<String>) {
        if let Some(at) = self.tags.at(name) {
            self.script.warn(at, cause, cure);
        }
    }

    pub fn refer_to(&mut self, reference: Reference) {
        self.script.references.push((reference, self.at));
    }

    pub fn remaining(&self) -> usize {
        self.rest.len()
    }

    /// Reads the tags that come next into `self.tags`.
    pub fn read_tags(&mut self, allowed: &[&[TagGroup]]) -> Result<(), Fault> {
        self.tags = Tags::default();
        let groups = allowed.iter().copied().flatten();
        while let [Argument { at, value: Value::Tag(name) }, rest @ ..] = self.rest {
            let Some(group) = groups.clone().find(|group| group.names.contains(&name.as_str())) else {
                let cure = suggest(name, groups.flat_map(|group| group.names).copied());
                return Err(Fault::new(*at, format!("`{}` has no tag `:{name}`", self.name), cure));
            };
            if let Some(capability) = group.capability {
                self.script.need(capability, &format!(":{name}"), *at)?;
            }
            if self.tags.has(name) {
                return Err(Fault::new(*at, format!("`:{name}` is given twice"), "remove one"));
            }
            self.rest = rest;
            match group.takes {
                Takes::Nothing => {}
                Takes::Number => drop(self.number(&format!("a number after `:{name}`"))?),
                Takes::String => drop(self.raw_string(&format!("a string after `:{name}`"))?),
                Takes::List => drop(self.raw_list(&format!("strings after `:{name}`"))?),
            }
            let argument = match group.takes {
                Takes::Nothing => None,
                _ => rest.first().map(|argument| &argument.value),
            };
            self.tags.0.push(Tag { name, at: *at, argument });
        }
        Ok(())
    }

    /// Reads the next argument, and returns its offset and what `pick` finds in it. `what` names it in an error.
    fn take<T>(&mut self, what: &str, pick: impl Fn(&'a Value) -> Option<T>) -> Result<(usize, T), Fault> {
        let next = self.rest.split_off_first();
        if let Some(argument) = next
            && let Some(value) = pick(&argument.value)
        {
            return Ok((argument.at, value));
        }
        let at = next.map_or(self.end, |argument| argument.at);
        let cause = format!("`{}` needs {what} here", self.name);
        Err(Fault::new(at, cause, "add it; tags come before other arguments"))
    }

    pub fn number(&mut self, what: &str) -> Result<u64, Fault> {
        Ok(self.take(what, |value| if let Value::Number(number) = value { Some(*number) } else { None })?.1)
    }

    /// The next argument's offset and its strings, in which variables mean nothing.
    pub fn raw_list(&mut self, what: &str) -> Result<(usize, &'a [Vec<u8>]), Fault> {
        self.take(what, |value| if let Value::Strings(strings) = value { Some(&strings[..]) } else { None })
    }

    pub fn raw_string(&mut self, what: &str) -> Result<(usize, &'a [u8]), Fault> {
        match self.raw_list(what)? {
            (at, [string]) => Ok((at, string)),
            (at, _) => {
                let cause = format!("`{}` takes one string here, not a list", self.name);
                Err(Fault::new(at, cause, "repeat it for each"))
            }
        }
    }

    /// Compiles a string, and checks it with `rule` unless it has variables.
    pub fn checked<T>(&self, at: usize, text: &[u8], rule: impl Rule<T>) -> Result<Str, Fault> {
        let Draft { enabled, globals, .. } = &*self.script;
        let compile = || {
            let text =
                if enabled.contains("encoded-character") { decode_characters(text)? } else { text.to_vec() };
            let string = if enabled.contains("variables") {
                Str::with_variables(&text, globals)?
            } else {
                Str::Constant(text.into())
            };
            if let Some(constant) = string.constant() {
                rule(constant)?;
            }
            Ok(string)
        };
        compile().map_err(|cause: String| Fault::new(at, cause, "correct the string"))
    }

    pub fn checked_list<T>(&self, at: usize, texts: &[Vec<u8>], rule: impl Rule<T>) -> Result<List, Fault> {
        texts.iter().map(|text| self.checked(at, text, &rule)).collect()
    }

    pub fn list<T>(&mut self, what: &str, rule: impl Rule<T>) -> Result<List, Fault> {
        let (at, texts) = self.raw_list(what)?;
        self.checked_list(at, texts, rule)
    }

    pub fn string<T>(&mut self, what: &str, rule: impl Rule<T>) -> Result<Str, Fault> {
        let (at, text) = self.raw_string(what)?;
        self.checked(at, text, rule)
    }

    pub fn tag_list<T>(&self, name: &str, rule: impl Rule<T>) -> Result<Option<List>, Fault> {
        self.tags.strings(name).map(|(at, texts)| self.checked_list(at, texts, rule)).transpose()
    }

    pub fn tag_string<T>(&self, name: &str, rule: impl Rule<T>) -> Result<Option<Str>, Fault> {
        self.tags.strings(name).map(|(at, texts)| self.checked(at, &texts[0], rule)).transpose()
    }

    pub fn variable(&mut self) -> Result<Variable, Fault> {
        let (at, name) = self.raw_string("a variable's name")?;
        self.variable_named(at, name)
    }

    pub fn variables(&mut self) -> Result<Vec<Variable>, Fault> {
        let (at, names) = self.raw_list("the names of variables")?;
        names.iter().map(|name| self.variable_named(at, name)).collect()
    }

    fn variable_named(&self, at: usize, name: &[u8]) -> Result<Variable, Fault> {
        self.script.need("variables", "a variable", at)?;
        let cause = || format!("`{}` is not a variable's name", String::from_utf8_lossy(name));
        Variable::parse(name, &self.script.globals)
            .ok_or_else(|| Fault::new(at, cause(), "use letters, digits and `_`, starting with a letter"))
    }

    /// Fails if an argument has not been read.
    pub fn finish(&self) -> Result<(), Fault> {
        match self.rest.first() {
            Some(extra) => {
                Err(Fault::new(extra.at, format!("`{}` takes no such argument", self.name), "remove it"))
            }
            None => Ok(()),
        }
    }
}

/// A function that parses a string, or says why it cannot. The same one checks a constant when the script is compiled
/// and an expanded string when it runs.
pub trait Rule<T>: Fn(&[u8]) -> Result<T, String> {}

impl<T, F: Fn(&[u8]) -> Result<T, String>> Rule<T> for F {}

/// The rule for a string that may hold anything.
pub fn any(_: &[u8]) -> Result<(), String> {
    Ok(())
}
