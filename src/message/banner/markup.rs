//! A banner in HTML: where it goes, and how it stays visible whatever the sender has written.

use std::io;
use std::ops::Range;

use html5gum::{DefaultEmitter, Token, Tokenizer};

use super::wording::{Banner, Side};
use crate::message::Body;
use crate::message::charset::BYTE_ORDER_MARK;
use crate::text::hex::random_token;

/// How much of a page's start is searched for its `body` tag.
const LONGEST_HEAD: u64 = 256 << 10;

/// The properties by which a style of the `html` or `body` element could hide or move all that is in it.
const VISIBLE_PAGE: &str = "display:block;visibility:visible;content-visibility:visible;opacity:1;position:static;\
    float:none;overflow:visible;contain:none;width:auto;max-width:none;min-width:0;height:auto;max-height:none;\
    margin-top:0;margin-left:0;margin-right:0;padding:0;border:0;outline:0;transform:none;translate:none;rotate:none;\
    scale:none;zoom:1;offset-path:none;filter:none;mask:none;-webkit-mask-box-image:none;clip-path:none;\
    mix-blend-mode:normal;columns:auto;writing-mode:horizontal-tb;align-content:normal;justify-self:auto;content:normal";
/// A table is a box of its own, which the first-line and first-letter styles of `body` do not reach.
const VISIBLE_BANNER: &str = "all:initial;display:table;width:100%;position:relative;z-index:2147483647;\
    margin-bottom:1em;font:medium sans-serif;color:#000;background:#fff";
/// Whatever the sender positions stays beneath the banner.
const BENEATH: &str = "all:unset;display:block;position:relative;z-index:0";

/// Text to put in at an offset of the page.
pub type Insertion = (u64, String);

pub fn escape_html(text: &str) -> String {
    text.replace('&', "&amp;")
        .replace('<', "&lt;")
        .replace('>', "&gt;")
        .replace('"', "&quot;")
        .replace('\'', "&#39;")
}

/// The banner's own markup, in ASCII, so that it suits a page in any character set.
pub fn of(banner: &Banner) -> String {
    let escaped = || banner.text.lines().map(escape_html).collect::<Vec<_>>().join("<br>\n");
    let mut ascii = String::new();
    for c in banner.html.clone().unwrap_or_else(escaped).replace('\r', "").chars() {
        match c {
            '\n' => ascii += "\r\n",
            ' '..='~' | '\t' => ascii.push(c),
            _ if c.is_control() => ascii.push(' '),
            _ => ascii += &format!("&#{};", u32::from(c)),
        }
    }
    ascii
}

/// What to put into `page`, in order of offset.
pub fn insertions(banner: &Banner, page: &Body) -> io::Result<Vec<Insertion>> {
    let markup = of(banner);
    if banner.side == Side::Bottom {
        return Ok(vec![(end_of_content(page)?, format!("\r\n<div>{markup}</div>\r\n"))]);
    }
    let opening = Opening::of(&page.read(0..LONGEST_HEAD)?);
    if !mentions(page, page.all(), &[b"style", b"<link", b"hidden"])? {
        return Ok(vec![(opening.content, format!("\r\n<div>{markup}</div>\r\n"))]);
    }
    // The sender cannot foresee the name, and so can neither select our elements by it nor close them.
    let name = format!("sg-{}", &random_token()[..8]);
    // Of all important declarations in style sheets, those in the first layer win (CSS Cascade 5, §6.1).
    let sheet = format!(
        "<style>@layer {name}{{html,body{{{}}}\r\n\
         html::before,html::after,body::before,body::after,{name}::before,{name}::after{{content:none!important}}\r\n\
         #{name} *,#{name} ::before,#{name} ::after,#{name} ::first-line,#{name} ::first-letter,\r\n\
         #{name}::before,#{name}::after{{all:revert!important}}}}</style>\r\n",
        important(VISIBLE_PAGE).replace(';', ";\r\n")
    );
    // A later `html` or `body` tag could give those elements a style, unless they already have one.
    let has_later_tags = mentions(page, opening.content..page.len(), &[b"<html", b"<body"])?;
    let guard = if has_later_tags { "<html style=\"\"><body style=\"\">" } else { "" };
    let content = format!(
        "{guard}\r\n<div id=\"{name}\" style=\"{}\">{}</div>\r\n<{name} style=\"{}\">",
        important(VISIBLE_BANNER),
        with_important_styles(&markup),
        important(BENEATH)
    );
    Ok(vec![(opening.first_style, sheet), (opening.content, content)])
}

