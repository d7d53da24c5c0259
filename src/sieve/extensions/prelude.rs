//! What most extensions are written with.

pub(super) use crate::sieve::action::{self, Action, ActionKind};
pub(super) use crate::sieve::call::{Call, any};
pub(super) use crate::sieve::comparison::{Gathered, compare, comparison};
pub(super) use crate::sieve::extension::{Compiled, Extension, Form, Word, capability, command, test, word};
pub(super) use crate::sieve::facts::{Privilege, Reads, Reference};
pub(super) use crate::sieve::fields::Fields;
pub(super) use crate::sieve::machine::Machine;
pub(super) use crate::sieve::matching::{Keys, MATCH_TYPE, MATCH_TYPE_BUT_LIST, MatchType, Matching};
pub(super) use crate::sieve::operation::{Exit, Operation};
pub(super) use crate::sieve::step::{Break, Step};
pub(super) use crate::sieve::strings::{List, Str, owned};
pub(super) use crate::sieve::syntax::Fault;
pub(super) use crate::sieve::tags::{TagGroup, Takes, tags};
