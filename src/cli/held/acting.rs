//! Releases, deletes and answers for copies: those that are named by their ids, or all that a search finds.

use anyhow::{Context, Result, bail, ensure};
use clap::Args;
use indicatif::ProgressBar;

use super::search::HeldSearch;
use crate::cli::output::{Form, print_json};
use crate::cli::question::confirm;
use crate::config::Config;
use crate::service::audit::Actor;
use crate::service::control::{self, Request};
use crate::service::handling::{Disposal, Summary};
use crate::service::{Stores, route};
use crate::smtp::address::Address;
use crate::smtp::site::Site;
use crate::spool::{Answered, Attempt, Choice, CopyState, Filter, Progress, StoredCopy, Token, Voter};
use crate::system::clock::Time;
use crate::text::escape::Escaped;
use crate::text::wording::count;

#[derive(Args)]
#[command(arg_required_else_help = true)]
pub struct Selection {
    /// As `held list` gives them. With none, the flags choose the copies, as for `held list`.
    #[arg(value_name = "ID")]
    ids: Vec<String>,
    #[command(flatten)]
    search: HeldSearch,
    /// Do not ask before handling all that the flags choose
    #[arg(long, short)]
    yes: bool,
}

/// What a command that acts on copies works with.
pub struct Desk<'a> {
    pub stores: &'a Stores,
    pub config: &'a Config,
    pub site: Site,
    pub actor: Actor,
    pub form: Form,
}

fn question(summary: &Summary, disposal: Disposal) -> String {
    let mut lines = Vec::new();
    for group in summary.groups.iter().take(10) {
        let name = if group.rule_name.is_empty() { String::new() } else { format!(" ({})", group.rule_name) };
        lines.push(format!(
            "{:>8} {} by {}",
            group.count,
            group.state.name(),
            Escaped(group.rule.clone() + &name)
        ));
    }
    if let Some(rest @ [_, ..]) = summary.groups.get(10..) {
        lines.push(format!("{:>8} by other rules", rest.iter().map(|group| group.count).sum::<usize>()));
    }
    lines.extend(summary.warnings());
    let all = count(summary.count, "message");
    lines.push(match disposal {
        Disposal::Release => format!("Release {all}, to be delivered unfiltered?"),
        Disposal::Delete => format!("Delete {all} for good?"),
    });
    lines.join("\n")
}

