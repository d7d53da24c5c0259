//! Mail that waits for a confirmation, a moderator's approval or the end of a delay.
//!
//! Every notice that a ticket may need is written when its message arrives, and parked. An answer
//! then only moves copies between states, in one transaction that holds the ticket's row, so it
//! takes effect exactly once however many processes share the spool.

use super::clock::Reading;
use super::damage::set_ticket_aside;
use super::rows::remove;
use super::ticket::{Approval, Choice, ScriptsTicket, Ticket, Token, Turn};
use super::{CopyId, Spool, StoredCopy};
use crate::database::{Conditions, Error, Result, Row, Sql, params};
use crate::smtp::site::MailboxKey;
use crate::system::clock::Time;
use crate::system::metrics::{LookupKind, lookup_failed};

#[derive(Clone, Debug)]
pub enum Voter {
    Holder(Token),
    /// A moderator who answers without a token. The answer counts as that moderator's one approval.
    Moderator(MailboxKey),
    /// An administrator, whose answer releases or rejects the message whatever approvals are missing.
    Administrator,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Progress {
    /// The message is in the outbox.
    Released,
    Rejected,
    Expired,
    Waiting,
}

#[derive(Clone, Debug)]
pub struct Answered {
    /// The ticket as it is after the answer.
    pub ticket: Ticket,
    pub progress: Progress,
    /// The mailbox of whoever answered, unless an administrator did.
    pub by: Option<MailboxKey>,
    /// The copies that waited.
    pub copies: Vec<StoredCopy>,
}

fn parse(mut row: Row) -> Result<Ticket> {
    serde_json::from_str(&row.text()?).map_err(|_| Error::DamagedRow)
}

const MODERATOR: &str = "moderator ";

fn moderator_key(mailbox: &MailboxKey) -> String {
    format!("{MODERATOR}{mailbox}")
}

/// Locks and reads the ticket that `key`, a token's digest or a copy's id, belongs to. The UPDATE changes nothing, and
/// only takes the row's lock.
fn lock(sql: &mut dyn Sql, key: &str) -> Result<Option<Ticket>> {
    let statement = "UPDATE waits SET due = due WHERE id IN (SELECT ticket FROM wait_keys WHERE name = $1) RETURNING content";
    sql.query_one(statement, params![key])?.map(parse).transpose()
}

/// Stores a ticket whose copies are in the same transaction, and begins its first turn.
pub(super) fn open(sql: &mut dyn Sql, mut ticket: Ticket, now: Time) -> Result<()> {
    let digests = ticket.turns.iter().flat_map(Turn::holders).map(|holder| holder.digest.as_str().to_owned());
    let moderators = ticket.moderators.iter().map(moderator_key);
    for key in digests.chain(moderators).chain(ticket.copies.iter().map(CopyId::to_string)) {
        sql.execute("INSERT INTO wait_keys VALUES ($1, $2)", params![&key, &ticket.id])?;
    }
    sql.execute("INSERT INTO waits VALUES ($1, 0, '')", params![&ticket.id])?;
    ticket.since = now;
    advance(sql, &mut ticket, now).map(drop)
}

/// Moves a parked notice to the outbox.
fn send(sql: &mut dyn Sql, copy: &CopyId, now: Time) -> Result<()> {
    let statement =
        "UPDATE copies SET state = 'outgoing', queued = $1, due = 0 WHERE id = $2 AND state = 'parked'";
    sql.execute(statement, params![now, copy]).map(drop)
}

fn delete_parked<'a>(sql: &mut dyn Sql, mut copies: impl Iterator<Item = &'a CopyId>) -> Result<()> {
    copies.try_for_each(|copy| remove(sql, "id = $1 AND state = 'parked'", params![copy]).map(drop))
}

fn drop_unsent(sql: &mut dyn Sql, turn: &Turn) -> Result<()> {
    delete_parked(sql, turn.holders().filter_map(|holder| holder.reminder.as_ref()).chain(&turn.notices))
}

fn end_turn(sql: &mut dyn Sql, ticket: &mut Ticket, now: Time) -> Result<()> {
    ticket.since = now;
    if ticket.turns.is_empty() { Ok(()) } else { drop_unsent(sql, &ticket.turns.remove(0)) }
}

