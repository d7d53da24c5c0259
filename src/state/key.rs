//! The stored form of a key that has several parts, as the marks of `vacation` and `duplicate` have.
//!
//! The form is `("text", true, "text")`. Stored keys must match those of every later release, so this module writes the
//! form itself, and depends neither on Rust's formatting nor on its version of Unicode.

use super::escaped::is_escaped;

#[derive(Clone, Copy)]
pub enum KeyPart<'a> {
    Text(&'a str),
    Flag(bool),
}

pub fn compound_key(parts: &[KeyPart<'_>]) -> String {
    let parts: Vec<String> = parts
        .iter()
        .map(|part| match *part {
            KeyPart::Text(text) => quoted(text),
            KeyPart::Flag(true) => "true".into(),
            KeyPart::Flag(false) => "false".into(),
        })
        .collect();
    format!("({})", parts.join(", "))
}

fn quoted(text: &str) -> String {
    let mut out = String::from('"');
    for c in text.chars() {
        match c {
            '\0' => out += r"\0",
            '\t' => out += r"\t",
            '\n' => out += r"\n",
            '\r' => out += r"\r",
            '"' | '\\' => out.extend(['\\', c]),
            _ if is_escaped(c) => out += &format!(r"\u{{{:x}}}", u32::from(c)),
            _ => out.push(c),
        }
    }
    out + "\""
}

#[cfg(test)]
mod tests {
    use super::KeyPart::{Flag, Text};
    use super::*;

    #[test]
    fn keys_have_the_released_form() {
        let parts =
            [Text("o'neil@example.org"), Flag(false), Text("a\0\"b\"\\\r\n\t\u{1b}\u{7f}"), Flag(true)];
        assert_eq!(
            compound_key(&parts),
            r#"("o'neil@example.org", false, "a\0\"b\"\\\r\n\t\u{1b}\u{7f}", true)"#
        );
        let parts = [Text("é счёт 😀"), Text("e\u{301}\u{a0}\u{200b}\u{e000}\u{10ffff}")];
        assert_eq!(compound_key(&parts), r#"("é счёт 😀", "e\u{301}\u{a0}\u{200b}\u{e000}\u{10ffff}")"#);
    }

    /// The digest is of the key that release 0.1.0 writes for all of Unicode. Stored keys must go on matching it.
    #[test]
    fn every_character_keeps_its_released_form() {
        let all: String = ('\0'..=char::MAX).collect();
        assert_eq!(
            crate::text::hex::digest(&quoted(&all)),
            "29e7370e7288dc467d47b81d2b5c9740d2b48fd6b0903ea9786495ba18a04a32"
        );
    }
}
