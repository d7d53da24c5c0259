//! `banner`, which adds a disclaimer or a warning to what the reader sees.
//!
//! The command only notes the banner in the message's version, and the text goes in when the copy is delivered. So later
//! tests see the sender's own text, and a copy that is redirected to another site can leave without it.

use super::prelude::*;
use crate::message::banner::{Banner, Side, escape_html};
use crate::sieve::strings::Piece;

pub const EXTENSION: Extension = Extension {
    capabilities: &[capability("vnd.sievegate.banner").only_for(Privilege::Domain)],
    words: &[command("banner", banner).needing("vnd.sievegate.banner").only_for(Privilege::Domain)],
};

const MAX_BANNERS: usize = 8;
const LONGEST_BANNER: usize = 64 << 10;

fn banner(call: &mut Call<'_>) -> Compiled {
    call.read_tags(&[&[
        tags(Takes::Nothing, &["top", "bottom", "once", "wrap"]),
        tags(Takes::String, &["html"]),
    ]])?;
    let side = call.tags.choice(&[("top", Side::Top), ("bottom", Side::Bottom)])?.unwrap_or(Side::Bottom);
    let (once, wraps) = (call.tags.has("once"), call.tags.has("wrap"));
    let (text, html) = (call.string("a text", any)?, call.tag_string("html", any)?);
    if text.constant().is_some_and(|text| text.trim_ascii().is_empty()) {
        return Err(
            call.fault("the banner has no text", "write the words that readers of plain text are to see")
        );
    }
    let command = Operation::command(move |machine| {
        // A message whose parts cannot be found fails the script here, where that is reported.
        machine.base().parts()?;
        let html = html.as_ref().map(|html| markup(html, machine)).transpose()?;
        let banner = Banner { side, text: machine.text(&text)?, html, is_set_off: true, once, wraps };
        let size = banner.text.len() + banner.html.as_ref().map_or(0, String::len);
        machine.work.spend(1000 + 50 * size)?;
        let banners = &mut machine.effects.edits.version.banners;
        if !banners.contains(&banner) {
            banners.push(banner);
        }
        if banners.len() > MAX_BANNERS || size > LONGEST_BANNER {
            return Err(format!(
                "a copy gets over {MAX_BANNERS} banners, or one of over {LONGEST_BANNER} bytes"
            )
            .into());
        }
        Ok(())
    });
    Ok(command.reading(Reads::Body))
}

/// Expands markup. The values of variables are escaped, so that a sender's text stays text.
fn markup(html: &Str, machine: &Machine<'_>) -> Step<String> {
    let Str::Pieces(pieces) = html else { return machine.text(html) };
    let expand = |piece: &Piece| {
        let text = machine.text(&Str::Pieces([piece.clone()].into()))?;
        Ok(if matches!(piece, Piece::Text(_)) { text } else { escape_html(&text) })
    };
    pieces.iter().map(expand).collect()
}