/// Moves on to the first turn that is not complete, sends its notices and saves the ticket. If no turn is left, the
/// message is released.
fn advance(sql: &mut dyn Sql, ticket: &mut Ticket, now: Time) -> Result<Progress> {
    while let Some(turn) = ticket.turns.first_mut() {
        std::mem::take(&mut turn.notices).iter().try_for_each(|notice| send(sql, notice, now))?;
        if turn.is_complete() {
            end_turn(sql, ticket, now)?;
            continue;
        }
        let content = serde_json::to_string(ticket).map_err(|error| Error::Internal(error.to_string()))?;
        let due = ticket.reminds().unwrap_or(Time::NEVER).min(ticket.expires());
        sql.execute(
            "UPDATE waits SET due = $1, content = $2 WHERE id = $3",
            params![due, &content, &ticket.id],
        )?;
        let note = format!("waits for {}. {}", ticket.awaits(), ticket.reason);
        for copy in &ticket.copies {
            let statement = "UPDATE copies SET due = $1, note = $2 WHERE id = $3 AND state = 'waiting'";
            sql.execute(statement, params![ticket.expires(), note.trim_end(), copy])?;
        }
        return Ok(Progress::Waiting);
    }
    close(sql, ticket, Progress::Released, now)
}

/// Ends a ticket. Copies that are not released are retained, like any other mail that we accepted and did not deliver.
fn close(sql: &mut dyn Sql, ticket: &mut Ticket, progress: Progress, now: Time) -> Result<Progress> {
    let (state, due, note) = match progress {
        Progress::Released => ("outgoing", Time(0), "released"),
        Progress::Rejected => ("rejected", now + ticket.retain, "rejected while it waited"),
        _ if ticket.for_script.is_some() => ("held", Time::NEVER, "nobody answered in time"),
        Progress::Expired | Progress::Waiting => {
            ("discarded", now + ticket.retain, "nobody answered in time")
        }
    };
    for copy in &ticket.copies {
        let statement = "UPDATE copies SET state = $1, due = $2, note = $3, queued = $4 WHERE id = $5 AND state = 'waiting'";
        sql.execute(statement, params![state, due, note, now, copy])?;
    }
    if let Some(ScriptsTicket { if_rejected, if_lapsed, .. }) = &ticket.for_script {
        match (progress, if_rejected, if_lapsed) {
            (Progress::Rejected, Some(notice), _) | (Progress::Expired, _, Some(notice)) => {
                send(sql, notice, now)?
            }
            _ => {}
        }
        delete_parked(sql, if_rejected.iter().chain(if_lapsed))?;
    }
    ticket.turns.drain(..).try_for_each(|turn| drop_unsent(sql, &turn))?;
    sql.execute("DELETE FROM wait_keys WHERE ticket = $1", params![&ticket.id])?;
    sql.execute("DELETE FROM waits WHERE id = $1", params![&ticket.id])?;
    Ok(progress)
}

/// Counts one approval, and uses up the token that came with it.
fn approve(sql: &mut dyn Sql, approval: &mut Approval, mailbox: &MailboxKey) -> Result<()> {
    approval.missing = approval.missing.saturating_sub(1);
    approval.moderators.retain(|other| other != mailbox);
    let spent: Vec<_> = approval.holders.extract_if(.., |holder| holder.key == *mailbox).collect();
    delete_parked(sql, spent.iter().filter_map(|holder| holder.reminder.as_ref()))
}

pub(super) fn answer(
    sql: &mut dyn Sql,
    key: &str,
    voter: &Voter,
    choice: Choice,
    now: Time,
) -> Result<Option<Answered>> {
    let Some(mut ticket) = lock(sql, key)? else { return Ok(None) };
    let by = match voter {
        Voter::Holder(token) => ticket.holder(token, now).map(|holder| holder.key.clone()),
        Voter::Moderator(mailbox) => ticket.moderators.contains(mailbox).then(|| mailbox.clone()),
        Voter::Administrator => None,
    };
    let progress = match (choice, &by) {
        (_, None) if !matches!(voter, Voter::Administrator) => return Ok(None),
        (Choice::Reject, _) => close(sql, &mut ticket, Progress::Rejected, now)?,
        (Choice::Accept, None) => close(sql, &mut ticket, Progress::Released, now)?,
        (Choice::Accept, Some(mailbox)) => {
            let is_theirs = |approval: &&mut Approval| match voter {
                Voter::Holder(_) => approval.holders.iter().any(|holder| holder.digest.as_str() == key),
                _ => approval.missing > 0 && approval.moderators.contains(mailbox),
            };
            let Some(approval) = ticket.current_approvals().iter_mut().find(is_theirs) else {
                return Ok(None);
            };
            approve(sql, approval, mailbox)?;
            advance(sql, &mut ticket, now)?
        }
    };
    let mut copies = Vec::new();
    for id in &ticket.copies {
        copies.extend(StoredCopy::select(sql, "copies.id = $1", params![id])?);
    }
    Ok(Some(Answered { ticket, progress, by, copies }))
}

