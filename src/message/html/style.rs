//! The `display` of a `style` attribute, and the elements that it has made blocks or inline.

use super::words::Gap;

const MAX_RESTYLED: usize = 64;

#[derive(Clone, Copy, PartialEq)]
pub enum Display {
    None,
    /// The element is shown, with this gap before and after it.
    Shown(Gap),
}

/// Reads the last `display` in a `style` attribute. Returns `None` if there is none that we know, or if a CSS comment
/// or escape could hide another from us.
pub fn display(style: &[u8]) -> Option<Display> {
    let mut closer = None;
    let is_outside_strings = |&c: &char| {
        let was_outside = closer.is_none();
        closer = match (closer, c) {
            (None, '"' | '\'') => Some(c),
            (None, '(') => Some(')'),
            (closer, _) => closer.filter(|&closer| closer != c),
        };
        was_outside
    };
    let ends_name = |at: usize| style[at.saturating_sub(6)..at].eq_ignore_ascii_case(b"displa");
    if !memchr::memchr2_iter(b'y', b'Y', style).any(ends_name)
        || style.contains(&b'\\')
        || style.contains(&b'*')
    {
        return None;
    }
    let style: String =
        style.iter().map(|byte| char::from(byte.to_ascii_lowercase())).filter(is_outside_strings).collect();
    let mut declarations = style.split(';').filter_map(|declaration| declaration.split_once(':'));
    let (_, value) = declarations.rfind(|(name, _)| name.trim() == "display")?;
    Some(match value.split('!').next()?.trim() {
        "none" => Display::None,
        "block" | "flex" | "grid" | "list-item" | "table" | "table-row" => Display::Shown(Gap::Line),
        "table-cell" => Display::Shown(Gap::Space),
        "inline" => Display::Shown(Gap::None),
        _ => return None,
    })
}

/// The open elements that have a `display` of their own, and those of the same name within them.
#[derive(Default)]
pub struct Restyled(Vec<(String, Option<Gap>)>);

impl Restyled {
    pub fn start(&mut self, name: &str, gap: Option<Gap>) {
        if gap.is_some() || self.0.iter().any(|(open, _)| open == name) {
            self.0.drain(..self.0.len().saturating_sub(MAX_RESTYLED));
            self.0.push((name.into(), gap));
        }
    }

    pub fn end(&mut self, name: &str) -> Option<Gap> {
        let index = self.0.iter().rposition(|(open, _)| open == name)?;
        self.0.drain(index..).next()?.1
    }
}
