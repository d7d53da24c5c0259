//! Adds a text to what the reader of a message sees, such as a disclaimer or a warning.
//!
//! | File | Its part |
//! |---|---|
//! | [`finder`] | Finds the parts that a mail program shows as the message's text. |
//! | [`text_part`] | Writes one such part anew, in its character set and transfer encoding. |
//! | [`markup`] | Finds the spot in HTML, and keeps the sender's styles from hiding a banner there. |
//! | [`rewrite`] | Puts the message together again. All other bytes stay as they are. |

mod finder;
mod markup;
mod rewrite;
mod text_part;
mod wording;

pub use self::markup::escape_html;
pub use self::rewrite::add;
pub use self::wording::{Banner, Side};