/// Sends one ticket's reminders or ends its turn, whichever is due. `None` if another process has closed the ticket, or
/// if the ticket is damaged.
fn attend(sql: &mut dyn Sql, id: &str, now: Time) -> Result<Option<(Ticket, Progress)>> {
    let mut ticket = match lock(sql, id) {
        Ok(Some(ticket)) => ticket,
        Ok(None) => return Ok(None),
        Err(Error::DamagedRow) => return set_ticket_aside(sql, id, now).map(|()| None),
        Err(error) => return Err(error),
    };
    let progress = if now < ticket.expires() {
        if ticket.reminds().is_some_and(|time| time <= now) {
            for approval in ticket.current_approvals() {
                let reminders: Vec<_> =
                    approval.holders.iter_mut().filter_map(|holder| holder.reminder.take()).collect();
                if approval.missing > 0 {
                    reminders.iter().try_for_each(|copy| send(sql, copy, now))?;
                }
                delete_parked(sql, reminders.iter())?;
            }
        }
        advance(sql, &mut ticket, now)?
    } else if ticket.turns.first().is_some_and(|turn| turn.fulfills) {
        end_turn(sql, &mut ticket, now)?;
        advance(sql, &mut ticket, now)?
    } else {
        close(sql, &mut ticket, Progress::Expired, now)?
    };
    Ok(Some((ticket, progress)))
}

impl Spool {
    /// Lists tickets with ids below `before_id`, newest first. With `moderators`, it lists only the tickets that one of
    /// these mailboxes moderates.
    pub async fn tickets(
        &self,
        moderators: Option<&[MailboxKey]>,
        before_id: Option<&str>,
        limit: i64,
    ) -> Result<Vec<Ticket>> {
        let mut conditions = Conditions::default();
        if let Some(id) = before_id {
            conditions.with_text("id < $", id);
        }
        if let Some(moderators) = moderators {
            conditions.with_any(
                "id IN (SELECT ticket FROM wait_keys WHERE name = $)",
                moderators.iter().map(moderator_key),
            );
        }
        let statement =
            format!("SELECT content FROM waits WHERE {} ORDER BY id DESC LIMIT {limit}", conditions.clause());
        let read = move |sql: &mut dyn Sql| {
            let note = |error: &Error| lookup_failed(LookupKind::Spool, "a ticket", error);
            let rows = sql.query(&statement, &conditions.params())?;
            Ok(rows.into_iter().filter_map(|row| parse(row).inspect_err(note).ok()).collect())
        };
        self.database.read(read).await
    }

    /// Up to 500 of the mailboxes that moderate a ticket now.
    pub async fn moderators(&self) -> Result<Vec<MailboxKey>> {
        let statement =
            format!("SELECT DISTINCT name FROM wait_keys WHERE name LIKE '{MODERATOR}%' LIMIT 500");
        let rows = self.database.read(move |sql| sql.query(&statement, &[])).await?;
        rows.into_iter()
            .map(|mut row| Ok(MailboxKey::from_stored(row.text()?.split_off(MODERATOR.len()))))
            .collect()
    }

    /// Finds a ticket by `key`, which is the id of one of its copies or the digest of one of its tokens.
    pub async fn ticket(&self, key: &str) -> Result<Option<Ticket>> {
        let key = key.to_ascii_lowercase();
        let statement = "SELECT content FROM waits JOIN wait_keys ON ticket = id WHERE name = $1";
        self.database.read(move |sql| sql.query_one(statement, params![&key])?.map(parse).transpose()).await
    }

    /// `key` is as for [`Self::ticket`]. `None` if no ticket waits for an answer from this voter.
    pub async fn answer(
        &self,
        key: &str,
        voter: Voter,
        choice: Choice,
        now: Time,
    ) -> Result<Option<Answered>> {
        let key = key.to_ascii_lowercase();
        self.database.write(move |sql| answer(sql, &key, &voter, choice, now)).await
    }

    /// Sends the reminders that are due, and ends the turns whose time is up, for a batch of tickets.
    pub async fn attend(&self, clock: Reading) -> Result<Vec<(Ticket, Progress)>> {
        let due = "SELECT id FROM waits WHERE due <= $1 AND (due <= $2 OR id >= $3) ORDER BY due LIMIT 200";
        let (now, since_the_jump) = (clock.now, CopyId::first_at(clock.jumped));
        let read = move |sql: &mut dyn Sql| sql.query(due, params![now, clock.old_time(), &since_the_jump]);
        let mut attended = Vec::new();
        for mut row in self.database.read(read).await? {
            attended.extend(self.database.write(move |sql| attend(sql, &row.text()?, now)).await?);
        }
        Ok(attended)
    }
}
