//! Which copies a list of mail shows: a user's own under `/`, or all that an administrator looks after under `/admin`.

use maud::Markup;

use super::document::Trouble;
use super::page::filled;
use super::roles::User;
use super::search::{PAGE, Search};
use crate::spool::{CopyState, Filter, StoredCopy};

/// A user's own discarded mail. Users may not see mail that was jettisoned, rejected or held.
pub fn own_mail(user: &User) -> Filter {
    Filter { states: vec![CopyState::Discarded], owner: Some(user.name()), ..Filter::default() }
}

/// The states that an administrator's list can show.
pub fn states(user: &User) -> Vec<CopyState> {
    CopyState::AT_REST.into_iter().chain(user.is_admin().then_some(CopyState::Waiting)).collect()
}

/// All that the search finds in the list at the user's path, on all of its pages.
pub fn found_by(user: &User, search: &Search) -> Result<Filter, Trouble> {
    let (received_after, received_before) = search.times()?;
    let mut filter = own_mail(user);
    if user.is_under_admin() {
        filter = Filter {
            states: states(user),
            domains: user.domains(),
            to: filled(&search.to).map(|to| user.policy.site.as_searched(&to)),
            rule: filled(&search.rule),
            ..Filter::default()
        };
        if let Some(&state) = filter.states.iter().find(|state| state.name() == search.state) {
            filter.states = vec![state];
        }
    }
    Ok(Filter { words: filled(&search.words), received_after, received_before, ..filter })
}

/// One page of what `filter` finds, and the buttons for the other pages.
pub async fn page_of(
    user: &User,
    filter: Filter,
    search: &Search,
) -> Result<(Vec<StoredCopy>, Markup), Trouble> {
    let (spool, mut copies) = (&user.stores().spool, Vec::new());
    let found =
        spool.list(Filter { before_id: filled(&search.before), limit: PAGE as i64 + 1, ..filter }).await?;
    for copy in found.iter().take(PAGE) {
        copies.push(spool.described(copy).await);
    }
    let next = if found.len() > PAGE { copies.last().map(|last| last.id.to_string()) } else { None };
    Ok((copies, search.pager(next)))
}
