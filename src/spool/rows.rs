//! Adds, measures and deletes copies, together with the mails and bodies that they share.

use std::collections::HashMap;
use std::sync::Arc;

use super::copy::NewCopy;
use super::id::{MailId, new_id};
use super::splices::{self, SHARED_HEADER_PIECE};
use crate::database::{Error, Param, Result, Sql, params};
use crate::message::{Body, Field, Mail, header};
use crate::system::clock::Time;
use crate::text::escape::clip;

const INSERT_PIECE: &str = "INSERT INTO bodies VALUES ($1, $2, $3)";

/// Selects retained copies. It is written so that the database does not use the index on `state` for it.
pub(super) const IS_RETAINED: &str = "state || '' IN ('discarded', 'jettisoned', 'rejected')";
/// The bytes that a copy's own row takes, without the mail that it refers to.
pub(super) const OWN_SIZE: &str = "(OCTET_LENGTH(trace) + 600)";

/// Measures the space that retained copies take. A mail that several copies share counts once.
pub(super) fn retained_bytes(sql: &mut dyn Sql) -> Result<u64> {
    let statement = format!(
        "SELECT CAST((SELECT COALESCE(SUM({OWN_SIZE}), 0) FROM copies WHERE {IS_RETAINED})
                   + (SELECT COALESCE(SUM(size), 0) FROM mails
                      WHERE EXISTS (SELECT 1 FROM copies WHERE mail = mails.id AND {IS_RETAINED})) AS BIGINT)"
    );
    Ok(sql.query_one(&statement, &[])?.ok_or(Error::Gone)?.int()? as u64)
}

/// Stores copies as part of a larger transaction.
pub(super) fn insert(sql: &mut dyn Sql, copies: &[NewCopy], now: Time) -> Result<()> {
    let mut mails = HashMap::<*const Mail, MailId>::new();
    let mut bodies = HashMap::<*const Body, (String, i64)>::new();
    for copy in copies {
        let mail = Arc::as_ptr(&copy.mail);
        if let std::collections::hash_map::Entry::Vacant(entry) = mails.entry(mail) {
            entry.insert(insert_mail(sql, &copy.mail, &mut bodies)?);
        }
        copy.insert(sql, &mails[&mail], now)?;
    }
    Ok(())
}

/// A field's text, as a listing shows it.
pub(super) fn line_of(fields: &[Field], name: &str) -> String {
    clip(&header::find(fields, name).map_or("", Field::decoded).replace(char::is_control, " "), 500).into()
}

fn insert_mail(
    sql: &mut dyn Sql,
    mail: &Mail,
    bodies: &mut HashMap<*const Body, (String, i64)>,
) -> Result<MailId> {
    let id = new_id();
    let (body_id, pieces) = match &mail.body {
        None => (id.clone(), 0),
        Some(body) if bodies.contains_key(&Arc::as_ptr(body)) => bodies[&Arc::as_ptr(body)].clone(),
        Some(body) => {
            let mut pieces = 0;
            for chunk in body.chunks(body.all()) {
                pieces += 1;
                sql.execute(INSERT_PIECE, params![&id, pieces, &*chunk?])?;
            }
            bodies.entry(Arc::as_ptr(body)).or_insert((id.clone(), pieces)).clone()
        }
    };
    if let Some(shared) = &mail.shared_fields {
        let is_stored = "SELECT piece FROM bodies WHERE id = $1 AND piece = $2";
        if sql.query_one(is_stored, params![&body_id, SHARED_HEADER_PIECE])?.is_none() {
            sql.execute(INSERT_PIECE, params![&body_id, SHARED_HEADER_PIECE, &*shared.header.bytes])?;
        }
    }
    let splices = mail.shared_fields.as_ref().map_or(&[][..], |shared| &shared.splices);
    let fields = mail.fields();
    sql.execute(
        "INSERT INTO mails VALUES ($1, $2, $3, $4, $5, $6, $7, $8, '', '', $9)",
        params![
            &id,
            &body_id,
            pieces,
            mail.size() as i64,
            &line_of(&fields, "Subject"),
            &*mail.head,
            &*mail.tail,
            &line_of(&fields, "From"),
            &splices::to_text(splices)
        ],
    )?;
    Ok(MailId(id))
}

/// Locks the mails that share this mail's body against other nodes that add or remove copies. Otherwise two nodes could
/// each leave the deletion of the bytes to the other, or one could delete bytes that a new copy needs.
pub(super) fn lock_message(sql: &mut dyn Sql, mail: &MailId) -> Result<()> {
    sql.lock(
        "SELECT id FROM mails WHERE body = (SELECT body FROM mails WHERE id = $1) ORDER BY id",
        params![mail],
    )
}

/// Deletes the copies that `condition` picks, and whatever only they used. Gives their number.
pub(super) fn remove(sql: &mut dyn Sql, condition: &str, params: &[Param<'_>]) -> Result<usize> {
    let removed = sql.query(&format!("DELETE FROM copies WHERE {condition} RETURNING mail"), params)?;
    let count = removed.len();
    for mut row in removed {
        let Ok(mail) = row.text().map(MailId) else { continue };
        lock_message(sql, &mail)?;
        let unused = "DELETE FROM mails WHERE id = $1 AND NOT EXISTS (SELECT 1 FROM copies WHERE mail = $1) RETURNING body";
        if let Some(mut row) = sql.query_one(unused, params![&mail])? {
            let unused =
                "DELETE FROM bodies WHERE id = $1 AND NOT EXISTS (SELECT 1 FROM mails WHERE body = $1)";
            sql.execute(unused, params![&row.text()?])?;
        }
    }
    Ok(count)
}
