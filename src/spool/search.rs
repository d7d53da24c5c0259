//! Searches the spool for copies by state, address, words and time.
//!
//! The words of a mail are indexed by a background task of the server, or else by the first search that needs them.
//! That never happens while the SMTP client waits.

use super::copy::{CopyState, Envelope, StoredCopy};
use super::filter::Filter;
use super::id::MailId;
use super::rows::line_of;
use super::store::{Spool, StoredMail};
use crate::database::{Error, Result, Sql, params};
use crate::message::{Message, addresses, attachments, header};
use crate::smtp::site::MailboxKey;
use crate::text::names::fold_words;

/// How much of a mail is read for the names of its attachments.
const READ: usize = 32 << 20;
const BATCH: i64 = 500;
const BATCH_BYTES: usize = 4 << 20;

/// The number of copies that one rule has put in one state.
pub struct Group {
    pub state: CopyState,
    pub rule: String,
    pub rule_name: String,
    pub count: usize,
}

/// The text by which a search finds a mail.
struct Words {
    from: String,
    of_author: String,
    /// All the words. This is never empty, because an empty `words` column marks a mail that is not indexed yet.
    all: String,
}

fn words_of(bytes: &[u8]) -> Words {
    let message = Message::parse(bytes);
    let [from, to, cc, subject] = ["From", "To", "Cc", "Subject"].map(|name| line_of(&message.fields, name));
    let from_field = message.field("From").map(|field| field.unfolded()).unwrap_or_default();
    let mut author = from.clone();
    for address in addresses::find_all(&from_field).iter().take(5) {
        author += &format!(" <{}>", address.plain());
    }
    let all = fold_words(&format!("{author} {to} {cc} {subject} {}", attachments::names(&message).join(" ")));
    Words { from, of_author: fold_words(&author), all }
}

/// Extracts the words of some mails that are not indexed yet. The batch is small, since it holds a transaction open.
fn read_batch(sql: &mut dyn Sql, owner: Option<&MailboxKey>) -> Result<Vec<(MailId, Words)>> {
    let unread = match owner {
        Some(owner) => sql.query(
            "SELECT DISTINCT mail FROM copies JOIN mails ON mails.id = mail WHERE owner = $1 AND words = '' LIMIT $2",
            params![owner, BATCH],
        )?,
        None => sql.query("SELECT id FROM mails WHERE words = '' LIMIT $1", params![BATCH])?,
    };
    let (mut read, mut size) = (Vec::new(), 0);
    for id in unread.into_iter().filter_map(|mut row| row.text().ok()).map(MailId) {
        let bytes = match StoredMail::read(sql, &id).and_then(|mail| mail.bytes(sql, READ)) {
            Err(Error::Gone | Error::DamagedRow) => Vec::new(),
            bytes => bytes?,
        };
        read.push((id, words_of(&bytes)));
        size += bytes.len();
        if size > BATCH_BYTES {
            break;
        }
    }
    Ok(read)
}

impl Spool {
    /// Lists the copies that match `filter`, newest first unless it asks for the oldest.
    pub async fn list(&self, filter: Filter) -> Result<Vec<StoredCopy>> {
        self.prepare_for(&filter).await;
        let conditions = filter.conditions();
        let order = if filter.oldest_first { "ASC" } else { "DESC" };
        let rest = format!("{} ORDER BY copies.id {order} LIMIT {}", conditions.clause(), filter.limit);
        self.database.read(move |sql| StoredCopy::select(sql, &rest, &conditions.params())).await
    }

    /// Counts the copies that match `filter`, by state and rule. The largest group comes first.
    pub async fn groups(&self, filter: &Filter) -> Result<Vec<Group>> {
        self.prepare_for(filter).await;
        let conditions = filter.conditions();
        let statement = format!(
            "SELECT state, rule, rule_name, COUNT(*) FROM copies {} WHERE {} GROUP BY state, rule, rule_name ORDER BY 4 DESC, rule",
            if filter.needs_words() { "LEFT JOIN mails ON mails.id = mail" } else { "" },
            conditions.clause()
        );
        let mut groups = Vec::new();
        for mut row in self.database.read(move |sql| sql.query(&statement, &conditions.params())).await? {
            let state = row.text()?.parse()?;
            let [rule, rule_name] = [row.text(), row.text()].map(Result::unwrap_or_default);
            groups.push(Group { state, rule, rule_name, count: row.int()? as usize });
        }
        Ok(groups)
    }

    pub async fn count(&self, filter: &Filter) -> Result<usize> {
        Ok(self.groups(filter).await?.iter().map(|group| group.count).sum())
    }

    /// Indexes the mail that a search for words would otherwise miss. A later page of the search does not need that.
    async fn prepare_for(&self, filter: &Filter) {
        if filter.needs_words()
            && filter.before_id.is_none()
            && let Err(error) = self.read_for_searches(filter.owner.clone()).await
        {
            tracing::warn!(%error, "some copies can be found only by their subject and envelope");
        }
    }

    /// Indexes the words of each mail that is not indexed yet. With `owner`, only that owner's mails are indexed.
    pub async fn read_for_searches(&self, owner: Option<MailboxKey>) -> Result<()> {
        loop {
            let owner = owner.clone();
            let read = self.database.read(move |sql| read_batch(sql, owner.as_ref())).await?;
            if read.is_empty() {
                return Ok(());
            }
            let statement = "UPDATE mails SET author = $2, author_words = $3, words = $4 WHERE id = $1";
            let write = move |sql: &mut dyn Sql| {
                for (id, Words { from, of_author, all }) in &read {
                    sql.execute(statement, params![id, from, of_author, all])?;
                }
                Ok(())
            };
            self.database.write(write).await?;
        }
    }

    /// Returns the copy with `author` filled in. An older row may lack it, and then it is read from the mail's header.
    pub async fn described(&self, copy: &StoredCopy) -> StoredCopy {
        let mut copy = copy.clone();
        if copy.author.is_empty()
            && let Ok(mail) = self.mail(&copy).await
        {
            copy.author = line_of(&header::parse_fields(&mail.head).0, "From");
        }
        copy
    }

    /// The envelopes of the copies that have exactly this header.
    pub async fn envelopes_of(&self, message: &Message) -> Result<Vec<Envelope>> {
        let subject = line_of(&message.fields, "Subject");
        let read = move |sql: &mut dyn Sql| {
            StoredCopy::select(sql, "subject = $1 ORDER BY copies.id DESC LIMIT 1000", params![&subject])
        };
        let mut envelopes = Vec::new();
        for copy in self.database.read(read).await? {
            if header::parse_fields(&self.mail(&copy).await?.head).0 == message.fields {
                envelopes.push(copy.envelope);
            }
        }
        Ok(envelopes)
    }
}
