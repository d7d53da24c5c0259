//! Regular expressions and wildcards, in each dialect that operators and users write them in.
//!
//! | Dialect | Front end | Compiled form |
//! |---|---|---|
//! | Sieve's `:regex` | [`posix`] | [`Regex`] |
//! | The patterns of mailing lists | [`majordomo`] | [`Regex`] |
//! | Sieve's `:matches` | [`Glob::new`] | [`Glob`], or for a body [`Regex`] |
//! | Postfix's regexp tables | [`postfix`], through [`posix`] | [`Backtracking`] |
//! | Postfix's pcre tables, and postgrey's lists | [`postfix`] | [`Backtracking`] |
//! | Settings in which `*` is the only wildcard | [`Wildcards`], [`covers`] | None; the text is matched as it is |
//!
//! A search matches, does not match, or is [`Unfinished`]. Each caller decides what the last means.
//! Nothing here uses a file, a thread or a runtime. The patterns of the mapping language are in `mapping`.

mod backtracking;
mod bytes;
mod glob;
pub mod majordomo;
pub mod posix;
pub mod postfix;
mod regex;
mod unfinished;
mod wildcards;

pub use self::backtracking::{Backtracking, Haystack};
pub use self::bytes::push_literal;
pub use self::glob::Glob;
pub use self::regex::{Flags, Regex, SMALL_CACHE, Stream};
pub use self::unfinished::Unfinished;
pub use self::wildcards::{Wildcards, covers};
