//! `approve`, which holds a copy until one of some people accepts it.

use std::time::Duration;

use super::prelude::*;
use crate::config::values::Period;
use crate::sieve::action::Approve;
use crate::system::clock::DAY;
use crate::text::file::lenient_text;

pub const EXTENSION: Extension = Extension {
    capabilities: &[capability("vnd.sievegate.approve").only_for(Privilege::Domain)],
    words: &[command("approve", approve).needing("vnd.sievegate.approve").only_for(Privilege::Domain)],
};

const USUAL_WAIT: Duration = DAY.saturating_mul(3);
const MAX_APPROVERS: usize = 32;

fn period(text: &[u8]) -> Result<Duration, String> {
    match lenient_text(text).parse()? {
        Period(Duration::ZERO) => Err("nobody can approve in no time".into()),
        Period(period) => Ok(period),
    }
}

fn approve(call: &mut Call<'_>) -> Compiled {
    call.read_tags(&[&[tags(Takes::String, &["within"])]])?;
    let (approvers, within) =
        (call.list("the approvers' addresses", action::address)?, call.tag_string("within", period)?);
    if approvers.len() > MAX_APPROVERS {
        return Err(call
            .fault(format!("there are over {MAX_APPROVERS} approvers"), "name an alias that leads to them"));
    }
    Ok(Operation::action(ActionKind::Hold, move |machine| {
        let approvers = machine.scope.expand_all(&approvers)?;
        machine.collect(Action::Approve(Approve {
            approvers: approvers.iter().map(|text| action::address(text)).collect::<Result<_, _>>()?,
            within: machine.optional(within.as_ref(), period)?.unwrap_or(USUAL_WAIT),
        }))
    }))
}
