//! What the HTML standard's parser and its default style sheet say of each element.

use html5gum::State;

/// The block elements, each of which starts and ends a line. The list must stay sorted.
pub const BLOCKS: [&str; 43] = [
    "address",
    "article",
    "aside",
    "blockquote",
    "caption",
    "center",
    "dd",
    "details",
    "dir",
    "div",
    "dl",
    "dt",
    "fieldset",
    "figcaption",
    "figure",
    "footer",
    "form",
    "h1",
    "h2",
    "h3",
    "h4",
    "h5",
    "h6",
    "header",
    "hgroup",
    "legend",
    "li",
    "listing",
    "main",
    "menu",
    "nav",
    "ol",
    "option",
    "p",
    "plaintext",
    "pre",
    "search",
    "section",
    "summary",
    "table",
    "tr",
    "ul",
    "xmp",
];

/// For each byte, the index of the first block whose name starts with it or a later one.
const FIRST_BLOCK: [u8; 257] = {
    let (mut indexes, mut byte, mut index) = ([0; 257], 0, 0);
    while byte < indexes.len() {
        while index < BLOCKS.len() && (BLOCKS[index].as_bytes()[0] as usize) < byte {
            index += 1;
        }
        indexes[byte] = index as u8;
        byte += 1;
    }
    indexes
};

/// Returns the index of `name` in [`BLOCKS`]. It is called several times for each tag, so it compares only the names
/// with the same first letter.
#[inline]
pub fn block(name: &str) -> Option<usize> {
    let first = usize::from(name.bytes().next()?);
    let mut indexes = usize::from(FIRST_BLOCK[first])..usize::from(FIRST_BLOCK[first + 1]);
    indexes.find(|&index| BLOCKS[index].len() == name.len() && BLOCKS[index].bytes().eq(name.bytes()))
}

pub fn is_cell(name: &str) -> bool {
    matches!(name, "td" | "th")
}

/// Outside a table, these tags are ignored.
pub fn is_table_part(name: &str) -> bool {
    matches!(name, "caption" | "colgroup" | "tbody" | "td" | "tfoot" | "th" | "thead" | "tr")
}

/// These have no content and no end tag.
pub fn is_void(name: &str) -> bool {
    matches!(
        name,
        "area"
            | "base"
            | "basefont"
            | "bgsound"
            | "br"
            | "col"
            | "embed"
            | "frame"
            | "hr"
            | "image"
            | "img"
            | "input"
            | "keygen"
            | "link"
            | "meta"
            | "param"
            | "source"
            | "track"
            | "wbr"
    )
}

/// For an element whose content holds no tags: how that is read, and whether it is shown.
/// Mail programs run no scripts, so `noscript` is an ordinary element.
pub fn raw_content(name: &str) -> Option<(State, bool)> {
    Some(match name {
        "script" => (State::ScriptData, false),
        "style" | "iframe" | "noembed" | "noframes" => (State::RawText, false),
        "title" => (State::RcData, false),
        "textarea" => (State::RcData, true),
        "xmp" => (State::RawText, true),
        "plaintext" => (State::PlainText, true),
        _ => return None,
    })
}
