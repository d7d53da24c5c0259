//! The tagged arguments of a command or test (RFC 5228 §2.6.2).

use super::syntax::{Fault, Value};

/// What follows a tag.
#[derive(Clone, Copy)]
pub enum Takes {
    Nothing,
    Number,
    String,
    List,
}

/// Tags that take the same kind of argument.
#[derive(Clone, Copy)]
pub struct TagGroup {
    pub takes: Takes,
    pub names: &'static [&'static str],
    /// What a script must `require` in order to use them.
    pub capability: Option<&'static str>,
}

pub const fn tags(takes: Takes, names: &'static [&'static str]) -> TagGroup {
    TagGroup { takes, names, capability: None }
}

impl TagGroup {
    pub const fn needing(self, capability: &'static str) -> Self {
        Self { capability: Some(capability), ..self }
    }
}

/// A tag as a script has written it.
pub struct Tag<'a> {
    pub name: &'a str,
    pub at: usize,
    pub argument: Option<&'a Value>,
}

#[derive(Default)]
pub struct Tags<'a>(pub Vec<Tag<'a>>);

impl<'a> Tags<'a> {
    fn get(&self, name: &str) -> Option<&Tag<'a>> {
        self.0.iter().find(|tag| tag.name == name)
    }

    pub fn at(&self, name: &str) -> Option<usize> {
        self.get(name).map(|tag| tag.at)
    }

    pub fn has(&self, name: &str) -> bool {
        self.at(name).is_some()
    }

    pub fn number(&self, name: &str) -> Option<u64> {
        if let Value::Number(number) = self.get(name)?.argument? { Some(*number) } else { None }
    }

    /// The tag's offset, and the strings that follow it.
    pub fn strings(&self, name: &str) -> Option<(usize, &'a [Vec<u8>])> {
        let tag = self.get(name)?;
        if let Value::Strings(strings) = tag.argument? { Some((tag.at, strings)) } else { None }
    }

    /// Returns the value that `choices` pairs with the tag that the script gave. Giving two of the tags is an error.
    pub fn choice<T: Copy>(&self, choices: &[(&str, T)]) -> Result<Option<T>, Fault> {
        let mut chosen: Option<(&str, T)> = None;
        for tag in &self.0 {
            let Some(&choice) = choices.iter().find(|(name, _)| *name == tag.name) else { continue };
            if let Some((earlier, _)) = chosen {
                let cause = format!("`:{earlier}` and `:{}` exclude each other", tag.name);
                return Err(Fault::new(tag.at, cause, "remove one"));
            }
            chosen = Some(choice);
        }
        Ok(chosen.map(|(_, meaning)| meaning))
    }

    /// Fails if `tag` is given without `other`.
    pub fn only_with(&self, tag: &str, other: &str) -> Result<(), Fault> {
        match self.at(tag) {
            Some(at) if !self.has(other) => {
                Err(Fault::new(at, format!("`:{tag}` needs `:{other}`"), format!("add `:{other}`")))
            }
            _ => Ok(()),
        }
    }
}