fn important(declarations: &str) -> String {
    let each = declarations
        .split(';')
        .map(|one| one.trim().trim_end_matches("!important"))
        .filter(|one| one.contains(':'));
    each.map(|one| format!("{one}!important")).collect::<Vec<_>>().join(";")
}

/// Repeats each `style` attribute's declarations as important ones. Some mail programs read only the plain ones.
fn with_important_styles(markup: &str) -> String {
    let mut pieces = markup.split("style=");
    let mut out = pieces.next().unwrap_or_default().to_owned();
    for piece in pieces {
        let quote = piece.chars().next().filter(|quote| matches!(quote, '"' | '\''));
        out += &match quote.and_then(|quote| Some((quote, piece[1..].split_once(quote)?))) {
            Some((quote, (own, rest))) => format!("style={quote}{own};{}{quote}{rest}", important(own)),
            None => format!("style={piece}"),
        };
    }
    out
}

/// The two offsets near the start of a page at which a top banner and its style sheet go.
struct Opening {
    /// Before any style sheet of the sender's.
    first_style: u64,
    /// After the `body` tag, or else before the first thing that does not belong in a head.
    content: u64,
}

impl Opening {
    fn of(front: &[u8]) -> Self {
        let start = if front.starts_with(BYTE_ORDER_MARK) { BYTE_ORDER_MARK.len() } else { 0 };
        let mut emitter = DefaultEmitter::<usize>::new_with_span();
        emitter.naively_switch_states(true);
        let (mut content, mut first_style, mut is_in_element) = (0, None, false);
        for token in Tokenizer::new_with_emitter(&front[start..], emitter).flatten() {
            match token {
                Token::Doctype(doctype) => content = doctype.span.end,
                Token::String(text) if !is_in_element && !text.trim_ascii().is_empty() => break,
                Token::StartTag(tag) => {
                    // An important style in the tag itself would beat our style sheet, so we must come before it.
                    let style = tag.attributes.get(&b"style"[..]);
                    match &tag.name[..] {
                        _ if style.is_some_and(|style| style.contains(&b'!')) => break,
                        b"style" | b"title" => is_in_element = true,
                        b"html" | b"head" | b"meta" | b"base" | b"link" | b"body" => {}
                        _ => break,
                    }
                    if matches!(&tag.name[..], b"style" | b"link" | b"body") {
                        first_style.get_or_insert(content);
                    }
                    if !is_in_element {
                        content = tag.span.end;
                    }
                    if &tag.name[..] == b"body" {
                        break;
                    }
                }
                Token::EndTag(tag) if is_in_element || &tag.name[..] == b"head" => {
                    (content, is_in_element) = (tag.span.end, false)
                }
                Token::EndTag(_) => break,
                // An unclosed comment reaches to the end, so the banner never goes directly after one.
                _ => {}
            }
        }
        Self {
            first_style: (start + first_style.unwrap_or(content)) as u64,
            content: (start + content) as u64,
        }
    }
}

/// The offset before the end tags of `body` and `html`, if the page ends with them.
fn end_of_content(page: &Body) -> io::Result<u64> {
    let start = page.len().saturating_sub(4096);
    let back = page.read(start..page.len())?.to_ascii_lowercase();
    let mut rest = &back[..];
    for end_tag in [b"</html>", b"</body>"] {
        rest = rest.trim_ascii_end().strip_suffix(end_tag).unwrap_or(rest);
    }
    Ok(start + rest.len() as u64)
}

/// Whether one of the `words`, which are in lower case, stands in this range of the page.
fn mentions(page: &Body, range: Range<u64>, words: &[&[u8]]) -> io::Result<bool> {
    const STEP: u64 = 64 << 10;
    for start in range.clone().step_by(STEP as usize) {
        let text = page.read(start..range.end.min(start + STEP + 16))?.to_ascii_lowercase();
        if words.iter().any(|word| memchr::memmem::find(&text, word).is_some()) {
            return Ok(true);
        }
    }
    Ok(false)
}
