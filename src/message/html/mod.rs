//! The text that a browser shows of HTML, found in one pass in bounded memory.
//!
//! html5gum cuts the input into tokens as the HTML standard says. No tree is built. Blocks end lines,
//! cells end words, and other tags end nothing.

mod elements;
mod hiding;
mod style;
mod tokens;
mod words;

use std::io::{self, Read, Write};

use html5gum::{IoReader, Tokenizer};

use self::tokens::Tokens;

/// Writes lines that end in LF, with no empty ones and with single spaces. In XHTML any tag can close itself.
pub(super) fn write_text(html: &mut dyn Read, is_xhtml: bool, out: &mut dyn Write) -> io::Result<()> {
    match Tokenizer::new_with_emitter(IoReader::new(html), Tokens::new(is_xhtml, out)).next() {
        Some(Ok(error) | Err(error)) => Err(error),
        None => Ok(()),
    }
}

/// The character set in the first `meta` tag of `front` that has one. A `utf-` label is ignored: UTF-8 needs no
/// conversion, and a page whose tag can be read as ASCII is not UTF-16.
pub(super) fn declared_label(front: &[u8]) -> Option<String> {
    let front = String::from_utf8_lossy(front).to_ascii_lowercase();
    let label =
        front.split("<meta").skip(1).find_map(|tag| Some(tag.split('>').next()?.split_once("charset")?.1))?;
    let label = label.trim_start_matches(['=', ' ', '"', '\'']).split(['"', '\'', ';', '/']).next()?;
    (!label.starts_with("utf-")).then(|| label.into())
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::testing::seeded;

    fn text(mut html: impl Read) -> String {
        let mut out = Vec::new();
        write_text(&mut html, false, &mut out).unwrap();
        String::from_utf8(out).unwrap()
    }

    #[test]
    fn the_text_is_what_a_reader_sees() {
        for (html, shown) in [
            ("<table><tr><td>3</td><td>12 EUR<tr><td>x</table>", "3 12 EUR\nx"),
            ("<div>Your</div>\n<DIV>in<b>voi</b>ce</div>is<br>due", "Your\ninvoice\nis\ndue"),
            ("<a href=\"x>\">Click</a> here", "Click here"),
            ("<!---->a<!-- b -->c<!-->d", "acd"),
            ("<head><title>t</title><style type=\"text/css\">p{}</style>a<script>'</p>'</script>b", "ab"),
            ("a < b &amp c&nbsp; &euro;&#x41;", "a < b & c €A"),
            ("Vi&shy;a</div>g&#8203;ra", "Viagra"),
            ("a<span style='color:red; DISPLAY : none'>x<span>y</span>z</span>b", "ab"),
            ("<div><span hidden>x</div>a<p hidden>y<p>b", "a\nb"),
            ("<style>i{display:inline!important}</style><i style=display:none>a</i>", "a"),
            ("<table hidden>a<tr><td>x</td></table>b<template>y</template>", "ab"),
            ("<i style=display:block>a<i>b</i>c</i>d<div style='display:inline'>e</div>f", "abc\ndef"),
            ("<div style=\"background:url(a;display:none;)\">a</div>", "a"),
            ("<svg><style/></svg>a<pre>b\nc</pre>", "a\nb\nc"),
        ] {
            assert_eq!(text(html.as_bytes()), shown, "{html}");
        }
    }

    #[test]
    fn a_long_text_without_tags_is_written_before_all_of_it_is_read() {
        struct Broken;
        impl Read for Broken {
            fn read(&mut self, _: &mut [u8]) -> io::Result<usize> {
                Err(io::ErrorKind::Other.into())
            }
        }
        for start in ["", "<pre>", "<textarea>", "<plaintext>"] {
            let (html, mut out) = (format!("{start}{}", "a line\n".repeat(50_000)), Vec::new());
            assert!(write_text(&mut html.as_bytes().chain(Broken), false, &mut out).is_err());
            assert!(out.len() > html.len() - (64 << 10), "{start}");
        }
    }

    #[test]
    fn a_failure_to_write_is_reported() {
        assert!(write_text(&mut &b"<p>some text"[..], false, &mut &mut [0; 4][..]).is_err());
    }

    proptest! {
        #![proptest_config(seeded(512))]

        #[test]
        fn the_text_is_the_same_however_it_is_read(
            html in "(<p>|</p>|<i hidden>|</i>|<style>|</style>|<!--|-->|&euro;|some longer plain words|[a€<>& \n]){0,20}",
            cut in 0..60_usize,
        ) {
            let (front, back) = html.as_bytes().split_at(cut.min(html.len()));
            let whole = text(html.as_bytes());
            prop_assert_eq!(&text(front.chain(back)), &whole);
            prop_assert!(!whole.contains("  ") && !whole.contains("\n\n") && whole.trim() == whole);
        }
    }
}