impl Desk<'_> {
    /// Finds a copy by its id, or by a token from one of its notices.
    pub async fn find(&self, id: &str) -> Result<StoredCopy> {
        let copy = match Token::find(id) {
            Some(token) => {
                self.stores.moderation().waiting_by_token(&token).await?.map(|waiting| waiting.copy)
            }
            None => self.stores.spool.find(id).await?,
        };
        copy.with_context(|| format!("there is no copy {}; see `sievegate held list`", Escaped(id)))
    }

    fn tell(&self, text: String) -> Result<()> {
        if self.form == Form::Text {
            say!("{text}")?;
        }
        Ok(())
    }

    /// Writes a line to the server's log. `what` says which copies.
    async fn log(&self, act: &str, what: String) {
        let line = format!("{act} by a command {what} by={}", self.actor);
        if let Err(error) = control::ask(self.config, Request::Log { line }).await {
            tracing::warn!(%error, "the server's log will not show this");
        }
    }

    /// Makes one attempt to send each copy in the outbox that is due.
    async fn send(&self) -> Result<Vec<(StoredCopy, Attempt)>> {
        Ok(self.stores.outbox.send_all(route(self.config, &self.site)).await?)
    }

    pub async fn answer(&self, id: &str, choice: Choice, moderator: Option<Address>) -> Result<()> {
        let voter =
            moderator.map_or(Voter::Administrator, |one| Voter::Moderator(self.site.mailbox(&one).key()));
        let token = Token::find(id);
        let answered = match &token {
            Some(token) => self.stores.moderation().answer_by_token(token, choice, &self.actor).await?,
            None => self.stores.moderation().answer_by_id(id, voter, choice, &self.actor).await?,
        };
        let Answered { ticket, progress, by, .. } = answered.with_context(|| {
            format!("{} does not wait for that answer; see `sievegate held list`", Escaped(id))
        })?;
        if token.is_some()
            && choice == Choice::Accept
            && let Some(holder) = by
        {
            control::ask(self.config, Request::GiveBackNotice { mailbox: holder.to_string() }).await?;
        }
        self.log(if choice == Choice::Accept { "accepted" } else { "rejected" }, format!("id={}", ticket.id))
            .await;
        self.send().await?;
        self.tell(match progress {
            Progress::Waiting => format!("{} now waits for {}", ticket.id, Escaped(ticket.awaits())),
            Progress::Released => format!("released {}", ticket.id),
            Progress::Rejected | Progress::Expired => format!("rejected {}", ticket.id),
        })
    }

    /// Gives whether every copy was handled.
    pub async fn handle(
        &self,
        Selection { ids, search, yes }: Selection,
        disposal: Disposal,
    ) -> Result<bool> {
        let (found, handled) = if ids.is_empty() {
            ensure!(
                search.to.is_some() || search.has_more_than_a_recipient(),
                "give an id, or a flag such as --rule"
            );
            ensure!(
                !search.has_a_blank_flag(),
                "a flag is blank, and would choose all mail; give it a value"
            );
            let can_be_handled = search.state.is_none_or(|state| CopyState::AT_REST.contains(&state));
            ensure!(can_be_handled, "mail in that state is handled one copy at a time; give its id");
            self.handle_all(search.into_filter(&self.site, &CopyState::AT_REST), disposal, yes).await?
        } else {
            let has_search =
                search.has_more_than_a_recipient() || (search.to.is_some() && disposal == Disposal::Delete);
            ensure!(!has_search, "give either ids or flags such as --rule, not both");
            let to = search.to.map(|to| to.parse()).transpose().map_err(anyhow::Error::msg)?;
            (ids.len(), self.handle_each(&ids, to.as_ref(), disposal).await)
        };
        if self.form == Form::Json {
            print_json(&serde_json::json!({ "found": found, disposal.past(): handled }))?;
        }
        Ok(handled == found)
    }

    /// Goes on after a failure, and gives the number of copies that were handled.
    async fn handle_each(&self, ids: &[String], to: Option<&Address>, disposal: Disposal) -> usize {
        let mut handled = 0;
        for id in ids {
            let result = match disposal {
                Disposal::Release => self.release(id, to).await,
                Disposal::Delete => self.delete(id).await,
            };
            match result {
                Ok(()) => handled += 1,
                Err(error) => eprintln!("sievegate: {error:#}"),
            }
        }
        handled
    }

    async fn release(&self, id: &str, to: Option<&Address>) -> Result<()> {
        let copy = self.find(id).await?;
        if copy.state == CopyState::Waiting && to.is_none() {
            return self.answer(id, Choice::Accept, None).await;
        }
        let id = self.stores.retained().release(&copy, to, &self.site, &self.actor).await?;
        self.log("released", format!("id={id}")).await;
        match self.send().await?.iter().find(|(copy, _)| copy.id == id) {
            Some((_, Attempt::Retry { why, .. })) => {
                self.tell(format!("released {id}; it waits in the outbox: {why}"))
            }
            Some((_, Attempt::Hold { why })) => bail!("{id} is held again: {why}"),
            Some((_, Attempt::Sent)) | None => self.tell(format!("released {id}")),
        }
    }

    async fn delete(&self, id: &str) -> Result<()> {
        // Reject the copy first in case it waits at a list's gate, so that its tokens stop being valid.
        let id = self.find(id).await?.id;
        self.stores
            .moderation()
            .answer_by_id(id.as_str(), Voter::Administrator, Choice::Reject, &self.actor)
            .await?;
        let deleted = self
            .stores
            .retained()
            .handle(vec![self.find(id.as_str()).await?], Disposal::Delete, &self.actor)
            .await?;
        ensure!(deleted > 0, "{id} has already been released or deleted");
        self.log("deleted", format!("id={id}")).await;
        self.tell(format!("deleted {id}"))
    }

    /// Gives the number of copies that were found, and the number that were handled. Mail that arrives while the question
    /// is open is left alone.
    async fn handle_all(
        &self,
        filter: Filter,
        disposal: Disposal,
        is_confirmed: bool,
    ) -> Result<(usize, usize)> {
        let asked = Time::now();
        let filter = Filter { queued_before: Some(asked), ..filter };
        let found = self.stores.spool.count(&filter).await?;
        if found == 0 {
            self.tell("nothing here".into())?;
            let waiting =
                self.stores.spool.count(&Filter { states: vec![CopyState::Waiting], ..filter }).await?;
            if waiting > 0 {
                self.tell(format!("waiting for approval: {waiting}; answer for each by its id"))?;
            }
            return Ok((0, 0));
        } else if !is_confirmed {
            confirm(&question(&self.stores.retained().summary(&filter).await?, disposal))?;
        }
        let bar = ProgressBar::new(found as u64);
        let progress = |handled| bar.set_position(handled as u64);
        let handled = self
            .stores
            .retained()
            .handle_all(self.config, filter.clone(), disposal, &self.actor, progress)
            .await?;
        bar.finish_and_clear();
        self.log(disposal.past(), format!("count={handled}")).await;
        self.tell(format!("{} {handled} of {}", disposal.past(), count(found, "message")))?;
        if disposal == Disposal::Delete {
            return Ok((found, handled));
        }
        self.send().await?;
        let released =
            Filter { queued_before: None, queued_after: Some(asked), received_before: Some(asked), ..filter };
        let now_in =
            async |state| self.stores.spool.count(&Filter { states: vec![state], ..released.clone() }).await;
        let (outgoing, refused) = (now_in(CopyState::Outgoing).await?, now_in(CopyState::Held).await?);
        if outgoing > 0 {
            self.tell(format!("still in the outbox: {outgoing}; see `sievegate outbox list`"))?;
        }
        if refused > 0 {
            eprintln!(
                "sievegate: refused by the MTA, and now held: {refused}; see `sievegate held list --state held`"
            );
        }
        Ok((found, handled.saturating_sub(refused)))
    }
}
