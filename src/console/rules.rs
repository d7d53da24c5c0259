//! Rules without Sieve, for a user or for a whole domain.

use maud::{Markup, html};
use serde::Deserialize;

use super::away::{self, owner};
use super::document::{Page, Posted};
use super::page::{Outcome, choice, hidden, input, outcome, sentence, table, text};
use super::roles::User;
use super::visit::link;
use crate::service::rules::{Away, Change, Rules, Treatment, describe_sender};
use crate::smtp::site::MailboxKey;

#[derive(Default, Deserialize)]
#[serde(default)]
pub struct Order {
    action: String,
    sender: String,
    treatment: String,
    folder: String,
    #[serde(flatten)]
    away: Away,
}

fn senders(user: &User, rules: &Rules, typed: &Order) -> Markup {
    let rows = rules.senders.iter().map(|(sender, treatment)| {
        let remove =
            html! { (hidden("sender", sender)) button.quiet name="action" value="remove" { "Remove" } };
        let who = html! { (sender) @if sender.starts_with('@') { small { (describe_sender(sender)) } } };
        [who, text(treatment), user.form("", remove)]
    });
    let can_file = user.policy.scripts.filing.is_possible();
    let treatments = [("allow", "Always allow"), ("block", "Block")]
        .into_iter()
        .chain(can_file.then_some(("folder", "File into a folder")));
    let fields = html! {
        div.row {
            (input("Address, @domain or *.domain", "sender", &typed.sender))
            (choice("What to do", "treatment", &typed.treatment, treatments))
            @if can_file { (input("Folder", "folder", &typed.folder)) }
            button name="action" value="add" { "Add the rule" }
        }
    };
    html! {
        h2 { "Senders" }
        (user.form("", fields)) (table(["Sender", "Rule", ""], rows, "There are no rules for senders."))
        p.hint { "Allowing a sender does not let through mail that looks forged, or that the site bans." }
    }
}

async fn page(user: &User, owner: &MailboxKey, typed: &Order, result: Outcome) -> Page {
    let rules = user.stores().rules().of(owner.clone()).await?;
    let away_page =
        if user.path == "/rules" { "/away".into() } else { link("/admin/away", &[("for", owner.as_str())]) };
    let content = html! {
        (outcome(&result)) (senders(user, &rules, typed))
        @if owner.whole_domain().is_some() {
            p.hint { "These rules apply to everyone in the domain. A user's own script and rules have the last word." }
        } @else {
            h2 { "Out of office" }
            p { (away::state(&rules)) " " a href=(away_page) { "Change it" } }
            @if user.policy.config.filter_discard.digest.is_some() {
                h2 { "Digest" }
                p.hint { "A list of what the site has discarded is " @if rules.declines_digest { "not " } "sent by mail." }
                (user.form("", html! {
                    @if rules.declines_digest { button.quiet name="action" value="digest-on" { "Turn the digest on" } }
                    @else { button.quiet name="action" value="digest-off" { "Turn the digest off" } }
                }))
            }
        }
    };
    user.page(&if *owner == user.name() { "Rules".into() } else { format!("Rules for {owner}") }, content)
}

pub async fn show(user: User) -> Page {
    let typed = Order { sender: user.parameter("sender"), ..Order::default() };
    page(&user, &owner(&user).await?, &typed, Ok(String::new())).await
}

impl Order {
    fn to_change(&self, owner: &MailboxKey) -> anyhow::Result<Change> {
        let (folder, is_person) = (self.folder.trim(), owner.whole_domain().is_none());
        let for_sender = |treatment| Change::SetSender(self.sender.clone(), treatment);
        Ok(match (&*self.action, &*self.treatment) {
            ("add", "block") if folder.is_empty() => for_sender(Treatment::Block),
            ("add", "block") => {
                anyhow::bail!("blocked mail goes to no folder; empty that field, or choose to file the mail")
            }
            ("add", "allow") if folder.is_empty() => for_sender(Treatment::Allow),
            ("add", _) => for_sender(Treatment::Folder(folder.into())),
            ("remove", _) => Change::RemoveSender(self.sender.clone()),
            ("away", _) if is_person => Change::SetAway(self.away.clone()),
            ("back", _) if is_person => Change::EndAway(Some(self.away.clone())),
            ("digest-on" | "digest-off", _) if is_person => {
                Change::SetDigest { is_wanted: self.action == "digest-on" }
            }
            _ => anyhow::bail!("there is no such action"),
        })
    }
}

pub async fn act(user: User, Posted(order): Posted<Order>) -> Page {
    let owner = owner(&user).await?;
    let change = async {
        user.stores()
            .rules()
            .change(&user.policy.config, owner.clone(), order.to_change(&owner)?, &user.actor())
            .await
    };
    let result = change.await.map(|done| format!("Saved. {done}")).map_err(sentence);
    if matches!(&*order.action, "away" | "back") {
        return away::page(&user, &owner, result.is_err().then_some(&order.away), result).await;
    }
    page(&user, &owner, &if result.is_err() { order } else { Order::default() }, result).await
}
