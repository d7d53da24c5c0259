//! Text that people write and read: their files, and our messages about those.

pub mod diagnostic;
pub mod escape;
pub mod file;
pub mod hex;
pub mod invisible;
mod named_enum;
pub mod names;
pub mod stamp;
pub mod utf7;
pub mod wording;

pub(crate) use self::named_enum::named_enum;
