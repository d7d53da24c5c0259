//! What the site knows about its people: who is behind an alias, and where their scripts are.

pub mod aliases;
pub mod ldap;
pub mod shelf;
pub mod template;
